"""Putting the reference lines of another scan ahead of a scan's data."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from stream_recon.formats.header_edits import edit_header
from stream_recon.formats.header_reader import parse_header
from stream_recon.formats.inputs.recording import FileScan, Replay, coil_order
from stream_recon.model.arrays import Array
from stream_recon.model.errors import DataError
from stream_recon.model.header import Encoding, ScanHeader
from stream_recon.model.messages import Message, Readouts, Scan, Text
from stream_recon.model.records import Flag, has_flag

_LOOPS = ("contrast", "phase", "repetition", "set")
_AXES = (("kz", "kspace_encode_step_2"), ("ky", "kspace_encode_step_1"))
_LINE_COUNTS = ("RefLinesE1", "RefLinesE2", "EmbeddedRefLinesE1", "EmbeddedRefLinesE2")
_SAME_FOV = 0.02
_SAME_PLACE_MM = 1.0


def with_reference(scan: FileScan, reference: Scan, same_units: bool) -> FileScan:
    """The scan, calibrated by `reference` in place of its own lines. Arrays lack the `same_units` of length."""
    lines = _reference_lines(reference.messages)
    own, other = scan.header.encoding(0), reference.header.encoding(int(lines[0].headers["encoding_space_ref"][0]))
    _require_same_view(own, other, same_units)
    lines = _recentred(lines, other, own)
    changes = {f"encoding[{n}].parallelImaging.calibrationMode": "separate" for n in range(len(scan.header.encodings))}
    changes |= {f"userParameters.{name}": "" for name in _LINE_COUNTS}
    header = parse_header(edit_header(scan.header.xml, changes))

    def messages() -> Iterator[Message]:
        waiting = True
        places = {int(line.headers["idx"]["slice"][0]): line.headers["position"][0] for line in lines if same_units}
        for message in scan.messages:
            if not isinstance(message, Readouts):
                yield message
                continue
            kspace = ~has_flag(message.headers, Flag.NOT_KSPACE)
            if waiting and kspace.any():
                # After the noise, which must come first to whiten the reference too.
                waiting, first = False, int(kspace.argmax())
                yield from [message[:first]] * bool(first)
                message, kspace = message[first:], kspace[first:]
                yield from (_fitted(line, reference.header, message, header, same_units) for line in lines)
            yield from _displaced(message.headers[kspace], places)
            if len(message := _without_calibration(message)):
                yield message

    return replace(scan, header=header, messages=Replay(messages), readouts=None)


def _reference_lines(messages: Iterable[Message]) -> list[Readouts]:
    """Of each slice's first frame: the flagged lines if they leave no gap, otherwise all its lines."""
    frames: dict[int, tuple[list[int], list[Readouts]]] = {}
    for message in messages:
        if isinstance(message, Readouts):
            for n in np.flatnonzero(~has_flag(message.headers, Flag.NOT_KSPACE)):
                header = message.headers[n]
                loops = [int(header["encoding_space_ref"]), *(int(header["idx"][name]) for name in _LOOPS)]
                first, lines = frames.setdefault(int(header["idx"]["slice"]), (loops, []))
                if loops == first:
                    lines.append(message[np.array([n])])
    if not frames:
        raise DataError("the reference holds no lines of k-space")
    chosen = []
    for _, lines in frames.values():
        flagged = [line for line in lines if has_flag(line.headers, Flag.CALIBRATION)[0]]
        rows = np.unique(_rows(flagged), axis=0) if flagged else np.empty((0, 2))
        chosen += flagged if len(rows) > 1 and len(rows) == np.prod(np.ptp(rows, axis=0) + 1) else lines
    return chosen


def _rows(lines: list[Readouts]) -> Array:
    return np.array([[line.headers["idx"][counter][0] for _, counter in _AXES] for line in lines], int)


