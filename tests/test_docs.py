"""The examples in the manual."""

import re
from pathlib import Path

import pytest

import stream_recon as sr
from support import plan_of

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@pytest.mark.parametrize("code", blocks("docs/offline.md", "python"))
def test_python_examples_run(code, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(code, {})
    assert capsys.readouterr().out


@pytest.mark.parametrize("text", blocks("docs/pipelines.md", "yaml"))
def test_pipeline_examples_make_images(text):
    assert len(list(sr.Run(plan_of(text), sr.simulate(matrix=64, acceleration=2).scan(), wanted=(sr.Image,)))) >= 2
