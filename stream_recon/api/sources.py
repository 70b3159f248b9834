"""Opening whatever holds a scan or its noise."""

import functools
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from stream_recon.formats.arrays import scan_from_arrays
from stream_recon.formats.hdf5_reader import hdf5_recordings
from stream_recon.formats.header_edits import edit_header
from stream_recon.formats.header_reader import parse_header
from stream_recon.formats.header_writer import make_header
from stream_recon.formats.inputs.array_files import StoredArray, read_array
from stream_recon.formats.inputs.array_scans import array_noise, array_recording
from stream_recon.formats.inputs.recognise import Format, cfl_pair, is_pipe, reading, recognise
from stream_recon.formats.inputs.recording import FileScan, Recordings, Replay, TruncatedError
from stream_recon.formats.inputs.reference import with_reference
from stream_recon.formats.inputs.selection import choose_measurement, earlier_noise, with_noise
from stream_recon.formats.inputs.siemens import siemens_recordings
from stream_recon.formats.inputs.stream import pipe_recordings, stream_recordings
from stream_recon.formats.noise_store import NoiseStore
from stream_recon.formats.recording_notes import NotedNoise
from stream_recon.model.errors import DataError
from stream_recon.model.header import ScanHeader
from stream_recon.model.messages import Readouts, Scan
from stream_recon.model.records import Flag, has_flag
from stream_recon.numerics.noise_pool import NoisePool
from stream_recon.stages.batches import require_finite

Source: TypeAlias = "str | PathLike[str] | Scan | ArrayLike"
Axes: TypeAlias = str | Sequence[str] | None
Changes: TypeAlias = Mapping[str, Any] | None

_IN_MEMORY = "array"
_ARRAY_FORMATS = (_IN_MEMORY, *(kind.value for kind in Format if kind.holds_arrays))


def open_scan(
    source: Source,
    *,
    mask: ArrayLike | None = None,
    reference: "Source | None" = None,
    noise: ArrayLike | None = None,
    measurement: str | int | None = None,
    variable: str | None = None,
    axes: Axes = None,
    header: Changes = None,
    header_file: str | Path | None = None,
) -> FileScan:
    """A scan from a file of any supported kind, from "-" (an MRD stream on standard input), or from an array.

    `measurement` chooses in a file that holds several, by name or by number from 1, and `variable` among arrays.
    `axes`, like "slice,coil,ky,kx", names an array's axes; by default (coil, ky, kx), or in memory (coil, kz, ky, kx).
    `header_file` replaces the XML header, and `header` overrides values in it, like {"reconSpace.matrixSize.y": 128}.
    `reference` is an external reference: a file, a Scan or an ACS block.
    For one frame in memory only: `mask` marks the acquired (kz, ky) lines, by default those that are not zero, and
    `noise` holds (coil, samples) taken with the data's dwell time.
    """
    is_path = isinstance(source, str | PathLike)
    one_frame = not is_path and not isinstance(source, Scan) and axes is None
    if not one_frame and (mask is not None or noise is not None):
        raise DataError("mask and noise go with arrays of the default axes; a file or a Scan has its own")
    if not is_path and (measurement is not None or variable is not None):
        raise DataError("a measurement or a variable can be chosen only in a file")
    if isinstance(source, str | PathLike):
        scan = _open_file(Path(source), measurement, variable, axes, header, header_file)
    else:
        if isinstance(source, Scan):
            scan = FileScan(**vars(source))
        elif axes is not None:
            recording = array_recording(StoredArray(np.asarray(source)), axes, "the array")
            scan = FileScan(parse_header(recording.xml), recording.messages, recording.readouts, _IN_MEMORY)
        else:
            block = None if isinstance(reference, str | PathLike | Scan) else reference
            scan = FileScan(**vars(scan_from_arrays(source, mask, block, noise)), format=_IN_MEMORY)
            reference = reference if block is None else None
        if header or header_file:
            scan = replace(scan, header=_header(_xml_of(scan.header), header, header_file))
    other = None if reference is None else _open_reference(reference, axes)
    if axes is not None and not any(item and item.format in _ARRAY_FORMATS for item in (scan, other)):
        raise DataError("axes go with arrays; this scan's readouts have their own counters")
    if other is None:
        return scan
    scan = replace(scan, header=parse_header(_xml_of(scan.header)), notes=scan.notes + other.notes)
    return with_reference(scan, other, same_units=not {scan.format, other.format}.intersection(_ARRAY_FORMATS))


