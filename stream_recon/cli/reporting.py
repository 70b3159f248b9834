"""Showing a reconstruction as it goes, and storing what comes out of it."""

import sys
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from stream_recon.api.sources import open_scan
from stream_recon.cli.console import counted, printable, say
from stream_recon.cli.options import input_options
from stream_recon.formats.inputs.recording import FileScan
from stream_recon.formats.outputs import STANDARD_OUTPUT, Outputs
from stream_recon.model.errors import DataError
from stream_recon.model.messages import Image, Measurement, Message, Readouts, Scan, Text
from stream_recon.model.records import Flag, has_flag


def open_input(source: Path, given: Mapping[str, Any]) -> FileScan:
    """The scan that a command's parameters describe. What was assumed about it goes to standard error."""
    scan = open_scan(source, **input_options(given))
    for note in scan.notes:
        say(note)
    return scan


class Reporter:
    """Progress bars appear only on a terminal. Measurements, after a `label`, give way to images on standard output."""

    def __init__(self, verbose: bool, paths: Sequence[Path] = (), label: str = "") -> None:
        self._label = label
        self._verbose = verbose
        self._measurements = sys.stderr if STANDARD_OUTPUT in paths else None
        self.only_noise = False
        self._bars = None
        if sys.stderr.isatty():
            from stream_recon.cli.progress import Bars

            self._bars = Bars()

    def show_progress(self, name: str, done: int, total: int | None) -> None:
        if self._bars:
            self._bars.show(name, done, total)

    def watching(self, scan: Scan) -> Scan:
        """The scan, moving a bar as it is read."""

        def messages() -> Iterator[Message]:
            done = 0
            for message in scan.messages:
                if isinstance(message, Readouts):
                    self.only_noise = (self.only_noise or not done) and bool(
                        has_flag(message.headers, Flag.NOISE).all()
                    )
                    done += len(message)
                self.show_progress("readouts", done, scan.readouts)
                yield message

        return replace(scan, messages=messages())

    def collect(self, results: Generator[Message, None, None], outputs: Outputs) -> None:
        with self._bars or nullcontext(), closing(results):
            for result in results:
                self._handle(result, outputs)

    def _handle(self, result: Message, outputs: Outputs) -> None:
        if isinstance(result, Text):
            if result.level == "ERROR":
                raise DataError(result.text)
            if self._verbose or result.level != "DEBUG":
                say(f"warning: {result.text}" if result.level == "WARNING" else result.text)
        elif isinstance(result, Measurement):
            print(printable(f"{self._label}{result}"), file=self._measurements)
        else:
            outputs.write(result)
            if isinstance(result, Image):
                self.show_progress("images", outputs.images, None)


def report_written(outputs: Outputs, seconds: float) -> None:
    places = ["standard output" if path == STANDARD_OUTPUT else str(path) for path in outputs.written]
    say(f"wrote {counted(outputs.images, 'image')} to {', '.join(places)} in {seconds:.2f} s")
