"""Options that several commands share."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from stream_recon.server.tls import Tls

INPUT_HELP = (
    "Raw data, recognised by content: ISMRMRD HDF5, an MRD stream (- for standard input), Siemens .dat, "
    "or k-space in .npy, .npz, .mat, BART .cfl or fastMRI .h5."
)
Input = Annotated[Path, typer.Argument(metavar="INPUT", help=INPUT_HELP)]
Measurement = Annotated[
    str | None,
    typer.Option(
        metavar="NAME", help="Which of the file's measurements, by name or number from 1. By default the last."
    ),
]
Variable = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="Which of the file's arrays. By default 'kspace', or the only complex one."),
]
Axes = Annotated[
    str | None,
    typer.Option(
        metavar="NAMES",
        help="An array's axes, such as slice,coil,ky,kx. "
        "Others: kz, contrast, phase, repetition, set, average, complex.",
    ),
]
Header = Annotated[
    list[str] | None,
    typer.Option(
        metavar="ELEMENT=VALUE",
        help="Override a value in the header, such as reconSpace.matrixSize.y=128; "
        "no value removes it. May be repeated.",
    ),
]
HeaderFile = Annotated[Path | None, typer.Option(metavar="FILE", help="An XML header to use in place of the input's.")]
Reference = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A scan whose reference lines are used in place of the input's.")
]
Noise = Annotated[Path | None, typer.Option(metavar="FILE", help="A file whose noise is used in place of any other.")]
Outputs = Annotated[
    list[Path],
    typer.Option(
        "--output",
        "-o",
        help="Where the images go: .h5, .mrd, .png, .nii, .nii.gz, .npy, .cfl, .dcm or a DICOM folder; "
        "- is an MRD stream on standard output. May be repeated.",
    ),
]
Format = Annotated[
    str | None,
    typer.Option(
        "--format",
        metavar="NAME",
        help="The output's format: h5, dicom, nifti, npy, cfl, png or stream. "
        "With several outputs, it serves only those whose name does not tell.",
    ),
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
Memory = Annotated[
    str | None,
    typer.Option(metavar="SIZE", help="Refuse a scan that needs more, such as 8G. By default 90% of the machine's."),
]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Send slices, frames and 3D planes to the workers of this Dask scheduler."),
]
Workers = Annotated[
    int | None,
    typer.Option(min=1, metavar="N", help="Start and use a Dask cluster of N processes on this machine."),
]
Limits = Annotated[
    list[str] | None,
    typer.Option("--limit", metavar="NAME=VALUE", help="Change a limit on inputs, such as coils=512. May be repeated."),
]
Fallback = Annotated[
    str | None,
    typer.Option(metavar="PIPELINE", help="Takes over from a failed pipeline that names no fallback."),
]
TlsCertificate = Annotated[Path | None, typer.Option(metavar="FILE", help="This end's TLS certificate, as PEM.")]
TlsKey = Annotated[Path | None, typer.Option(metavar="FILE", help="The certificate's key, unless its file has it.")]
TlsAuthority = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="The other end must have a TLS certificate from this authority."),
]
UseTls = Annotated[bool, typer.Option("--tls", help="Use TLS with the system's authorities. Any --tls-* implies TLS.")]
Host = Annotated[str, typer.Option(help="The server's address.")]
Port = Annotated[int, typer.Option(min=0, max=65535, help="The server's port.")]


def parse_settings(settings: list[str] | None) -> dict[str, Any]:
    from stream_recon.graph.pipeline_yaml import parse_setting

    return dict(map(parse_setting, settings or []))


def tls_from(given: Mapping[str, Any]) -> "Tls | None":
    from stream_recon.server.tls import Tls

    files = given["tls_cert"], given["tls_key"], given["tls_ca"]
    return Tls(*files) if any(files) or given.get("tls") else None


def input_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a command's parameters that are for `open_scan`."""
    from stream_recon.model.errors import DataError

    overrides = given["header"] or []
    if bare := [item for item in overrides if "=" not in item]:
        raise DataError(f"header {bare[0]}: write it as element=value, or give a file to --header-file")
    chosen = {name: given[name] for name in ("measurement", "variable", "axes", "header_file", "reference")}
    return {**chosen, "header": dict(item.split("=", 1) for item in overrides)}
