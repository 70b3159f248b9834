"""A recording's name, and the notes beside it: what the server knew that the stream does not say.

The notes are JSON, an object a line, and only ever appended to, so a killed server leaves them readable.
"""

import json
import os
import re
import secrets
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timezone
from pathlib import Path

from stream_recon.formats.noise_store import NoiseStore, noise_from_json, noise_to_json
from stream_recon.graph.plan import Plan
from stream_recon.model.errors import DataError
from stream_recon.model.header import ScanHeader
from stream_recon.model.noise import NoiseLibrary, NoiseMeasurement
from stream_recon.version import __version__

VERSION = 1
NOTES_SUFFIX = ".jsonl"
NAME = re.compile(rf"\d{{8}}T\d{{6}}\.\d{{6}}Z-[0-9a-f]{{8}}\.v{VERSION}\.mrd")
_VERSION_IN_NAME = re.compile(r"Z-[0-9a-f]{8}\.v(\d{1,9})\.mrd$")


def new_name() -> str:
    """Sorts by time, and says nothing about the scan."""
    return f"{datetime.now(timezone.utc):%Y%m%dT%H%M%S.%f}Z-{secrets.token_hex(4)}.v{VERSION}.mrd"


def notes_path(recording: Path) -> Path:
    return recording.with_name(recording.name + NOTES_SUFFIX)


@dataclass(frozen=True)
class NoteTaker:
    """Stands in for the noise `library`. Stored noise expires, so whatever a scan is served goes into its notes."""

    library: NoiseLibrary
    write: Callable[[bytes], None]

    def note_plan(self, plan: Plan) -> None:
        fallback = plan.fallback and {"name": plan.fallback.name, "pipeline": plan.fallback.plan.text}
        self._note(release=__version__, pipeline=plan.text, fallback=fallback)

    def find(self, measurement_id: str) -> Sequence[NoiseMeasurement]:
        return self._noted(measurement_id, lambda: self.library.find(measurement_id))

    def for_scan(self, header: ScanHeader) -> Sequence[NoiseMeasurement]:
        return self._noted(header.noise_dependency, lambda: self.library.for_scan(header))

    def keep(self, measurement_id: str, measurements: Sequence[NoiseMeasurement]) -> None:
        self.library.keep(measurement_id, measurements)

    def _noted(self, name: str, look_up: Callable[[], Sequence[NoiseMeasurement]]) -> Sequence[NoiseMeasurement]:
        found: Sequence[NoiseMeasurement] = ()
        try:
            found = look_up()
        finally:
            if name or found:
                self._note(noise=name, measurements=[noise_to_json(item) for item in found])
        return found

    def _note(self, **content: object) -> None:
        self.write(json.dumps(content).encode() + b"\n")


@dataclass
class Notes:
    """`noise` has what the store gave for each measurement ID that was looked up, even if that was nothing.

    `fallback` is a name and a text. Without `is_recording`, nothing shows that a server of ours wrote the stream.
    """

    is_recording: bool = False
    pipeline: str | None = None
    fallback: tuple[str, str] | None = None
    release: str = __version__
    noise: dict[str, Sequence[NoiseMeasurement]] = field(default_factory=dict)


class NotedNoise(NoiseStore):
    """The user's store, but for what the server's had at the time."""

    def __init__(self, notes: Notes) -> None:
        super().__init__()
        self._noted = notes.noise

    def find(self, measurement_id: str) -> Sequence[NoiseMeasurement]:
        return self._noted[measurement_id] if measurement_id in self._noted else super().find(measurement_id)

    def for_scan(self, header: ScanHeader) -> Sequence[NoiseMeasurement]:
        return self._noted.get(header.noise_dependency) or super().for_scan(header)


def read_notes(recording: Path) -> Notes:
    if (named := _VERSION_IN_NAME.search(recording.name)) and int(named[1]) != VERSION:
        raise DataError(f"{recording} is a recording of format version {named[1]}; this release reads {VERSION}")
    path = notes_path(recording)
    exists = os.path.isfile(path)  # noqa: PTH113 - Path.is_file raises if the name is too long
    notes = Notes(is_recording=bool(named) or exists)
    try:
        # What follows the last newline was cut off.
        lines = path.read_bytes().split(b"\n")[:-1] if exists else []
        for note in map(json.loads, lines):
            if "pipeline" in note:
                notes.pipeline, notes.release = str(note["pipeline"]), str(note["release"])
                if fallback := note["fallback"]:
                    notes.fallback = str(fallback["name"]), str(fallback["pipeline"])
            else:
                notes.noise[note["noise"]] = tuple(map(noise_from_json, note["measurements"]))
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror}") from error
    except (ValueError, LookupError, TypeError, OverflowError, RecursionError) as error:
        raise DataError(f"{path} is damaged; remove it to replay the stream alone") from error
    return notes
