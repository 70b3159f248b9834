"""Choosing, checking and writing output files."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Protocol

from stream_recon.formats.atomic import atomic_file, writing
from stream_recon.formats.hdf5_writer import Hdf5Writer
from stream_recon.formats.png import PngWriter
from stream_recon.model.errors import OutputError
from stream_recon.model.messages import Image, Message, Readouts


class Writer(Protocol):
    def write(self, message: Message) -> None: ...
    def finish(self) -> None: ...
    def abandon(self) -> None: ...


HDF5_SUFFIXES = (".h5", ".hdf5", ".mrd")
WRITERS: dict[str, Callable[[Path, str], Writer]] = {**dict.fromkeys(HDF5_SUFFIXES, Hdf5Writer), ".png": PngWriter}


def check_output(path: Path, inputs: Iterable[Path] = (), overwrite: bool = False) -> None:
    with writing(path):
        if not path.parent.is_dir():
            raise OutputError(f"cannot write {path}: the folder {path.parent} does not exist")
        if not path.exists():
            return
        if any(source.exists() and path.samefile(source) for source in inputs):
            raise OutputError(f"{path} is the input; choose another output")
        if not path.is_file():
            raise OutputError(f"cannot write {path}: it is not a regular file")
        if path.stat().st_size and not overwrite:
            raise OutputError(f"{path} already exists; choose another name or pass --overwrite")


class Outputs:
    """Writes messages to several files, each in the format of its suffix. Without an image or readout, to none."""

    def __init__(self) -> None:
        self.writers: dict[Path, Writer] = {}
        self.images = 0
        self.readouts = 0

    def write(self, message: Message) -> None:
        self.images += isinstance(message, Image)
        self.readouts += len(message) if isinstance(message, Readouts) else 0
        for path, writer in self.writers.items():
            with writing(path):
                writer.write(message)


@contextmanager
def open_outputs(
    paths: Sequence[Path],
    header_xml: str = "",
    inputs: Sequence[Path] = (),
    overwrite: bool = False,
    format: str | None = None,
) -> Iterator[Outputs]:
    """All is checked on entry, before any work is spent."""
    for path in paths:
        if (f".{format}" if format else path.suffix.lower()) not in WRITERS:
            raise OutputError(f"cannot tell the format of {path}; end its name in one of {', '.join(WRITERS)}")
        check_output(path, inputs, overwrite)
    outputs = Outputs()
    with ExitStack() as stack:
        temporaries = {path: stack.enter_context(atomic_file(path)) for path in paths}
        for path, temporary in temporaries.items():
            with writing(path):
                temporary.touch()
                outputs.writers[path] = WRITERS[f".{format}" if format else path.suffix.lower()](temporary, header_xml)
            stack.callback(_abandon, outputs.writers[path])
        yield outputs
        for path, writer in outputs.writers.items():
            with writing(path):
                if outputs.images or outputs.readouts:
                    writer.finish()
                else:
                    writer.abandon()
                    temporaries[path].unlink()


def _abandon(writer: Writer) -> None:
    with suppress(OSError, RuntimeError):
        writer.abandon()
