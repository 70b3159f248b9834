"""stream-recon simulate"""

from pathlib import Path
from typing import Annotated, Any

import typer

from stream_recon.cli import options
from stream_recon.cli.console import counted, say

_NOT_PROTOCOL = ("output", "kspace", "truth", "overwrite")
_SET_BY_KSPACE = ("phantom", "matrix", "lines", "partitions", "coils")


def _option(text: str, *names: str) -> Any:
    return typer.Option(*names, help=text)


def simulate(
    context: typer.Context,
    output: Annotated[Path, _option("The ISMRMRD raw data file to write.", "--output", "-o")],
    kspace: Annotated[Path | None, _option("Scan the fully sampled array 'kspace' of this .npz.", "--from")] = None,
    truth: Annotated[Path | None, _option("Also write the noise-free images, as .h5 or .png.")] = None,
    phantom: Annotated[str | None, _option("asymmetric (the default) or shepp-logan.")] = None,
    matrix: Annotated[int | None, _option("Pixels along the readout. [default: 128]")] = None,
    lines: Annotated[int | None, _option("Phase-encode lines. [default: the matrix]")] = None,
    partitions: Annotated[int | None, _option("More than 1 makes a 3D scan.")] = None,
    coils: Annotated[int | None, _option("Loop coils round the object. [default: 8]")] = None,
    pattern: Annotated[str | None, _option("uniform (the default), random, variable-density or poisson.")] = None,
    acceleration: Annotated[int | None, _option("Acquire every n-th line.", "--acceleration", "-R")] = None,
    acceleration_z: Annotated[int | None, _option("Acquire every n-th partition.")] = None,
    caipi_shift: Annotated[int | None, _option("Lines by which each acquired partition is shifted.")] = None,
    offset: Annotated[int | None, _option("Lines by which the lattice misses the centre.")] = None,
    draws: Annotated[int | None, _option("Keep the most incoherent of so many random patterns. [default: 8]")] = None,
    density_power: Annotated[float | None, _option("How steeply a variable density falls. [default: 2]")] = None,
    reference: Annotated[str | None, _option("embedded (the default), separate, interleaved or none.")] = None,
    reference_lines: Annotated[int | None, _option("Size of the ACS. [default: 24]")] = None,
    slices: Annotated[int | None, _option("Slices, each through another depth.")] = None,
    contrasts: Annotated[int | None, _option("Echoes, which decay and gain phase.")] = None,
    phases: Annotated[int | None, _option("Cardiac phases, over which the object pulsates.")] = None,
    sets: Annotated[int | None, _option("Sets, which differ in phase.")] = None,
    repetitions: Annotated[int | None, _option("[default: 1; the acceleration if interleaved]")] = None,
    averages: Annotated[int | None, _option("How often each frame is acquired.")] = None,
    oversampling: Annotated[int | None, _option("Readout oversampling. [default: 2]")] = None,
    noise: Annotated[float | None, _option("Deviation relative to the image. [default: 0.005; 0 with --from]")] = None,
    noise_correlation: Annotated[float | None, _option("Between neighbouring coils. [default: 0.3]")] = None,
    noise_samples: Annotated[int | None, _option("Length of the noise scan. [default: 4096]")] = None,
    seed: Annotated[int | None, _option("Of the noise and of a random pattern.")] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write a simulated scan of a phantom, or of measured k-space."""
    from stream_recon.api import scans
    from stream_recon.formats.arrays import read_npz_kspace
    from stream_recon.formats.outputs import HDF5_SUFFIXES, open_outputs
    from stream_recon.model.errors import DataError, OutputError

    settings = {key: value for key, value in context.params.items() if value is not None and key not in _NOT_PROTOCOL}
    if kspace and (fixed := [name for name in _SET_BY_KSPACE if name in settings]):
        raise DataError(f"--{fixed[0]} cannot be combined with --from, whose array decides that")
    if output.suffix.lower() not in HDF5_SUFFIXES or (truth and truth.resolve() == output.resolve()):
        raise OutputError(f"the scan needs a file of its own that ends in .h5, not {output}")
    simulation = scans.simulate(read_npz_kspace(kspace) if kspace else None, **settings)
    scan, inputs = simulation.scan(), [kspace] if kspace else []
    with (
        open_outputs([output], scan.header.xml, inputs, overwrite) as raw,
        open_outputs([truth] if truth else [], scan.header.xml, inputs, overwrite) as truths,
    ):
        for message in scan.messages:
            raw.write(message)
        for frame in simulation.frames() if truth else ():
            truths.write(simulation.truth_image(frame))
    say(f"wrote {counted(raw.readouts, 'readout')} to {output}")
