"""Driving a subclass of `gadgetron.Gadget`."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from stream_recon.formats.image_records import PIXEL_TYPES
from stream_recon.gadgetron.configuration import properties_in
from stream_recon.gadgetron.package import gadgetron, ismrmrd
from stream_recon.model.arrays import Array
from stream_recon.model.errors import DataError

# `process` is not given the trajectory, so it travels on the header; the gadget keeps the latest for a new header.
_TRAJECTORY = "_hosted_trajectory"


def _arguments_for(item: Any) -> tuple[Any, ...]:
    if isinstance(item, ismrmrd.Acquisition):
        header = item.getHead()
        setattr(header, _TRAJECTORY, item.traj)
        return header, item.data.T
    if isinstance(item, ismrmrd.Image):
        return item.getHead(), item.data.T, item.attribute_string
    return (item,)


def _accepted_count(process: Callable[..., Any], arguments: tuple[Any, ...]) -> int:
    """Trailing arguments that it has no parameter for are left off."""
    signature = inspect.signature(process)
    for count in range(len(arguments), 0, -1):
        try:
            signature.bind(*arguments[:count])
        except TypeError:
            continue
        return count
    kinds = ", ".join(type(argument).__name__ for argument in arguments)
    raise TypeError(f"process{signature} cannot take ({kinds})")


def _acquisition(header: Any, data: Array, trajectory: Array | None) -> Any:
    if np.ndim(data) != 2:
        raise DataError(f"put_next needs an acquisition's data as [samples, channels], not the shape {np.shape(data)}")
    header.number_of_samples, header.active_channels = np.shape(data)
    if trajectory is not None and trajectory.shape != (header.number_of_samples, header.trajectory_dimensions):
        trajectory = None
    item = ismrmrd.Acquisition(bytes(header), np.transpose(data), trajectory)
    if trajectory is None and item.trajectory_dimensions:
        # None is better than one of zeros.
        item.resize(header.number_of_samples, header.active_channels)
    return item


def _image(header: Any, data: Array, meta: str | Mapping[str, Any] | None = None, *_: Any) -> Any:
    """The header decides the shape and the pixel type."""
    shape = (*header.matrix_size, header.channels)
    if np.size(data) != np.prod(shape):
        raise DataError(f"put_next got pixels of the shape {np.shape(data)} with a header that says {shape}")
    if header.data_type not in PIXEL_TYPES:
        raise DataError(f"put_next got an image header with the unknown data_type {header.data_type}")
    item = ismrmrd.Image(header, meta=ismrmrd.Meta(meta) if isinstance(meta, Mapping) else None)
    if meta and not isinstance(meta, Mapping):
        item.attribute_string = meta
    pixels = np.transpose(data).reshape(item.data.shape)
    item.data[:] = pixels if np.iscomplexobj(item.data) else pixels.real
    return item


def _handle(gadget: Any, connection: Any) -> None:
    gadget.connection = connection
    gadget.params = properties_in(connection.config)
    gadget.process_config(connection.raw_bytes.header)
    counts: dict[tuple[Any, int], int] = {}
    for code, item in connection.iter_with_mids():
        if hook := getattr(gadget, "hooks", {}).get(code):
            hook(item)
        elif isinstance(item, ismrmrd.Waveform):
            getattr(gadget, "process_waveform", connection.send)(item)
        else:
            arguments = _arguments_for(item)
            setattr(gadget, _TRAJECTORY, getattr(arguments[0], _TRAJECTORY, None))
            if (key := (gadget.process, len(arguments))) not in counts:
                counts[key] = _accepted_count(gadget.process, arguments)
            gadget.process(*arguments[: counts[key]])
    gadget.wait()


def _put_next(gadget: Any, item: Any, *rest: Any) -> None:
    if isinstance(item, ismrmrd.AcquisitionHeader | ismrmrd.ImageHeader) and not rest:
        raise TypeError("put_next got a header without its data")
    if isinstance(item, ismrmrd.AcquisitionHeader):
        item = _acquisition(item, rest[0], getattr(item, _TRAJECTORY, getattr(gadget, _TRAJECTORY, None)))
    elif isinstance(item, ismrmrd.ImageHeader):
        item = _image(item, *rest)
    gadget.connection.send(item)


def repair_gadget_class() -> None:
    """In the base class itself, since a gadget can reach it in many ways: by `super()`, by name, from a function."""
    gadgetron.Gadget.handle, gadgetron.Gadget.put_next = _handle, _put_next