def _open_reference(source: Source, axes: Axes) -> FileScan:
    """An array has the scan's axes."""
    is_array = (
        recognise(Path(source)).holds_arrays if isinstance(source, str | PathLike) else not isinstance(source, Scan)
    )
    return open_scan(source, axes=axes if is_array else None)


def _xml_of(header: ScanHeader) -> str:
    return header.xml or make_header(header.encoding(0), header.coils or 1).xml


def _header(xml: bytes | str, changes: Changes, file: str | Path | None) -> ScanHeader:
    if file is not None:
        with reading(Path(file)):
            xml = Path(file).read_bytes()
    return parse_header(edit_header(xml, changes) if changes else xml)


def _recordings(path: Path, kind: Format, variable: str | None = None, axes: Axes = None) -> Recordings:
    if kind.holds_arrays:
        return {"1": functools.partial(array_recording, read_array(path, kind, variable), axes, str(path))}
    if variable is not None:
        raise DataError(f"{path} holds readouts, not named arrays; --measurement chooses among its scans")
    if kind == Format.STREAM:
        return pipe_recordings(path) if is_pipe(path) else stream_recordings(path)
    return siemens_recordings(path) if kind == Format.SIEMENS else hdf5_recordings(path)


def _open_file(
    path: Path,
    measurement: str | int | None,
    variable: str | None,
    axes: Axes,
    changes: Changes,
    header_file: str | Path | None,
) -> FileScan:
    kind = recognise(path)
    recordings = _recordings(path, kind, variable, axes)
    name = choose_measurement(recordings, measurement, str(path))
    found = recordings[name]()
    if not found.xml and not header_file:
        if found.may_be_cut and kind == Format.ISMRMRD:
            where = f"it ends at byte {path.stat().st_size}, before its header"
            raise TruncatedError(f"{path} is cut short: {where}; --header-file supplies one")
        raise DataError(f"{path} holds no ISMRMRD header; --header-file supplies one")
    header = _header(found.xml, changes, header_file)
    messages, readouts, notes = found.messages, found.readouts, list(found.notes)
    if measurement is None and len(recordings) > 1:
        notes.append(f"using measurement {name} of {', '.join(recordings)}; --measurement chooses another")
    if earlier := earlier_noise(recordings, name, header):
        notes.append(f"the noise is that of measurement {earlier[0]}")
        messages, readouts = Replay(functools.partial(with_noise, messages, earlier[1])), None
        header = _without_noise_dependency(header)
    return FileScan(
        header, messages, readouts, kind.value, name, tuple(recordings), found.may_be_cut, tuple(notes), found.asked
    )


def _without_noise_dependency(header: ScanHeader) -> ScanHeader:
    """The scan now brings its noise, so nobody need look for it. Its other dependencies stay."""
    kinds = re.findall(r"dependencyType>\s*([^<\s]+)\s*</", header.xml)
    found = [n for n, kind in enumerate(kinds) if kind.lower() == "noise"]
    changes = {f"measurementDependency[{n}]": None for n in reversed(found)}
    return parse_header(edit_header(header.xml, changes)) if changes else header


def files_of(*sources: Path | None) -> list[Path]:
    """All the files that reading those opens."""
    return [file for source in sources if source and not is_pipe(source) for file in cfl_pair(source) or [source]]


def noise_store(noise_file: str | Path | None = None, scan: FileScan | None = None) -> NoiseStore:
    """The user's store. With a file, the noise in it serves whatever scan is reconstructed.

    An array of noise has no dwell time, and is taken to share that of a `scan` that is an array too.
    """
    if noise_file is None:
        return NotedNoise(scan.asked.noted) if scan and scan.asked else NoiseStore()
    path, pool = Path(noise_file), NoisePool()
    if (kind := recognise(path)).holds_arrays:
        for noise in array_noise(read_array(path, kind, usual="noise"), str(path)):
            pool.add(noise)
        keeps_dwell = scan is not None and scan.format in _ARRAY_FORMATS
        return NoiseStore(given=[m if keeps_dwell else replace(m, dwell_us=0.0) for m in pool.measurements(())])
    # The measurement with the most noise: a Siemens scan has one line of it, and its adjustment has hundreds.
    candidates = []
    for load in _recordings(path, kind).values():
        recording, pool = load(), NoisePool()
        for message in recording.messages:
            if isinstance(message, Readouts) and len(noise := message[has_flag(message.headers, Flag.NOISE)]):
                require_finite(noise)
                pool.add(noise)
        candidates.append(pool.measurements(parse_header(recording.xml).coil_names))
    if not any(candidates):
        raise DataError(f"{noise_file} holds no noise readouts")
    return NoiseStore(given=max(reversed(candidates), key=lambda found: sum(item.samples for item in found)))
