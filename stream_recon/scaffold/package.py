"""A new plugin's name, checked, and its files."""

import importlib.util
import re
import shutil
from pathlib import Path

import jinja2

from stream_recon.formats.atomic import writing
from stream_recon.graph.contracts import KINDS
from stream_recon.graph.description import SOURCE
from stream_recon.graph.loading import find_pipeline
from stream_recon.graph.registry import Registry
from stream_recon.model.errors import OutputError, PluginError
from stream_recon.version import API_VERSION, __version__

_NAME = re.compile(r"[a-z][a-z0-9]*(-[a-z0-9]+)*")
_MAX_LENGTH = 24
_RESERVED = {
    **dict.fromkeys((SOURCE, "output"), "it stands for an end of every pipeline"),
    **dict.fromkeys(("null", "true", "false", "yes", "no", "on", "off"), "YAML would not read it as a name"),
}


def _package_of(name: str) -> str:
    """The prefix keeps it from hiding any other library."""
    return f"stream_recon_{name.replace('-', '_')}"


def check_name(name: str, registry: Registry) -> None:
    if not _NAME.fullmatch(name) or len(name) > _MAX_LENGTH:
        raise PluginError(
            f"{name[:80]!r} cannot name a plugin: use up to {_MAX_LENGTH} lower-case letters, digits and single "
            "hyphens, and begin with a letter, like 'my-idea'"
        )
    if name in _RESERVED:
        raise PluginError(f"the name '{name}' is reserved: {_RESERVED[name]}")
    holders = [f"a {base.kind}" for base in KINDS if name in registry.components(base.kind)]
    holders += ["a pipeline"] if find_pipeline(name, registry) else []
    holders += [f"the package {_package_of(name)}"] if importlib.util.find_spec(_package_of(name)) else []
    if holders:
        raise PluginError(f"the name '{name}' is taken by {' and '.join(holders)}; choose another")


def _render(name: str, kind: str) -> dict[str, str]:
    package = _package_of(name)
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        undefined=jinja2.StrictUndefined,
        keep_trailing_newline=True,
        trim_blocks=True,
    )
    values = {"name": name, "kind": kind, "package": package, "api": API_VERSION, "version": __version__}
    values["cls"] = f"{name}-{kind}".title().replace("-", "")
    files = {
        "pyproject.toml": "pyproject.toml",
        "README.md": "README.md",
        f"src/{package}/__init__.py": "init.py",
        f"src/{package}/{kind}.py": f"{kind}.py",
        f"src/{package}/pipelines/{name}.yaml": "pipeline.yaml",
        f"tests/test_{package}.py": "test.py",
    }
    return {path: templates.get_template(f"{template}.jinja").render(values) for path, template in files.items()}


def write_package(name: str, kind: str, folder: Path) -> None:
    """`folder` must not exist. It is left whole or not at all."""
    check_name(name, Registry())
    files = _render(name, kind)
    with writing(folder):
        try:
            folder.mkdir()
        except FileExistsError:
            raise OutputError(f"{folder} exists, and is never overwritten; choose another name or --output") from None
        try:
            for path, text in files.items():
                (folder / path).parent.mkdir(parents=True, exist_ok=True)
                (folder / path).write_text(text, encoding="utf-8")
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise
