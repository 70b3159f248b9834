"""The files of a report. They are checked before any work, and none appears before all are whole."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from stream_recon.formats.atomic import writing
from stream_recon.formats.destination import Destination, check_output
from stream_recon.model.errors import OutputError
from stream_recon.report.page import as_page
from stream_recon.report.results import Comparison
from stream_recon.report.tables import as_csv, as_json


def report_paths(page: Path) -> list[Path]:
    if page.suffix.lower() not in (".html", ".htm"):
        raise OutputError(f"the report needs a name that ends in .html, not {page}")
    return [page, page.with_suffix(".json"), page.with_suffix(".csv")]


@contextmanager
def report_files(page: Path | None, inputs: Sequence[Path], overwrite: bool) -> Iterator[Callable[[Comparison], None]]:
    """Gives the function that writes them."""
    if page is None:
        yield lambda comparison: None
        return
    destination = Destination(page, inputs, overwrite)
    for path in report_paths(page):
        check_output(path, inputs, overwrite)

    def write(comparison: Comparison) -> None:
        texts = [render(comparison) for render in (as_page, as_json, as_csv)]
        with writing(page):
            for draft, text in zip(report_paths(destination.draft), texts, strict=True):
                # A file's name need not be valid Unicode.
                draft.write_bytes(text.encode(errors="replace"))
            destination.publish(destination.moves())

    try:
        with writing(page):
            destination.prepare()
        yield write
    finally:
        destination.clean()