def _require_same_view(own: Encoding, other: Encoding, same_units: bool) -> None:
    if (own.encoded.matrix[0] > 1) != (other.encoded.matrix[0] > 1):
        raise DataError("the reference and the scan must both be 2D or both be 3D")
    first = 0 if own.encoded.matrix[0] > 1 else 1
    views = own.encoded.fov_mm[first:], other.encoded.fov_mm[first:]
    if same_units and not all(math.isclose(a, b, rel_tol=_SAME_FOV) for a, b in zip(*views, strict=True)):
        raise DataError(f"the reference has the encoded field of view {views[1]} mm, but the scan has {views[0]} mm")
    oversampled = own.encoded.fov_mm[2] > own.recon.fov_mm[2] * (1 + _SAME_FOV)
    if not same_units and oversampled and other.encoded.matrix[2] != own.encoded.matrix[2]:
        raise DataError(f"the scan's readouts are oversampled, so the reference needs {own.encoded.matrix[2]} samples")


def _recentred(lines: list[Readouts], source: Encoding, target: Encoding) -> list[Readouts]:
    """Numbered about the scan's centre. A block with numbers of its own keeps them; the buffer finds its centre."""
    rows, keep = _rows(lines), np.ones(len(lines), bool)
    for axis, (name, _) in enumerate(_AXES):
        old, new = (
            limit.centre
            if (limit := encoding.limits.get(name)) and limit.centre
            else encoding.encoded.matrix[axis] // 2
            for encoding in (source, target)
        )
        if rows[:, axis].min() < old < rows[:, axis].max():
            rows[:, axis] += new - old
            keep &= (rows[:, axis] >= 0) & (rows[:, axis] < 2 * new)
    moved = []
    for line, row in zip((line for line, kept in zip(lines, keep, strict=True) if kept), rows[keep], strict=True):
        headers = line.headers.copy()
        headers["idx"][_AXES[0][1]], headers["idx"][_AXES[1][1]] = row
        moved.append(replace(line, headers=headers))
    return moved


def _fitted(line: Readouts, source: ScanHeader, like: Readouts, target: ScanHeader, has_dwell: bool) -> Readouts:
    """With the coils and the counters of the scan's first line."""
    coils, samples = line.data.shape[1:]
    order = coil_order(source.coil_names, coils, target.coil_names, like.data.shape[1])
    if order is None:
        raise DataError(f"the reference's {coils} coils are not the scan's {like.data.shape[1]}")
    headers, first = line.headers.copy(), like.headers[0]
    headers["flags"] = headers["flags"] & np.uint64(Flag.REVERSED) | np.uint64(Flag.CALIBRATION_ONLY)
    headers["encoding_space_ref"], headers["idx"]["average"] = first["encoding_space_ref"], 0
    for name in (*_LOOPS, "user"):
        headers["idx"][name] = first["idx"][name]
    if not has_dwell:
        headers["sample_time_us"] = first["sample_time_us"]
    # A longer line has a finer resolution. Left as it is, it would be taken for oversampled.
    length, centre = target.encoding(0).encoded.matrix[2], int(headers["center_sample"][0]) or samples // 2
    headers["discard_pre"] = max(int(headers["discard_pre"][0]), centre - length // 2)
    headers["discard_post"] = max(int(headers["discard_post"][0]), samples - centre - (length - length // 2))
    return Readouts(headers, line.data[:, order])


def _displaced(headers: Array, places: dict[int, Array]) -> Iterator[Text]:
    """Each slice is checked once, and leaves `places`."""
    for number, first in zip(*np.unique(headers["idx"]["slice"], return_index=True), strict=True):
        distance = np.linalg.norm(places.pop(int(number), headers["position"][first]) - headers["position"][first])
        if distance > _SAME_PLACE_MM:
            yield Text(f"the reference of slice {number} lies {distance:.1f} mm from that slice", "WARNING")


def _without_calibration(readouts: Readouts) -> Readouts:
    headers = readouts.headers.copy()
    keep = ~has_flag(headers, Flag.CALIBRATION_ONLY) | has_flag(headers, Flag.CALIBRATION_AND_IMAGING | Flag.NOT_KSPACE)
    headers["flags"] &= ~np.uint64(Flag.CALIBRATION)
    readouts = replace(readouts, headers=headers)
    return readouts if keep.all() else readouts[keep]
