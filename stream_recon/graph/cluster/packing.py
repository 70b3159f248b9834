"""Calls and their results as bytes. Arrays are not copied, and a plugin file's source goes along with its classes."""

import io
import pickle
import sys
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from stream_recon.graph.registry import FileModule, Plugin
from stream_recon.model.arrays import Array
from stream_recon.model.messages import Calibration, KSpace, Reference

# A pickle and its buffers as plain byte arrays, which a scheduler can pass on without having this package.
Packet = list[Array]

_loading = threading.RLock()


class HoldsVolumeError(Exception):
    """The call is on a 3D frame or reference."""


class _Packer(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self) -> None:
        self._stream = io.BytesIO()
        self._buffers: list[pickle.PickleBuffer] = []
        super().__init__(self._stream, protocol=5, buffer_callback=self._buffers.append)

    def packet(self) -> Packet:
        parts = [memoryview(self._stream.getvalue()), *(buffer.raw() for buffer in self._buffers)]
        return [np.frombuffer(part, np.uint8) for part in parts]

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, FileModule):
            return _file_module, (value.__name__, value.__file__, value.__source__)
        if isinstance(value, type | FunctionType):
            module = sys.modules.get(value.__module__)
            if isinstance(module, FileModule) and _member(module, value.__qualname__) is value:
                return _member, (module, value.__qualname__)
        return super().reducer_override(value)


class _CallPacker(_Packer):
    def __init__(self, volumes: bool) -> None:
        super().__init__()
        self._volumes = volumes
        self.shared: list[object] = []

    def reducer_override(self, value: Any) -> Any:
        if not self._volumes and isinstance(value, KSpace | Reference) and value.data.shape[1] > 1:
            raise HoldsVolumeError
        if isinstance(value, Reference | Calibration):
            self.shared.append(value)
        return super().reducer_override(value)


class _ResultPacker(_Packer):
    def __init__(self, shared: Sequence[object]) -> None:
        self._places = {id(value): place for place, value in enumerate(shared)}
        super().__init__()

    def persistent_id(self, value: object) -> int | None:
        return self._places.get(id(value))


class _Unpacker(pickle.Unpickler):
    def __init__(self, packet: Packet, shared: Sequence[object] = ()) -> None:
        # Copies, because what Dask received may be read-only or misaligned.
        super().__init__(io.BytesIO(packet[0].tobytes()), buffers=(part.copy() for part in packet[1:]))
        self._shared = shared

    def persistent_load(self, place: int) -> object:
        return self._shared[place]


def pack_call(call: object, volumes: bool = True) -> tuple[Packet, list[object]]:
    """Also the references and calibrations in it. Frames share those, so a result must point to the originals."""
    packer = _CallPacker(volumes)
    packer.dump(call)
    packer.dump(shared := list(packer.shared))
    return packer.packet(), shared


def unpack_call(packet: Packet) -> tuple[Any, list[object]]:
    unpacker = _Unpacker(packet)
    return unpacker.load(), unpacker.load()


def pack_result(result: object, shared: Sequence[object] = ()) -> Packet:
    packer = _ResultPacker(shared)
    packer.dump(result)
    return packer.packet()


def unpack_result(packet: Packet, shared: Sequence[object] = ()) -> Any:
    return _Unpacker(packet, shared).load()


def _file_module(name: str, path: str, source: bytes) -> ModuleType:
    with _loading:
        return sys.modules.get(name) or FileModule.load(name, path, source)


def _member(module: ModuleType, qualified_name: str) -> object:
    member: object = module
    for name in qualified_name.split("."):
        member = getattr(member, name, None)
    return member


@contextmanager
def sent_by_value(plugins: Iterable[Plugin]) -> Iterator[None]:
    """For plugins given as modules or classes, which a worker may be unable to import."""
    modules = [sys.modules.get(plugin.__module__) if isinstance(plugin, type) else plugin for plugin in plugins]
    names = {module.__name__ for module in modules if type(module) is ModuleType} & set(sys.modules)
    added = [sys.modules[name] for name in names - cloudpickle.list_registry_pickle_by_value()]
    for module in added:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in added:
            cloudpickle.unregister_pickle_by_value(module)
