"""stream-recon compare"""

import sys
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from stream_recon.cli import options
from stream_recon.cli.console import counted, printable, say
from stream_recon.report import defaults

if TYPE_CHECKING:
    from stream_recon.report.results import Result

_PATTERN = ("pattern", "acceleration_z", "caipi_shift", "offset", "draws", "density_power", "reference_lines")
_PRINTED = ("nrmse", "ssim", "held_out_error", "g_mean", "seconds")


def _option(text: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=text, metavar=metavar)


def compare(
    context: typer.Context,
    source: options.Input,
    output: Annotated[Path, _option("The .html page. A .json and a .csv table go beside it.", "--output", "-o")],
    pipeline: Annotated[
        list[str] | None, _option("A pipeline's name or path. May be repeated. [default: auto]", "--pipeline", "-p")
    ] = None,
    settings: Annotated[
        list[str] | None,
        _option(
            "Override a parameter in each pipeline that has the stage, or in one. May be repeated.",
            "--set",
            metavar="[PIPELINE:]STAGE.PARAMETER=VALUE",
        ),
    ] = None,
    sweep: Annotated[
        list[str] | None,
        _option("Try each value. Several sweeps give every combination.", metavar="[PIPELINE:]STAGE.PARAMETER=A,B"),
    ] = None,
    acceleration: Annotated[
        list[str] | None,
        _option(
            f"Keep every n-th line of a fully sampled scan; one or several. [default: {defaults.ACCELERATION}]",
            "--acceleration",
            "-R",
            metavar="N,N",
        ),
    ] = None,
    pattern: Annotated[str | None, _option("uniform (the default), random, variable-density or poisson.")] = None,
    reference_lines: Annotated[int | None, _option("Central lines to keep as the ACS. [default: 24]")] = None,
    acceleration_z: Annotated[int | None, _option("Keep every n-th partition.")] = None,
    caipi_shift: Annotated[int | None, _option("Lines by which each kept partition is shifted.")] = None,
    offset: Annotated[int | None, _option("Lines by which the lattice misses the centre.")] = None,
    draws: Annotated[int | None, _option("Take the most incoherent of so many random patterns. [default: 8]")] = None,
    density_power: Annotated[float | None, _option("How steeply a variable density falls. [default: 2]")] = None,
    seed: Annotated[int, _option("Of a random pattern and of the replicas' noise.")] = 0,
    replicas: Annotated[int, _option("Reconstructions for each g-factor map; 0 makes none.")] = defaults.REPLICAS,
    reference_pipeline: Annotated[
        str, _option("Makes the reference image of the full scan.")
    ] = defaults.REFERENCE_PIPELINE,
    plugin: options.Plugins = None,
    noise: options.Noise = None,
    overwrite: options.Overwrite = False,
    measurement: options.Measurement = None,
    variable: options.Variable = None,
    axes: options.Axes = None,
    header: options.Header = None,
    header_file: options.HeaderFile = None,
    reference: options.Reference = None,
) -> None:
    """Compare pipelines, or values of a parameter, on one scan."""
    from stream_recon.cli.progress import Bars
    from stream_recon.model.errors import DataError
    from stream_recon.report import comparing
    from stream_recon.report.files import report_paths

    bars = Bars() if sys.stderr.isatty() else None
    with bars or nullcontext():
        comparison = comparing.compare(
            source,
            pipeline or ["auto"],
            output,
            acceleration=_accelerations(acceleration) if acceleration else None,
            settings=options.parse_settings(settings),
            sweep=_sweeps(sweep or []),
            plugins=plugin or (),
            replicas=replicas,
            seed=seed,
            reference_pipeline=reference_pipeline,
            noise_file=noise,
            overwrite=overwrite,
            on_result=_print_result,
            on_progress=bars.show if bars else lambda *_: None,
            **{name: context.params[name] for name in _PATTERN if context.params[name] is not None},
            **options.input_options(context.params),
        )
    for note in comparison.notes:
        say(note)
    say(f"wrote {', '.join(map(str, report_paths(output)))}")
    problems = [comparison.cut] if comparison.cut else []
    if failures := comparison.failures:
        runs = counted(len(comparison.results), "run")
        problems.append(f"{len(failures)} of {runs} failed; {failures[0].label}: {failures[0].error}")
    if problems:
        raise DataError("; ".join(problems))


def _accelerations(given: list[str]) -> list[int]:
    try:
        return [int(part) for text in given for part in text.split(",")]
    except ValueError:
        raise typer.BadParameter("write whole numbers, such as 2,4,6", param_hint="--acceleration") from None


def _sweeps(given: list[str]) -> dict[str, Any]:
    from stream_recon.model.errors import PipelineError

    sweeps: dict[str, Any] = {}
    for text in given:
        key, _, values = text.partition("=")
        if not values.strip() or key.strip() in sweeps:
            raise PipelineError(f"sweep {key}: write it once, as stage.parameter=value,value")
        sweeps |= options.parse_settings([f"{key}=[{values}]"])
    return sweeps


def _print_result(sampling: str, result: "Result") -> None:
    figures = ", ".join(f"{name} {result.figures[name]:.3g}" for name in _PRINTED if name in result.figures)
    outcome = figures if result.error is None else f"failed: {result.error}"
    print(printable(f"{sampling}, {result.label}: {outcome}"), flush=True)
    for warning in result.warnings:
        say(f"warning: {result.label}: {warning}")
