"""Leaving readouts out of a fully sampled scan, so that it is the scan that a scanner would have sent.

The `undersample` stage works on frames, which only our own pipelines have. This serves Gadgetron's chains too.
"""

import functools
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from stream_recon.api.sources import open_scan
from stream_recon.api.survey import frames_of
from stream_recon.model.arrays import Array, Shape
from stream_recon.model.errors import DataError
from stream_recon.model.messages import Message, Readouts, Scan
from stream_recon.model.records import Counters, Flag, has_flag
from stream_recon.model.roles import is_calibration_only
from stream_recon.model.sampling import Sampling
from stream_recon.report.lines import STEPS
from stream_recon.simulation.protocol import Protocol

# ISMRMRD's flags 1 to 18 are the first and the last line of nine loops, in turn.
_FIRST_FLAGS = np.uint64(sum(1 << bit for bit in range(0, 18, 2)))
_LAST_FLAGS = np.uint64(sum(1 << bit for bit in range(1, 18, 2)) | Flag.LAST_IN_MEASUREMENT)
_LINE_COUNTS = ("RefLinesE1", "RefLinesE2", "EmbeddedRefLinesE1", "EmbeddedRefLinesE2")


def undersampled(scan: Scan, full: Mapping[Counters, Sampling], protocol: Protocol, keep_reference: bool) -> Scan:
    """`full` has the scan's frames. Its own reference lines go, unless they are to be kept as a separate reference."""
    batches = [message for message in scan.messages if isinstance(message, Readouts)]
    headers = np.concatenate([batch.headers for batch in batches])
    has_data = np.concatenate([batch.data.any(axis=(1, 2)) for batch in batches])
    keep = has_flag(headers, Flag.NOT_KSPACE) | (is_calibration_only(headers) & keep_reference)
    frames: defaultdict[Counters, list[int]] = defaultdict(list)
    for number, counters in enumerate(counters for batch in batches for counters in frames_of(batch)):
        if not keep[number]:
            frames[counters].append(number)
    wanted = functools.cache(functools.partial(_wanted, protocol))
    for counters, sampling in full.items():
        members = np.array(frames[counters], int)
        # As in the buffer, lines of zeros count as not acquired, unless the whole frame is blank.
        filled = members[has_data[members]] if has_data[members].any() else members
        lines, rows = _placed(headers, filled, sampling, counters)
        acquired, flags = wanted(sampling.mask.shape)
        keep[lines] = acquired[rows]
        headers["flags"][lines] &= ~np.uint64(Flag.CALIBRATION)
        headers["flags"][lines] |= flags[rows] * np.uint64(not keep_reference)
        for average in np.unique(headers["idx"]["average"][members]):
            _move_loop_flags(headers["flags"], members[headers["idx"]["average"][members] == average], keep)
    messages: list[Message] = []
    start = 0
    for message in scan.messages:
        if isinstance(message, Readouts):
            part = slice(start, start := start + len(message))
            if not keep[part].any():
                continue
            message = replace(message, headers=headers[part])[keep[part]]
        messages.append(message)
    return open_scan(Scan(scan.header, messages), header=_header_changes(full, protocol, keep_reference))


def _wanted(protocol: Protocol, shape: Shape) -> tuple[Array, Array]:
    """Which (kz, ky) lines to acquire, and their flags."""
    rows, values = protocol.frame_lines(shape, 0)
    acquired, flags = np.zeros(shape, bool), np.zeros(shape, np.uint64)
    acquired[tuple(rows.T)], flags[tuple(rows.T)] = True, values
    return acquired, flags


def _placed(headers: Array, lines: Array, sampling: Sampling, counters: Counters) -> tuple[Array, tuple[Array, ...]]:
    """The lines that make up the frame, and their (kz, ky) on its grid, which the buffer may have moved."""
    present = np.argwhere(sampling.mask)
    for chosen in (lines[~is_calibration_only(headers[lines])], lines):
        rows = np.column_stack([headers["idx"][step][chosen] for step in STEPS]).astype(int)
        if rows.size:
            rows += present.min(axis=0) - rows.min(axis=0)
            if np.array_equal(np.unique(rows, axis=0), present):
                return chosen, tuple(rows.T)
    raise DataError(f"the line counters of {counters} do not match its k-space, so it cannot be undersampled")


def _move_loop_flags(flags: Array, lines: Array, keep: Array) -> None:
    """A line that began or ended a loop hands that on to the nearest one that stays."""
    kept, dropped = lines[keep[lines]], lines[~keep[lines]]
    if kept.size:
        following = np.searchsorted(kept, dropped)
        for bits, heirs in ((_FIRST_FLAGS, following), (_LAST_FLAGS, following - 1)):
            exists = (heirs >= 0) & (heirs < len(kept))
            np.bitwise_or.at(flags, kept[heirs[exists]], flags[dropped[exists]] & bits)


def _header_changes(full: Mapping[Counters, Sampling], protocol: Protocol, keep_reference: bool) -> dict[str, Any]:
    changes: dict[str, Any] = {f"userParameters.{name}": None for name in _LINE_COUNTS}
    # A header can state only a lattice.
    steps = (protocol.acceleration, protocol.acceleration_z) if protocol.pattern == "uniform" else (1, 1)
    for encoding in {counters.encoding for counters in full}:
        section = f"encoding[{encoding}].parallelImaging"
        for axis, step in enumerate(steps, 1):
            changes[f"{section}.accelerationFactor.kspace_encoding_step_{axis}"] = step
        if not keep_reference:
            changes[f"{section}.calibrationMode"] = "embedded" if protocol.reference_mode == "embedded" else None
    return changes
