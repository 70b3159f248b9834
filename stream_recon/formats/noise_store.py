"""Noise covariances kept across connections: a JSON file for each measurement ID."""

import hashlib
import json
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from platformdirs import user_data_path

from stream_recon.formats.atomic import atomic_file, writing
from stream_recon.model.errors import DataError
from stream_recon.model.header import ScanHeader
from stream_recon.model.noise import NoiseMeasurement

FORMAT = "stream-recon noise"
VERSION = 1
DEFAULT_HOURS = 48.0


@dataclass(frozen=True)
class StoredNoise:
    """Times are seconds since 1970."""

    measurement_id: str
    stored_at: float
    expires_at: float
    measurements: tuple[NoiseMeasurement, ...]

    @property
    def expired(self) -> bool:
        return time.time() >= self.expires_at


class NoiseStore:
    """Entries last `hours`. With `given`, that noise serves every scan, whatever its header refers to."""

    def __init__(
        self, folder: Path | None = None, hours: float = DEFAULT_HOURS, given: Sequence[NoiseMeasurement] = ()
    ) -> None:
        default = os.environ.get("STREAM_RECON_NOISE_STORE") or user_data_path("stream-recon", False) / "noise"
        self.folder = Path(folder or default)
        self._hours = hours
        self._given = given

    def find(self, measurement_id: str) -> Sequence[NoiseMeasurement]:
        path = self._path(measurement_id)
        # Earlier releases began the name with the ID.
        found = next(filter(os.path.exists, chain([path], _matching(self.folder, f"*-{path.name}"))), None)
        entry = read_entry(found) if found else None
        return entry.measurements if entry and not entry.expired else ()

    def for_scan(self, header: ScanHeader) -> Sequence[NoiseMeasurement]:
        return self._given or (self.find(header.noise_dependency) if header.noise_dependency else ())

    def keep(self, measurement_id: str, measurements: Sequence[NoiseMeasurement]) -> None:
        now, path = time.time(), self._path(measurement_id)
        content = {
            "format": FORMAT,
            "version": VERSION,
            "measurement_id": measurement_id,
            "stored_at": now,
            "expires_at": now + 3600 * self._hours,
            "measurements": [noise_to_json(item) for item in measurements],
        }
        with writing(path):
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            with atomic_file(path) as temporary:
                temporary.write_text(json.dumps(content))
        self._remove_expired(older_than=now - 3600 * self._hours)

    def files(self) -> Iterator[Path]:
        return iter(sorted(self.folder.glob("*.noise.json")))

    def _remove_expired(self, older_than: float) -> None:
        for path in self.files():
            # A file that cannot be read may belong to a later release, so it stays.
            with suppress(DataError, OSError):
                if path.stat().st_mtime <= older_than and read_entry(path).expired:
                    path.unlink()

    def _path(self, measurement_id: str) -> Path:
        """The ID comes from a client, and on some scanners holds the patient's, so the name is its hash."""
        digest = hashlib.sha256(measurement_id.encode(errors="replace")).hexdigest()[:16]
        return self.folder / f"{digest}.noise.json"


def _matching(folder: Path, pattern: str) -> Iterator[Path]:
    with suppress(OSError):
        yield from folder.glob(pattern)


def noise_to_json(item: NoiseMeasurement) -> dict[str, Any]:
    return {
        "dwell_us": item.dwell_us,
        "samples": item.samples,
        "coil_names": item.coil_names,
        "covariance_real": item.covariance.real.tolist(),
        "covariance_imaginary": item.covariance.imag.tolist(),
    }


def noise_from_json(item: Any) -> NoiseMeasurement:
    """Raises ValueError, LookupError or TypeError."""
    covariance = np.array(item["covariance_real"], float) + 1j * np.array(item["covariance_imaginary"], float)
    names, coils = tuple(item["coil_names"]), len(covariance)
    if covariance.shape != (coils, coils) or len(names) not in (0, coils) or not np.isfinite(covariance).all():
        raise ValueError("bad covariance")
    return NoiseMeasurement(covariance, float(item["dwell_us"]), int(item["samples"]), names)


def read_entry(path: Path) -> StoredNoise:
    try:
        content = json.loads(path.read_bytes())
        if content["format"] != FORMAT or content["version"] != VERSION:
            raise DataError(f"{path.name} has the format version {content['version']}; this release reads {VERSION}")
        measurements = tuple(map(noise_from_json, content["measurements"]))
        times = float(content["stored_at"]), float(content["expires_at"])
        return StoredNoise(str(content["measurement_id"]), *times, measurements)
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise DataError(f"the stored noise {path.name} is damaged or unreadable") from error
