"""The manual's examples run, its links lead somewhere, and what is generated from the code is current.

Each example gets a new folder with the files that its page names, and with a small scan.h5 (R = 2) or full.h5 if it
reads one. One that is fenced like ```sh no-run is only parsed, as are the commands that need a peer. Programs other
than stream-recon and python are passed over, and no example can open a connection. To save time, `compare` makes
no noise replicas.
"""

import difflib
import json
import os
import re
import runpy
import shlex
import socket
import sys
from contextlib import ExitStack, redirect_stdout
from pathlib import Path
from unittest import mock
from xml.etree import ElementTree

import pytest
import typer
import yaml

import stream_recon as sr
from manual import PAGES, ROOT, Example, broken_links, examples
from reference import GENERATED
from stream_recon import testing
from stream_recon.cli.main import app

COMMAND = typer.main.get_command(app)
NEED_A_PEER = ("serve", "send", "node", "health")
SAMPLES = {"scan.h5": {}, "full.h5": {"acceleration": 1, "matrix": 64, "coils": 8}}
PARSERS = {
    "python": lambda text: compile(text, "example", "exec"),
    "yaml": yaml.safe_load,
    "json": json.loads,
    "xml": lambda text: ElementTree.fromstring(f"<example>{text}</example>"),
}


def run_python(path):
    for name, value in runpy.run_path(path).items():
        if name.startswith("test_"):
            value()


def run_line(line, runs):
    program, *words = shlex.split(line, comments=True) or [""]
    if program == "python" and runs and Path(words[-1]).is_file():
        run_python(words[-1])
    if program != "stream-recon":
        return
    end = next((index for index, word in enumerate(words) if word in ("&", "|", ">", "&&")), len(words))
    if not runs or words[0] in NEED_A_PEER or any(word.startswith("--scheduler") for word in words):
        COMMAND.commands[words[0]].make_context(words[0], words[1:end])
        return
    quicker = ["--replicas", "0"] if words[0] == "compare" else []
    with ExitStack() as stack:
        if words[end : end + 1] == [">"]:
            stack.enter_context(redirect_stdout(stack.enter_context(Path(words[end + 1]).open("w"))))
        assert not COMMAND.main(words[:end] + quicker, "stream-recon", standalone_mode=False), line


def run_example(example, files):
    for name, text in files.items():
        Path(name).write_text(text, encoding="utf-8")
    for name, settings in SAMPLES.items():
        writes_it = re.search(rf"""(-o |save\(["']){name}""", example.text)
        if example.runs and not writes_it and (name in example.text or example.language == "yaml"):
            sr.save(name, testing.small_scan(**settings))
    if example.language == "sh":
        for line in example.text.replace("\\\n", " ").splitlines():
            run_line(line, example.runs)
    elif example.runs and example.language == "python":
        Path(example.file or "example.py").write_text(example.text, encoding="utf-8")
        run_python(example.file or "example.py")
    elif example.runs and example.language == "yaml":
        Path("example.yaml").write_text(example.text, encoding="utf-8")
        plugins = [name for name, text in files.items() if name.endswith(".py") and '    name = "' in text]
        assert sr.reconstruct("scan.h5", "example.yaml", plugins=plugins)
    else:
        PARSERS[example.language](example.text)


def refuse_network(*arguments, **options):
    raise RuntimeError("an example may not use the network; mark it no-run")


@pytest.fixture
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    # An example's address may be anybody's.
    for name in ("socket.connect", "socket.connect_ex", "getaddrinfo", "gethostbyname"):
        monkeypatch.setattr(f"socket.{name}", refuse_network)
    with mock.patch.dict(os.environ):
        yield
    for path in tmp_path.glob("*.py"):
        sys.modules.pop(path.stem, None)


@pytest.mark.parametrize(
    ("page", "example"),
    [
        pytest.param(page, example, id=f"{page.name}:{example.line}")
        for page in PAGES
        for example in examples(page)
        if example.language in ("sh", *PARSERS)
    ],
)
def test_the_example_works(page, example, own_folder):
    if any(f"python {example.file}" in each.text for each in examples(page)):
        example = example._replace(runs=False)  # it runs in that place
    run_example(example, {each.file: each.text for each in examples(page) if each.file})


@pytest.mark.parametrize(
    ("language", "runs", "text", "message"),
    [
        ("sh", True, "stream-recon run scan.h5 -o a.h5 -p grapa", "unknown pipeline"),
        ("sh", False, "stream-recon serve --prot 1", "No such option"),
        ("python", True, "def test_it(): raise ValueError('ran')", "ran"),
        ("yaml", True, "[noise, bufer]", "unknown stage"),
    ],
)
def test_a_wrong_example_fails(language, runs, text, message, own_folder):
    with pytest.raises(Exception, match=message):
        run_example(Example(1, language, runs, text, None), {})


def test_an_example_cannot_connect(own_folder):
    with socket.create_server(("127.0.0.1", 0)) as listener, socket.socket() as client:
        address = listener.getsockname()
        with pytest.raises(RuntimeError, match="mark it no-run"):
            client.connect(address)


def test_links_and_anchors_exist(tmp_path):
    assert {page.name: broken for page in PAGES if (broken := broken_links(page))} == {}
    (page := tmp_path / "a.md").write_text("# A `b`\n# A b\n[x](#a-b) [x](a.md#a-b-1) [x](#c) ![x](d.png)")
    assert broken_links(page) == ["#c", "d.png"]


@pytest.mark.parametrize("path", GENERATED)
def test_generated_files_are_current(path):
    stored, current = (ROOT / path).read_text(encoding="utf-8"), GENERATED[path]()
    changes = "\n".join(difflib.unified_diff(stored.splitlines(), current.splitlines(), "stored", "code", n=0))
    assert not changes, f"if this change is meant, and breaks no user, run `make reference`:\n{changes}"
