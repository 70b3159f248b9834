import re
import subprocess
import sys
from pathlib import Path

import pytest

import stream_recon as sr
from stream_recon.graph.registry import Registry
from support import command, distance, pixels

GUIDE = (Path(__file__).parents[1] / "docs/plugins.md").read_text()


def example(name):
    return re.search(rf"```\w+\n(# {re.escape(name)}\n.*?)```", GUIDE, re.DOTALL)[1]


def test_the_guides_calibrator_runs_from_a_file_outside_the_project(tmp_path, scan_file):
    for name in ("ridge.py", "ridge.yaml"):
        (tmp_path / name).write_text(example(name))
    assert len(example("ridge.py").splitlines()) <= 22
    result = command("run", scan_file, "-o", "out.h5", "-p", "ridge.yaml", "--plugin", "ridge.py", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    expected = pixels(scan_file, settings={"calibrate.weight": 0.001, "calibrate.balance": 0})
    assert distance([image.pixels for image in sr.read_images(tmp_path / "out.h5")], expected) < 1e-4
    assert (
        "strength: number > 0; default 0.0001" in command("plugins", "ridge", "--plugin", tmp_path / "ridge.py").stdout
    )


def test_the_guides_stage_runs(tmp_path, scan_file):
    (tmp_path / "mirror.py").write_text(example("mirror.py"))
    (tmp_path / "mirror.yaml").write_text(sr.plan_pipeline("grappa").text + "- mirror\n")
    mirrored = pixels(scan_file, tmp_path / "mirror.yaml", plugins=[tmp_path / "mirror.py"])
    assert distance(mirrored, pixels(scan_file)[..., ::-1]) == 0


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("x = 1\nraise RuntimeError('oops')", "line 2: RuntimeError: oops"),
        ("def (", "SyntaxError"),
        ("x = 1", "defines no stage"),
        ("import stream_recon as sr\nclass A(sr.Calibrator):\n name = 'a'", "must define produces, calibrate"),
        ("from stream_recon_grappa import Tikhonov\nclass A(Tikhonov):\n name = 'tikhonov'", "is taken by"),
        ("import sys; sys.exit(3)", "SystemExit: 3"),
    ],
)
def test_a_bad_plugin_file_is_explained(tmp_path, source, message):
    (tmp_path / "bad.py").write_text(source)
    with pytest.raises(sr.PluginError, match=f"bad.py.*{message}"):
        Registry([tmp_path / "bad.py"])


PEAK = "import stream_recon as sr\nclass Peak(sr.Metric):\n name = '{}'\n def measure(self, *images): return 1\n"
FOLDER = "@sr.hookimpl\ndef stream_recon_pipeline_folders(): return [__file__[:-3]]\n"
STAGE = "class S(sr.Stage):\n name = 's'\n takes = {}\n makes = ()\n def process({}): pass\n"
# Each has a sound metric too, which must not be left behind.
BROKEN = {
    "import": ("import absent_module", "No module named 'absent_module'"),
    "exit": ("raise SystemExit(1)", "SystemExit"),
    "old": ("STREAM_RECON_API = 0", "written for plugin API 0, but this is plugin API 1: update the plugin"),
    "new": ("STREAM_RECON_API = 2", "update stream-recon"),
    "takes": (STAGE.format("sr.Image", "self, image"), "`takes` must be a tuple"),
    "signature": (STAGE.format("(sr.Image,)", "self, header, data"), "write its method as process(self, message)"),
    "parameter": ("class Second(Peak):\n name = 'b'\n sums: sr.Run = None", "a parameter that a pipeline cannot give"),
    "hook": ("@sr.hookimpl\ndef stream_recon_gadgets(): pass", "unknown hook"),
    "name": ("class Second(Peak): name = 'two words'", "`name` may hold"),
    "twice": ("class Second(Peak): name = Peak.name", "'left-twice' is taken by Peak"),
    "clash": ("class Second(Peak): name = 'nrmse'", "'nrmse' is taken by stream_recon_metrics"),
    "pipeline": (FOLDER, "the pipeline name 'auto' is taken"),
    "folder": (FOLDER, "does not exist"),
}


def test_entry_points_are_found_and_broken_ones_are_named_and_stop_no_other(tmp_path, monkeypatch):
    sources = {name: PEAK.format(f"left-{name}") + source for name, (source, _) in BROKEN.items()}
    sources["good"] = PEAK.format("peak") + FOLDER + "@sr.hookimpl\ndef stream_recon_components(): return [Peak]"
    for name, source in sources.items():
        (tmp_path / f"a_{name}.py").write_text(source)
    for path in (tmp_path / "a_good/site.yaml", tmp_path / "a_pipeline/auto.yaml"):
        path.parent.mkdir()
        path.write_text("[noise]")
    (info := tmp_path / "site-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: site\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[stream_recon]\n" + "".join(f"{name} = a_{name}\n" for name in sources))
    before = Registry()
    monkeypatch.syspath_prepend(tmp_path)
    registry = Registry()
    assert registry.components("metric").items() > before.components("metric").items()
    assert registry.components("metric").keys() - before.components("metric").keys() == {"peak"}
    assert registry.pipelines() == {**before.pipelines(), "site": tmp_path / "a_good/site.yaml"}
    assert len(registry.problems) == len(BROKEN)
    for name, (_, reason) in BROKEN.items():
        assert any(problem.startswith(f"plugin '{name}'") and reason in problem for problem in registry.problems), name


def test_the_packages_are_marked_as_typed():
    packages = [Path(sr.__file__).parent, *(Path(__file__).parents[1] / "plugins").glob("stream_recon_*")]
    assert [package.name for package in packages if not (package / "py.typed").exists()] == []


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("import stream_recon.cli.main", ["numpy", "pydantic"]),
        ("from stream_recon.graph import registry; registry.Registry()", ["scipy.linalg", "scipy.fft", "h5py", "pywt"]),
    ],
)
def test_listing_imports_no_heavy_library(code, absent):
    check = f"{code}; import sys; print([name for name in {absent} if name in sys.modules])"
    assert subprocess.run([sys.executable, "-c", check], capture_output=True, text=True, check=True).stdout == "[]\n"
