"""The hooks through which a plugin module offers things. Both are optional.

A module is a plugin if an entry point in the group `stream_recon` names it, or if it is given with `--plugin`.
If it sets `STREAM_RECON_API`, it is loaded only by a stream-recon with that `API_VERSION`.
"""

from collections.abc import Iterable
from pathlib import Path

import pluggy

from stream_recon.graph.contracts import Component

PROJECT = "stream_recon"
hookimpl = pluggy.HookimplMarker(PROJECT)
_hookspec = pluggy.HookspecMarker(PROJECT)


@_hookspec
def stream_recon_components() -> Iterable[type[Component]] | None:
    """The plugin's stages, calibrators, reconstructors, combiners and metrics.

    Without this hook, they are the module's classes that set a `name` and are defined in it or in its submodules.
    """


@_hookspec
def stream_recon_pipeline_folders() -> Iterable[Path] | None:
    """Folders whose YAML files can then be used by name."""
