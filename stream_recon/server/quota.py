"""Keeping a folder of recordings within its size. Processes agree through file locks, which die with them."""

import fcntl
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from stream_recon.formats.recording_notes import NAME, NOTES_SUFFIX

_MAX_STEP = 64 << 20
# Trying the locks of thousands of older files would delay each scan. One that resumes is a step over at worst.
_RECENT_SECONDS = 3600


@dataclass(frozen=True)
class Quota:
    """A recording under way holds a lock on its file, and is given room a step at a time."""

    folder: Path
    size: int

    def make_room(self, own: Path) -> int:
        """How many more bytes `own` may take. The oldest finished recordings are deleted for them."""
        step = min(max(self.size // 64, 1), _MAX_STEP)
        with self._alone():
            files = self._files()
            recordings = sorted(name for name in files if not name.endswith(NOTES_SUFFIX) and name != own.name)
            recent = [name for name in recordings if files[name].st_mtime > time.time() - _RECENT_SECONDS]
            promised = step * sum(_is_under_way(self.folder / name) for name in recent)
            free = self.size - promised - sum(status.st_size for status in files.values())
            for name in recordings:
                if free >= step:
                    break
                if not _is_under_way(self.folder / name):
                    for part in filter(files.__contains__, (name + NOTES_SUFFIX, name)):
                        (self.folder / part).unlink(missing_ok=True)
                        free += files[part].st_size
        return max(min(free, step), 0)

    def exceeds_disk(self) -> bool:
        used = sum(status.st_size for status in self._files().values())
        return self.size > used + shutil.disk_usage(self.folder).free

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

    def _files(self) -> dict[str, os.stat_result]:
        """Recordings and their notes. Notes whose recording has been moved away are no longer ours to delete."""
        files = {}
        with os.scandir(self.folder) as entries:
            for item in entries:
                if NAME.fullmatch(item.name.removesuffix(NOTES_SUFFIX)) and item.is_file(follow_symlinks=False):
                    with suppress(FileNotFoundError):
                        files[item.name] = item.stat()
        return {name: status for name, status in files.items() if name.removesuffix(NOTES_SUFFIX) in files}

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


def _is_under_way(path: Path) -> bool:
    try:
        descriptor = os.open(path, os.O_RDONLY)
    except FileNotFoundError:
        return False
    except PermissionError:
        return True  # Another user's, so it stays.
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    finally:
        release(descriptor)
    return False
