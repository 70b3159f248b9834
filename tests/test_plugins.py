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
    ],
)
def test_a_bad_plugin_file_is_explained(tmp_path, source, message):
    (tmp_path / "bad.py").write_text(source)
    with pytest.raises(sr.PluginError, match=f"bad.py.*{message}"):
        Registry([tmp_path / "bad.py"])


def test_entry_points_are_found_and_a_broken_one_stops_no_other(tmp_path, monkeypatch):
    (tmp_path / "site_methods.py").write_text(
        "from pathlib import Path\nimport stream_recon as sr\n"
        "class Peak(sr.Metric):\n name = 'peak'\n def measure(self, image, reference): return image.max()\n"
        "@sr.hookimpl\ndef stream_recon_components(): return [Peak]\n"
        "@sr.hookimpl\ndef stream_recon_pipeline_folders(): return [Path(__file__).parent]\n"
    )
    (tmp_path / "site.yaml").write_text("[noise]")
    (info := tmp_path / "site-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: site\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[stream_recon]\ngood = site_methods\nbad = absent_module\n")
    monkeypatch.syspath_prepend(tmp_path)
    registry = Registry()
    assert {"peak", "nrmse"} <= set(registry.components("metric"))
    assert "site" in registry.pipelines()
    assert ["'bad'" in problem for problem in registry.problems] == [True]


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
