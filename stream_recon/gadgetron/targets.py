"""Finding a Python gadget, and running it."""

import importlib
import inspect
from collections.abc import Callable, Iterator
from typing import Any

from stream_recon.gadgetron.connection import HostedConnection
from stream_recon.gadgetron.legacy import repair_gadget_class
from stream_recon.graph.names import unknown
from stream_recon.model.errors import PluginError, describe
from stream_recon.model.messages import Message


def _is_target(value: Any, module: str) -> bool:
    """Allowing a module must not allow all that it imports."""
    defined_here = f"{getattr(value, '__module__', None)}.".startswith(f"{module}.")
    return defined_here and (hasattr(value, "handle") if inspect.isclass(value) else callable(value))


def _load(module: str, target: str) -> Callable[[HostedConnection], Any]:
    try:
        members = vars(importlib.import_module(module))
    except Exception as error:
        raise PluginError(f"cannot import the module {module}: {describe(error)}") from error
    if target not in members:
        choices = [name for name, value in members.items() if _is_target(value, module) and not name.startswith("_")]
        raise PluginError(f"{module}: {unknown('target', target, choices)}")
    if not _is_target(members[target], module):
        raise PluginError(f"{target} is not a gadget class or a function that the module {module} itself defines")
    return members[target]().handle if inspect.isclass(members[target]) else members[target]


def run_target(
    module: str,
    target: str,
    configuration: str,
    header: str,
    messages: Iterator[Message],
    deliver: Callable[[Message], None],
) -> None:
    repair_gadget_class()
    connection = HostedConnection(configuration, header, messages, deliver)
    try:
        _load(module, target)(connection)
    except StopIteration:
        # This is how a loop over `next()` ends.
        if not connection.exhausted:
            raise
    except SystemExit as leaving:
        if leaving.code:
            raise
    connection.socket.flush()
