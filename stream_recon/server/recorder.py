"""Keeping each incoming stream, byte for byte."""

import errno
import logging
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from stream_recon.formats.atomic import writing
from stream_recon.formats.recording_notes import new_name, notes_path
from stream_recon.formats.wire import CLOSE, encode
from stream_recon.model.errors import OutputError
from stream_recon.server import defaults
from stream_recon.server.logs import ScanLog, logger
from stream_recon.server.quota import Quota, open_private, release
from stream_recon.server.sockets import reason
from stream_recon.stages.memory import parse_size


class Recorder:
    """Records into `folder`, which only its owner may enter. Beyond `quota`, the oldest recordings are deleted."""

    def __init__(self, folder: str | Path, quota: int | str = defaults.RECORD_QUOTA) -> None:
        path = Path(folder).absolute()
        self._quota = Quota(path, parse_size(quota))
        with writing(path):
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            if path.stat().st_mode & 0o077:
                # Others may rely on a folder that holds other things, such as /tmp.
                if any(path.iterdir()):
                    raise OutputError(f"others may enter {path}: record into a new folder, or run chmod 700 on it")
                path.chmod(0o700)
        if not os.access(path, os.R_OK | os.W_OK | os.X_OK):
            raise OutputError(f"cannot write to {path}")
        if self._quota.exceeds_disk():
            logger.warning("the disk of %s will be full before old recordings give way: lower --record-quota", path)

    def open(self, log: ScanLog, warn: Callable[[str], None]) -> "Recording":
        """`warn` is told if the recording has to stop. The file appears with the first bytes."""
        return Recording(self._quota, new_name(), log, warn)


class Recording:
    """Nothing is buffered, so all that has come outlives the process. No failure here stops the scan."""

    def __init__(self, quota: Quota, name: str, log: ScanLog, warn: Callable[[str], None]) -> None:
        self.failed = False
        self._quota, self._path, self._log, self._warn = quota, quota.folder / name, log, warn
        self._lock = threading.Lock()
        self._stream: int | None = None
        self._closed = False
        self._room = 0

    def write(self, data: bytes | memoryview) -> None:
        # A bare close is a health check.
        if self._stream is not None or (data and data != encode(CLOSE)):
            self._keep(memoryview(data), is_note=False)

    def note(self, line: bytes) -> None:
        """A line from a `NoteTaker`."""
        self._keep(memoryview(line), is_note=True)

    def close(self) -> None:
        with self._lock:
            self._closed = True
            if self._stream is not None:
                with suppress(OSError):
                    release(self._stream)
                self._stream = None

    def _keep(self, data: memoryview, is_note: bool) -> None:
        with self._lock:
            if self.failed or self._closed:
                return
            try:
                stream = self._opened()
                if is_note:
                    self._append_note(data)
                else:
                    self._append(stream, data)
                return
            except OSError as error:
                self.failed, cause = True, reason(error)
        self._warn(f"the recording of this scan has stopped, but its reconstruction goes on: {cause}")

    def _opened(self) -> int:
        if self._stream is None:
            self._stream = self._quota.create(self._path)
            self._log.write(logging.INFO, f"recording to {self._path.name}", recording=self._path.name)
        return self._stream

    def _append_note(self, data: memoryview) -> None:
        descriptor = open_private(notes_path(self._path))
        try:
            self._append(descriptor, data)
        finally:
            os.close(descriptor)

    def _append(self, descriptor: int, data: memoryview) -> None:
        while data:
            self._room = self._room or self._quota.make_room(self._path)
            if not self._room:
                raise OSError(errno.EDQUOT, "the scans under way fill the whole of --record-quota")
            written = os.write(descriptor, data[: self._room])
            self._room -= written
            data = data[written:]
