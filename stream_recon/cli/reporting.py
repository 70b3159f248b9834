"""Showing a reconstruction as it goes, and storing what comes out of it."""

import sys
from collections.abc import Generator, Iterator
from contextlib import closing, nullcontext
from dataclasses import replace

from stream_recon.cli.console import counted, printable, say
from stream_recon.formats.outputs import Outputs
from stream_recon.model.errors import DataError
from stream_recon.model.messages import Image, Measurement, Message, Readouts, Scan, Text
from stream_recon.model.records import Flag, has_flag


class Reporter:
    """Progress bars appear only on a terminal."""

    def __init__(self, verbose: bool) -> None:
        self._verbose = verbose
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
            print(printable(str(result)))
        else:
            outputs.write(result)
            if isinstance(result, Image):
                self.show_progress("images", outputs.images, None)


def report_written(outputs: Outputs, seconds: float) -> None:
    say(f"wrote {counted(outputs.images, 'image')} to {', '.join(map(str, outputs.writers))} in {seconds:.2f} s")
