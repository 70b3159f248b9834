"""What a worker does with a task."""

import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from types import FunctionType
from typing import Any

import numpy as np
from distributed import Status, get_worker

from stream_recon.graph.cluster.packing import Packet, pack_result, unpack_call, unpack_result
from stream_recon.model.errors import CancelledError, ClusterError, StreamReconError, describe
from stream_recon.model.feedback import Notes, Watcher, record, taking_notes, warn, watched_by
from stream_recon.numerics.threads import on_one_core
from stream_recon.version import __version__

_CHANGEABLE = (list, dict, set, np.ndarray, int, float, complex, str, tuple, type(None))


@dataclass
class Outcome:
    """`side_effects`: the function changed a variable that it shares with its caller, who cannot see that."""

    notes: Notes
    value: Any = None
    error: BaseException | None = None
    side_effects: bool = False

    def replay(self) -> Any:
        """Warn, record, and raise or return, as the function did."""
        for text in self.notes.warnings:
            warn(text)
        record(**self.notes.values)
        if self.error:
            raise self.error
        return self.value


def entry_point() -> Callable[..., Packet | str | None]:
    """A function that is sent as code, so that it can say what is wrong with a worker that cannot import ours."""
    wanted = __version__

    def enter(*packets: Any) -> Any:
        try:
            from stream_recon.version import __version__ as installed

            if installed != wanted:
                return f"has stream-recon {installed}, but this is {wanted}; install the same version everywhere"
            from stream_recon.graph.cluster.task import perform
        except ImportError as error:
            return f"cannot import stream-recon ({error}); install stream-recon[dask]=={wanted} on every worker"
        return perform(*packets) if packets else None

    return enter


def perform(function_packet: Packet, arguments_packet: Packet) -> Packet:
    try:
        (function, _), (arguments, shared) = unpack_call(function_packet), unpack_call(arguments_packet)
    except (Exception, SystemExit) as error:
        return _failure(Notes(), ClusterError(f"a worker cannot load this job: {describe(error)}"))
    before = _captured_state(function, *arguments)
    with taking_notes() as notes, watched_by(_task_watcher()), on_one_core():
        try:
            value = function(*arguments)
        except BaseException as error:
            return _failure(notes, error)
    try:
        return pack_result(Outcome(notes, value, side_effects=_captured_state(function, *arguments) != before), shared)
    except Exception as error:
        return _failure(Notes(), ClusterError(f"a worker cannot send this job's result: {describe(error)}"))


def _failure(notes: Notes, error: BaseException) -> Packet:
    """An exception that does not survive the journey is replaced by its text."""
    with suppress(Exception):
        packet = pack_result(Outcome(notes, error=error))
        if describe(unpack_result(packet).error) == describe(error):
            return packet
    return pack_result(Outcome(Notes(notes.warnings), error=StreamReconError(describe(error))))


def _task_watcher() -> Watcher:
    """Dask cannot stop a running task, but marks it once its client has dropped it or is gone."""
    worker = get_worker()
    task = worker.state.tasks.get(worker.get_current_task())

    def watch(done: int, total: int) -> None:
        if worker.status in (Status.closing, Status.closed) or (task is not None and task.state == "cancelled"):
            raise CancelledError("the run was cancelled")

    return watch


def _captured_state(*values: object) -> int:
    """A checksum of the plain variables that the nested functions among `values` share with those round them."""
    checksum = 0
    for variable in _captured(values, set()):
        for part in pack_result(variable):
            checksum = zlib.crc32(part.data, checksum)
    return checksum


def _captured(values: Iterable[object], seen: set[object]) -> Iterator[object]:
    for value in values:
        if isinstance(value, FunctionType) and value not in seen:
            seen.add(value)
            for cell in value.__closure__ or ():
                with suppress(ValueError):  # a variable that has no value yet
                    held = cell.cell_contents
                    yield from [held] if isinstance(held, _CHANGEABLE) else _captured([held], seen)
