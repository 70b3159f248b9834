"""Choosing, checking and writing output files."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol

from stream_recon.formats.atomic import writing
from stream_recon.formats.destination import ArrayDestination, Destination, ExistingFolder, check_output
from stream_recon.formats.export.collector import logger, split_name
from stream_recon.formats.export.dicom import DicomWriter
from stream_recon.formats.export.message_stream import STANDARD_OUTPUT, StreamWriter
from stream_recon.formats.export.nifti import NiftiWriter
from stream_recon.formats.export.plain_arrays import CflWriter, NpyWriter, bart_header, sidecar
from stream_recon.formats.hdf5_writer import Hdf5Writer
from stream_recon.formats.image_records import PIPELINE, VERSION
from stream_recon.formats.png import PngWriter
from stream_recon.model.errors import OutputError
from stream_recon.model.messages import Image, Message, Readouts
from stream_recon.version import __version__

__all__ = ["FORMATS", "HDF5_SUFFIXES", "STANDARD_OUTPUT", "Outputs", "check_output", "format_of", "open_outputs"]


class Writer(Protocol):
    def write(self, message: Message) -> None: ...
    def finish(self) -> None: ...
    def abandon(self) -> None: ...


@dataclass(frozen=True)
class Format:
    """`companions` name the files beside each array, for a format that holds one array a file."""

    writer: Callable[[Path, str], Writer]
    suffixes: tuple[str, ...]
    companions: tuple[Callable[[Path], Path], ...] | None = None


HDF5_SUFFIXES = (".h5", ".hdf5", ".mrd")
FORMATS = {
    "h5": Format(Hdf5Writer, HDF5_SUFFIXES),
    "dicom": Format(DicomWriter, (".dcm", ".dicom")),
    "nifti": Format(NiftiWriter, (".nii", ".nii.gz"), ()),
    "npy": Format(NpyWriter, (".npy",), (sidecar,)),
    "cfl": Format(CflWriter, (".cfl",), (sidecar, bart_header)),
    "png": Format(PngWriter, (".png",)),
    "stream": Format(StreamWriter, (".stream",)),
}
_BY_SUFFIX = {suffix: name for name, entry in FORMATS.items() for suffix in entry.suffixes}
_ALIASES = {"hdf5": "h5", "ismrmrd": "h5", "dcm": "dicom", "nii": "nifti", "bart": "cfl", "mrd": "stream"}


def format_of(path: Path, format: str | None = None, only_output: bool = True) -> str:
    """A key of FORMATS. Among several outputs, `format` is for those whose name does not tell."""
    asked = format and _ALIASES.get(format.lower(), format.lower())
    if asked and asked not in FORMATS:
        raise OutputError(f"there is no output format '{format}'; choose one of {', '.join(FORMATS)}")
    if path == STANDARD_OUTPUT:
        if only_output and asked and asked != "stream":
            raise OutputError(f"standard output takes only an MRD stream; give the {asked} output a name")
        return "stream"
    suffix = split_name(path)[1].lower()
    named = _BY_SUFFIX.get(suffix)
    if asked and (only_output or not named):
        return asked
    if named:
        return named
    if not suffix or path.is_dir():
        return "dicom"
    raise OutputError(
        f"cannot tell the format of {path}; end its name in one of {', '.join(_BY_SUFFIX)}, or pass --format"
    )


def _destination(path: Path, name: str, inputs: Sequence[Path], overwrite: bool) -> Destination:
    if name == "dicom" and path.is_dir():
        return ExistingFolder(path, inputs, overwrite)
    if name == "cfl" and path.suffix.lower() != ".cfl" and not path.is_dir():
        # BART names an array without its suffix, and finds it only with it.
        path = path.with_name(f"{path.name}.cfl")
    companions = FORMATS[name].companions
    if companions is None:
        return Destination(path, inputs, overwrite)
    pairs = [pair for source in inputs for pair in (Path(f"{source}.cfl"), Path(f"{source}.hdr"))]
    return ArrayDestination(path, [*inputs, *pairs], overwrite, companions)


class Outputs:
    """Writes messages to several outputs. Without an image or readout, to no file.

    `written` lists the files and folders once they are in place, with the further series and the sidecars.
    """

    def __init__(self, pipeline: str = "") -> None:
        self.writers: dict[Path, Writer] = {}
        self.written: list[Path] = []
        self.images = 0
        self.readouts = 0
        self._pipeline = pipeline
        self._has_signal: dict[int, bool] = {}

    def write(self, message: Message) -> None:
        if isinstance(message, Image):
            self.images += 1
            if message.kind == "magnitude" and not self._has_signal.get(message.series):
                self._has_signal[message.series] = bool(message.data.any())
            if self._pipeline and PIPELINE not in message.meta:
                message = replace(message, meta={**message.meta, VERSION: __version__, PIPELINE: self._pipeline})
        self.readouts += len(message) if isinstance(message, Readouts) else 0
        for path, writer in self.writers.items():
            with writing(path):
                writer.write(message)

    def warn_of_black_series(self) -> None:
        for series in (series for series, has_signal in self._has_signal.items() if not has_signal):
            logger.warning(
                "every pixel of series %d is zero. A pipeline that ends in integers needs a noise scan "
                "or a scale that suits the data",
                series,
            )


@contextmanager
def open_outputs(
    paths: Sequence[Path],
    header_xml: str = "",
    inputs: Sequence[Path] = (),
    overwrite: bool = False,
    format: str | None = None,
    pipeline: str = "",
) -> Iterator[Outputs]:
    """All is checked on entry, before any work is spent. `pipeline` is recorded in the images that name none."""
    formats, destinations = {}, {}
    for path in paths:
        with writing(path):
            formats[path] = format_of(path, format, len(set(paths)) == 1)
            if path != STANDARD_OUTPUT:
                destinations[path] = _destination(path, formats[path], inputs, overwrite)
                destinations[path].check()
    outputs = Outputs(pipeline)
    with ExitStack() as stack:
        for path, name in formats.items():
            with writing(path):
                if destination := destinations.get(path):
                    stack.callback(destination.clean)
                    destination.prepare()
                outputs.writers[path] = FORMATS[name].writer(destination.draft if destination else path, header_xml)
            stack.callback(_abandon, outputs.writers[path])
        if STANDARD_OUTPUT in formats:
            # Anything printed would corrupt the stream.
            stack.enter_context(redirect_stdout(sys.stderr))
        yield outputs
        outputs.warn_of_black_series()
        if outputs.images or outputs.readouts:
            _publish(outputs, destinations)
        if STANDARD_OUTPUT in formats:
            with writing(STANDARD_OUTPUT):
                outputs.writers[STANDARD_OUTPUT].finish()
            outputs.written.append(STANDARD_OUTPUT)


def _publish(outputs: Outputs, destinations: dict[Path, Destination]) -> None:
    """No output appears before all are whole and free to take their places."""
    moves: dict[Path, dict[Path, Path]] = {}
    taken: set[Path] = set()
    for path, destination in destinations.items():
        with writing(path):
            outputs.writers[path].finish()
            moves[path] = destination.moves()
            targets = {target.parent.resolve() / target.name for target in moves[path]}
        if shared := targets & taken:
            raise OutputError(f"two outputs would both write {min(shared)}; choose other names")
        taken |= targets
    for path, destination in destinations.items():
        with writing(path):
            outputs.written += destination.publish(moves[path])


def _abandon(writer: Writer) -> None:
    with suppress(OSError, RuntimeError):
        writer.abandon()
