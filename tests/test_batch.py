"""`run` on many files."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import stream_recon as sr
from stream_recon.cli.main import app
from support import command


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate("ab"):
        sr.save(f"{name}.h5", sr.simulate(matrix=16, coils=2, slices=2, seed=seed).scan())


def run(line):
    app(["run", "-p", "fft", *line.split()], standalone_mode=False)


def stamps(folder):
    return {path.name: (path.stat().st_ino, path.stat().st_mtime_ns) for path in Path(folder).iterdir()}


def test_a_batch_goes_on_after_bad_files_and_resumes(study, capsys):
    Path("junk.h5").write_text("no scan")
    sr.save("whole.stream", sr.simulate(matrix=16, coils=2, slices=4).scan())
    Path("cut.stream").write_bytes(Path("whole.stream").read_bytes()[:-2000])
    done = command("run", "junk.h5", "a.h5", "cut.stream", "gone.h5", "b.h5", "-o", "out", "-p", "fft", cwd=Path.cwd())
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert "2 done, 0 skipped, 3 failed" in done.stderr and "run this file alone" in done.stderr
    assert "3 files failed: junk.h5, cut.stream, gone.h5" in done.stderr
    first = stamps("out")
    assert first.keys() == {"a.h5", "b.h5"}
    for name in first:
        for written, expected in zip(sr.read_images(f"out/{name}"), sr.reconstruct(name, "fft"), strict=True):
            np.testing.assert_array_equal(written.data, expected.data)

    shutil.copy("whole.stream", "cut.stream")
    run("a.h5 cut.stream b.h5 -o out")
    assert "1 done, 2 skipped, 0 failed" in capsys.readouterr().err
    assert first.items() < stamps("out").items()
    run("a.h5 b.h5 -o out --overwrite")
    assert not first.items() & stamps("out").items()


def test_a_damaged_output_is_neither_skipped_nor_replaced_unasked(study, capsys):
    run("a.h5 b.h5 -o out")
    Path("out/a.h5").write_bytes(Path("out/a.h5").read_bytes()[:3000])
    Path("out/b.h5").write_bytes(b"")
    with pytest.raises(sr.StreamReconError, match=r"1 file failed: a\.h5"):
        run("a.h5 b.h5 -o out")
    assert "out/a.h5 already exists" in capsys.readouterr().err
    assert len(sr.read_images("out/b.h5")) == 2


def test_patterns_folders_and_formats(study, capsys, tmp_path):
    run("a.h5 -o {parent}/{stem}.png")
    picture = stamps(tmp_path.name)
    line = "a.h5 b.h5 -o {parent}/{stem}.png -o dicom --format dicom"
    run(line)
    assert picture.items() < stamps(tmp_path.name).items() and stamps(tmp_path.name).keys() == {"a.png", "b.png"}
    assert len(list(Path("dicom/a").glob("*.dcm"))) == len(list(Path("dicom/b").glob("*.dcm"))) == 2
    Path(tmp_path.name, "a.png").unlink()
    run(line)
    assert Path(tmp_path.name, "a.png").read_bytes().startswith(b"\x89PNG")
    assert "1 done, 1 skipped" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("line", "problem"),
    [
        ("a.h5 b.h5 -o all.h5", "a.h5 and b.h5 would both be written to all.h5"),
        ("a.h5 other/a.h5 -o out", "would both be written to out/a.h5"),
        ("a.h5 b.h5 -o . --overwrite", "is an input"),
        ("a.h5 b.h5 -o other --overwrite", "other/a.h5, the output of a.h5, is an input"),
        ("a.h5 b.h5 -o out/{name}.h5", "only {stem} and {parent}"),
        ("a.h5 b.h5 -o -", "serve a single file"),
    ],
)
def test_bad_names_are_refused_before_any_work(study, line, problem):
    Path("other").mkdir()
    Path("other/a.h5").symlink_to("../b.h5")
    before = stamps(".")
    with pytest.raises(sr.OutputError, match=problem):
        run(line)
    assert stamps(".") == before


def test_a_scan_beyond_the_memory_budget_is_refused(study):
    with pytest.raises(sr.DataError, match="memory"):
        run("a.h5 -o out.h5 --memory 1KiB")
    assert not Path("out.h5").exists()
    with pytest.raises(sr.DataError, match="memory"):
        sr.reconstruct("a.h5", memory=1024)
    assert len(sr.reconstruct("a.h5", memory="1G")) == 2
