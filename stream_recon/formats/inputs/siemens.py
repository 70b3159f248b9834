"""Siemens raw data files, VB to XA, with the record layouts and the protocol parser of twixtools.

Its `read_twix` keeps objects for every channel of every readout and fails on a file that is cut short, so the
records are walked here.
"""

import functools
import io
import itertools
import struct
import warnings
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from stream_recon.formats.inputs.recognise import reading
from stream_recon.formats.inputs.recording import Recording, Recordings, Replay, TruncatedError
from stream_recon.formats.inputs.siemens_header import Protocol, header_xml
from stream_recon.formats.inputs.siemens_lines import is_marked, readout_headers
from stream_recon.model.arrays import Array
from stream_recon.model.errors import DataError
from stream_recon.model.messages import Readouts
from stream_recon.model.records import Flag, has_flag

_BATCH_BYTES = 4 << 20
_LENGTH_MASK = (1 << 25) - 1


def _twixtools() -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            import twixtools
    except ImportError as error:
        raise DataError(f"Siemens .dat files need: pip install 'stream-recon[siemens]' ({error})") from error
    return twixtools


def siemens_recordings(path: Path) -> Recordings:
    twixtools = _twixtools()
    with reading(path), path.open("rb") as file:
        has_table, count = twixtools.helpers.idea_version_check(file)
        tables = np.fromfile(file, twixtools.hdr_def.MultiRaidFileHeader, int(has_table))
        size = path.stat().st_size
    if not has_table:
        return {"1": _Measurement(path, 0, size, is_vb=True).recording}
    if not len(tables):
        raise TruncatedError(f"{path} is cut short: it ends at byte {size}, before its first measurement")
    recordings: Recordings = {}
    measurement = None
    for entry in tables[0]["entry"][:count]:
        start, length = int(entry["off_"]), int(entry["len_"])
        measurement = _Measurement(path, start, start + length if length else size, is_vb=False, previous=measurement)
        name = f"{len(recordings) + 1}:{entry['protName_'].partition(bytes(1))[0].decode('latin-1')}"
        recordings[name] = functools.cache(measurement.recording)
    return recordings


class _Measurement:
    def __init__(self, path: Path, start: int, end: int, is_vb: bool, previous: "_Measurement | None" = None) -> None:
        self._path, self._start, self._end, self._is_vb, self._previous = path, start, end, is_vb, previous
        self._size = path.stat().st_size
        layouts = _twixtools().mdh_def
        self._bits = layouts.mask_dict
        self._record = np.dtype(layouts.VB17_header if is_vb else layouts.Scan_header)
        # VB repeats the whole record before each channel.
        self._before_line = 0 if is_vb else self._record.itemsize
        self._before_channel = self._record.itemsize if is_vb else np.dtype(layouts.Channel_header).itemsize

    def recording(self) -> Recording:
        records, offsets, cut_at = self._index
        with reading(self._path), self._path.open("rb") as file, redirect_stdout(io.StringIO()):
            file.seek(self._start)
            try:
                protocol = Protocol(_twixtools().twixprot.parse_twix_hdr(file), self._is_vb)
            except (ValueError, LookupError, TypeError, AttributeError, struct.error) as error:
                raise DataError(f"cannot read {self._path}: its protocol is damaged ({error})") from error
        headers = readout_headers(records, self._bits, protocol)
        xml = header_xml(protocol, headers, cut_at is not None, self._id, self._noise_dependency())
        notes: tuple[str, ...] = ()
        if (is_marked(records, self._bits, "RAWDATACORRECTION") & ~has_flag(headers, Flag.NOT_KSPACE)).any():
            notes = ("some lines ask for Siemens' raw data correction of the receiver gain, which is not applied",)
        messages = Replay(functools.partial(self._messages, headers, offsets, cut_at))
        return Recording(xml, messages, len(headers), cut_at is not None, notes)

    @property
    def _id(self) -> str:
        """Unique beyond this file, since the noise store goes by it."""
        records = self._index[0]
        return f"siemens_{records['MeasUID'][0]}_{records['TimeStamp'][0]}_{self._end}" if len(records) else ""

    def _noise_dependency(self) -> str:
        if self._previous is None:
            return ""
        if is_marked(self._previous._index[0], self._bits, "NOISEADJSCAN").any():
            return self._previous._id
        return self._previous._noise_dependency()

    @functools.cached_property
    def _index(self) -> tuple[Array, Array, int | None]:
        """The readouts' records, their offsets, and where the data stop if that is before the end mark."""
        with reading(self._path), self._path.open("rb", buffering=0) as file:
            file.seek(min(self._start, self._size))
            position = self._start + max(int.from_bytes(file.read(4), "little"), 4)
            if position > self._size:
                raise TruncatedError(f"{self._path} is cut short: it ends at byte {self._size}, before its readouts")
            records = bytearray()
            offsets: list[int] = []
            cut_at = self._walk(file, position, records, offsets)
        return np.frombuffer(records, self._record), np.array(offsets, np.int64), cut_at

    def _walk(self, file: BinaryIO, position: int, records: bytearray, offsets: list[int]) -> int | None:
        limit = min(self._end, self._size)
        while True:
            file.seek(position)
            content = file.read(self._record.itemsize)
            if position + self._record.itemsize > limit:
                # Some files have no end mark. Their table shows them to be whole.
                return None if self._end <= self._size and not self._is_vb else limit
            record = np.frombuffer(content, self._record)[0]
            mask, coils, samples = (int(record[name]) for name in ("EvalInfoMask", "UsedChannels", "SamplesInScan"))
            if mask >> self._bits["ACQEND"] & 1:
                return None
            is_readout = not mask >> self._bits["SYNCDATA"] & 1
            length = self._layout(coils, samples).itemsize * bool(coils and samples)
            length = length if is_readout else int(record["FlagsAndDMALength"]) & _LENGTH_MASK
            if not length:
                return position
            if position + length > limit:
                return limit
            if is_readout:
                records += content
                offsets.append(position)
            position += length

    def _layout(self, coils: int, samples: int) -> np.dtype[np.void]:
        if coils * samples > 1 << 25:
            raise DataError(f"{self._path} is damaged: a readout claims {coils} channels of {samples} samples")
        channel = [("record", f"V{self._before_channel}"), ("samples", "<c8", (samples,))]
        return np.dtype([("record", "u1", (self._before_line,)), ("channels", channel, (coils,))])

    def _messages(self, headers: Array, offsets: Array, cut_at: int | None) -> Iterator[Readouts]:
        stop = 0
        with reading(self._path), self._path.open("rb") as file:
            for shape, alike in itertools.groupby(headers[["active_channels", "number_of_samples"]].tolist()):
                layout = self._layout(*shape)
                start, stop, step = stop, stop + len(list(alike)), max(_BATCH_BYTES // layout.itemsize, 1)
                for first in range(start, stop, step):
                    batch = slice(first, min(first + step, stop))
                    content = bytearray()
                    for offset in offsets[batch].tolist():
                        file.seek(offset)
                        content += file.read(layout.itemsize)
                    yield Readouts(headers[batch], np.frombuffer(content, layout)["channels"]["samples"].copy())
        if cut_at is not None:
            raise TruncatedError(f"{self._path} is cut short: it ends at byte {cut_at}, after {len(headers)} readouts")
