"""stream-recon new-plugin"""

import shlex
from enum import Enum
from pathlib import Path
from typing import Annotated

import typer

from stream_recon.cli.console import printable


class Kind(str, Enum):
    CALIBRATOR = "calibrator"
    RECONSTRUCTOR = "reconstructor"
    COMBINER = "combiner"
    METRIC = "metric"
    STAGE = "stage"


def new_plugin(
    name: Annotated[str, typer.Argument(help="Of the plugin and its pipeline, like my-idea.")],
    kind: Annotated[Kind, typer.Option(help="What it is.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="A new folder for it. By default stream-recon-NAME.")
    ] = None,
) -> None:
    """Write a plugin package with a working example, a pipeline and tests."""
    from stream_recon.scaffold.package import write_package

    folder = output or Path(f"stream-recon-{name}")
    write_package(name, kind.value, folder)
    steps = [
        f"cd {shlex.quote(str(folder))}",
        "pip install --editable '.[test]'",
        "pytest",
        "stream-recon simulate -o scan.h5 --acceleration 3",
        f"stream-recon run scan.h5 -o images.png -p {name}",
    ]
    print(printable("\n  ".join([f"Wrote {folder}. Your idea goes into its {kind.value}.py. To try it:", *steps])))
