"""Keeping a folder of recordings within its size. Processes agree through file locks, which die with them."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from stream_recon.formats.recording_notes import NAME, notes_path

_MAX_STEP = 64 << 20


@dataclass(frozen=True)
class Quota:
    """A recording under way holds a lock on its file, and is given room a step at a time."""

    folder: Path
    size: int

    def make_room(self, own: Path) -> int:
        """How many more bytes `own` may take. The oldest finished recordings are deleted for them."""
        step = min(max(self.size // 64, 1), _MAX_STEP)
        with self._alone():
            free, finished = self.size, []
            for path in self._recordings():
                with suppress(FileNotFoundError):
                    size = path.stat().st_size + _size_of(notes_path(path))
                    free -= size
                    if path != own and _is_under_way(path):
                        free -= step
                    elif path != own:
                        finished.append((path, size))
            for path, size in finished:
                if free >= step:
                    break
                notes_path(path).unlink(missing_ok=True)
                path.unlink(missing_ok=True)
                free += size
        return max(min(free, step), 0)

    def create(self, path: Path) -> int:
        """A descriptor to append to. Nobody sees the file before it is locked."""
        with self._alone():
            descriptor = open_private(path)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_SH)
            except OSError:
                os.close(descriptor)
                raise
        return descriptor

    def _recordings(self) -> list[Path]:
        """Oldest first."""
        with os.scandir(self.folder) as entries:
            names = [item.name for item in entries if NAME.fullmatch(item.name) and item.is_file(follow_symlinks=False)]
        return [self.folder / name for name in sorted(names)]

    @contextmanager
    def _alone(self) -> Iterator[None]:
        descriptor = os.open(self.folder, os.O_RDONLY)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            yield
        finally:
            release(descriptor)


def open_private(path: Path) -> int:
    return os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND | os.O_NOFOLLOW, 0o600)


def release(descriptor: int) -> None:
    """Closing alone would leave the lock to any process that was forked meanwhile."""
    with suppress(OSError):
        fcntl.flock(descriptor, fcntl.LOCK_UN)
    os.close(descriptor)


def _size_of(path: Path) -> int:
    try:
        return path.stat().st_size
    except FileNotFoundError:
        return 0


def _is_under_way(path: Path) -> bool:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    finally:
        release(descriptor)
    return False
