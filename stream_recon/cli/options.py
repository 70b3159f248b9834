"""Options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

Input = Annotated[Path, typer.Argument(metavar="INPUT", help="An ISMRMRD HDF5 raw data file.")]
Outputs = Annotated[
    list[Path], typer.Option("--output", "-o", help="Where the images go: .h5 (ISMRMRD) or .png. May be repeated.")
]
Pipeline = Annotated[str, typer.Option("--pipeline", "-p", help="A pipeline's name, or the path of its file.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="STAGE.PARAMETER=VALUE", help="Override a parameter. May be repeated."),
]
Plugins = Annotated[list[Path] | None, typer.Option("--plugin", help="A Python file with plugins. May be repeated.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace output files that exist.")]
Verbose = Annotated[bool, typer.Option("--verbose", "-v", help="Also print calibration reports and timings.")]
NoiseFolder = Annotated[
    Path | None,
    typer.Option(help="The noise store's folder. By default $STREAM_RECON_NOISE_STORE, or in the user's data folder."),
]
Host = Annotated[str, typer.Option(help="The server's address.")]
Port = Annotated[int, typer.Option(min=0, max=65535, help="The server's port.")]


def parse_settings(settings: list[str] | None) -> dict[str, Any]:
    from stream_recon.graph.pipeline_yaml import parse_setting

    return dict(map(parse_setting, settings or []))
