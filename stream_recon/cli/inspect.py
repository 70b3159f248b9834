"""stream-recon inspect"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from stream_recon.cli import options
from stream_recon.cli.console import counted, printable, say


def inspect(
    context: typer.Context,
    source: options.Input,
    as_json: Annotated[bool, typer.Option("--json", help="Print the report as JSON.")] = False,
    picture: Annotated[
        Path | None, typer.Option("--picture", "-o", metavar="FILE.png", help="Draw the sampling into this file.")
    ] = None,
    overwrite: options.Overwrite = False,
    measurement: options.Measurement = None,
    variable: options.Variable = None,
    axes: options.Axes = None,
    header: options.Header = None,
    header_file: options.HeaderFile = None,
    reference: options.Reference = None,
    noise: options.Noise = None,
) -> None:
    """Say what a raw data file holds, what is inconsistent in it, and what the pipeline auto would do."""
    from stream_recon.api import inspection
    from stream_recon.api.sources import files_of
    from stream_recon.formats.outputs import check_output
    from stream_recon.model.errors import DataError, OutputError

    if picture:
        if picture.suffix.lower() != ".png":
            raise OutputError(f"the picture's name must end in .png, unlike {picture}")
        check_output(picture, files_of(source, noise, reference, header_file), overwrite)
    found = inspection.inspect(source, noise_file=noise, **options.input_options(context.params))
    if as_json:
        print(json.dumps(found.report, indent=2))
    else:
        for label, text in _rows(found.report):
            print(printable(f"{label:<13}{' '.join(text.split())}"))
    if picture:
        from stream_recon.cli.sampling_picture import draw_sampling

        if not found.masks:
            raise DataError(f"there is no sampling to draw: {found.report['auto']['refused']}")
        draw_sampling(found.masks, picture)
        say(f"wrote the sampling of {counted(len(found.masks), 'frame')} to {picture}")
    if found.report["truncated"]:
        raise DataError(found.report["truncated"])


def _joined(values: Any, separator: str = " x ") -> str:
    return separator.join(f"{value:g}" for value in values)


def _rows(report: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield "format", report["format"]
    if len(report["measurements"]) > 1:
        yield "measurement", f"{report['measurement']} of {', '.join(report['measurements'])}"
    yield from ((name, report[name]) for name in ("system", "protocol") if report[name])
    for number, encoding in enumerate(report["encodings"]):
        mode = f", calibration {encoding['calibration_mode']}" if encoding["calibration_mode"] else ""
        yield f"encoding {number}", f"{encoding['trajectory']}, R = {_joined(encoding['acceleration'].values())}{mode}"
        for name in ("encoded", "recon"):
            matrix, fov = (_joined(encoding[name][part].values()) for part in ("matrix", "fov_mm"))
            yield f"  {name}", f"matrix {matrix}, field of view {fov} mm"
    if report["coils"]:
        coils, samples, dwell = (_joined(report[name], " or ") for name in ("coils", "samples", "dwell_us"))
        yield "coils", coils
        yield (
            "samples",
            f"{samples} at {dwell} us" + f", {report['reversed']} lines reversed" * bool(report["reversed"]),
        )
    yield "readouts", f"{report['readouts']}: " + ", ".join(f"{n} {role}" for role, n in report["roles"].items())
    if report["waveforms"]:
        yield "waveforms", str(report["waveforms"])
    if used := {name: seen for name, seen in report["counters"].items() if seen["maximum"]}:
        yield "counters", ", ".join("{} {minimum}-{maximum} ({count})".format(n, **seen) for n, seen in used.items())
    for noise in report["noise"]:
        spread = f"deviation {min(noise['deviation']):.3g} to {max(noise['deviation']):.3g}"
        yield "noise", f"{noise['samples']} samples of {noise['coils']} coils at {noise['dwell_us']:g} us, {spread}"
    if report["noise_dependency"] or not report["noise"]:
        yield "noise", f"refers to measurement {report['noise_dependency']}" if report["noise_dependency"] else "none"
    yield from (("sampling", f"{counted(p['frames'], 'frame')} {p['description']}") for p in report["sampling"])
    yield from (("note", note) for note in report["notes"])
    yield from (("problem", problem) for problem in report["problems"] or ["none found"])
    auto = report["auto"]
    yield from (("auto", text) for text in ([f"refuses: {auto['refused']}"] if auto["refused"] else auto["reasons"]))
