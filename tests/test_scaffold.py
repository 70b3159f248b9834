"""`new-plugin`. CI also installs one package of each kind with pip, and runs their tests."""

import subprocess
import sys

import pytest

import stream_recon as sr
from stream_recon.cli.new_plugin import Kind
from stream_recon.graph.contracts import KINDS
from stream_recon.graph.registry import Registry
from stream_recon.scaffold.package import write_package
from support import command


def test_every_kind_passes_ruff_and_loads(tmp_path, monkeypatch):
    assert {kind.value for kind in Kind} == {base.kind for base in KINDS}
    names = {base.kind: f"{base.kind}-2-{'x' * 24}"[:24] for base in KINDS}
    for kind, name in names.items():
        write_package(name, kind, tmp_path / kind)
        monkeypatch.syspath_prepend(tmp_path / kind / "src")
    for arguments in (["check"], ["format", "--diff"]):
        result = subprocess.run(
            [sys.executable, "-m", "ruff", *arguments], cwd=tmp_path, capture_output=True, text=True
        )
        assert result.returncode == 0, result.stdout
    registry = Registry(__import__(f"stream_recon_{name.replace('-', '_')}") for name in names.values())
    assert all(name in registry.components(kind) and name in registry.pipelines() for kind, name in names.items())


@pytest.mark.parametrize(
    ("name", "message"),
    [
        *[(name, "cannot name a plugin") for name in ("", "Ridge", "2d", "a_b", "a--b", "../a", "a\n", "é", "a" * 25)],
        ("null", "reserved"),
        ("source", "reserved"),
        ("tikhonov", "taken by a calibrator"),
        ("auto", "taken by a pipeline"),
        ("default", "taken by a pipeline"),
        ("gadgets", "taken by the package stream_recon_gadgets"),
    ],
)
def test_a_bad_name_is_refused(tmp_path, name, message):
    with pytest.raises(sr.PluginError, match=message):
        write_package(name, "metric", tmp_path / "new")
    assert not list(tmp_path.iterdir())


def test_the_command_writes_once_and_never_overwrites(tmp_path):
    assert "-p mine" in command("new-plugin", "mine", "--kind", "stage", cwd=tmp_path).stdout
    (edited := tmp_path / "stream-recon-mine/src/stream_recon_mine/stage.py").write_text("my work")
    with pytest.raises(sr.OutputError, match="never overwritten"):
        write_package("mine", "stage", tmp_path / "stream-recon-mine")
    assert edited.read_text() == "my work"
