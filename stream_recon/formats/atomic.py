"""Files that appear whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from stream_recon.model.errors import OutputError


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:
        # h5py's own text names the temporary file and repeats its flags.
        code = getattr(error, "errno", None)
        raise OutputError(f"cannot write {path}: {os.strerror(code) if code else error}") from error


@contextmanager
def atomic_file(path: Path) -> Iterator[Path]:
    """A temporary name to write to. If it exists when the block ends without an error, it becomes `path`."""
    temporary = path.with_name(f".stream-recon-{uuid.uuid4().hex[:12]}.part")
    try:
        yield temporary
        if temporary.exists():
            with writing(path):
                temporary.replace(path)
    finally:
        with suppress(OSError):
            temporary.unlink()
