"""Counting a scan's readouts, and holding the counts against its header."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from stream_recon.model.header import ScanHeader
from stream_recon.model.messages import Message, Readouts, Waveform
from stream_recon.model.records import Flag, has_flag
from stream_recon.model.roles import count_roles, is_calibration_only
from stream_recon.numerics.noise_pool import NoisePool, known_dwell

_COUNTERS = {
    "ky": "kspace_encode_step_1",
    "kz": "kspace_encode_step_2",
    **{name: name for name in ("average", "slice", "contrast", "phase", "repetition", "set", "segment")},
}


class Census:
    def __init__(self) -> None:
        self._roles: Counter[str] = Counter()
        self._reversed = self._waveforms = 0
        self._counters: defaultdict[tuple[int, str], set[int]] = defaultdict(set)
        self._values: defaultdict[str, set[float]] = defaultdict(set)
        self._oriented = True
        self._noise = NoisePool()

    def add(self, message: Message) -> None:
        self._waveforms += isinstance(message, Waveform)
        if not isinstance(message, Readouts):
            return
        self._roles.update(count_roles(message.headers))
        if len(noise := message[has_flag(message.headers, Flag.NOISE)]) and np.isfinite(noise.data).all():
            self._noise.add(noise)
        headers = message.headers[~has_flag(message.headers, Flag.NOT_KSPACE) & ~is_calibration_only(message.headers)]
        self._reversed += int(has_flag(headers, Flag.REVERSED).sum())
        self._oriented &= bool(headers["read_dir"].any(axis=1).all())
        if len(headers):
            self._values["coils"].add(message.data.shape[1])
            self._values["samples"].add(message.data.shape[2])
            self._values["dwell_us"].update(round(known_dwell(us), 4) for us in np.unique(headers["sample_time_us"]))
        for encoding in np.unique(headers["encoding_space_ref"]).tolist():
            index = headers["idx"][headers["encoding_space_ref"] == encoding]
            for name, counter in _COUNTERS.items():
                self._counters[encoding, name].update(index[counter].tolist())

    def report(self, header: ScanHeader) -> dict[str, Any]:
        """Coils, samples, dwell times and counters are those of the imaging lines."""
        counters = {}
        for name in _COUNTERS:
            if values := set().union(*(seen for (_, which), seen in self._counters.items() if which == name)):
                counters[name] = {"minimum": min(values), "maximum": max(values), "count": len(values)}
        noise = [
            {
                "coils": len(found.covariance),
                "samples": found.samples,
                "dwell_us": round(found.dwell_us, 4),
                "deviation": np.sqrt(found.covariance.diagonal().real / 2).tolist(),
            }
            for found in self._noise.measurements(header.coil_names)
            if np.isfinite(found.covariance).all()
        ]
        return {
            **{name: sorted(self._values[name]) for name in ("coils", "samples", "dwell_us")},
            "readouts": self._roles.total(),
            "roles": dict(self._roles),
            "reversed": self._reversed,
            "waveforms": self._waveforms,
            "counters": counters,
            "noise": noise,
            "noise_dependency": header.noise_dependency or None,
        }

    def inconsistencies(self, header: ScanHeader) -> Iterator[str]:
        coils = self._values["coils"]
        if header.coils and coils and coils != {header.coils}:
            yield f"the header announces {header.coils} coils, but the data have {' or '.join(map(str, sorted(coils)))}"
        for (encoding, name), seen in self._counters.items():
            limit = header.encodings[encoding].limits.get(name) if encoding < len(header.encodings) else None
            if limit and (min(seen) < limit.minimum or max(seen) > limit.maximum):
                yield (
                    f"the counter {name} runs from {min(seen)} to {max(seen)}, "
                    f"beyond the header's limits of {limit.minimum} to {limit.maximum}"
                )
        if 0 in self._values["dwell_us"]:
            yield "the readouts give no dwell time, so the images cannot be in SNR units"
        if not self._oriented:
            yield "the readouts give no directions, so the geometry is unknown"
