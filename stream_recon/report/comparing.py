"""Comparing pipelines, or the points of a parameter sweep, on one scan."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from logging import getLogger
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from stream_recon.api.methods import measure
from stream_recon.api.sources import Source, files_of, noise_store, open_scan
from stream_recon.api.truncation import Salvage
from stream_recon.graph.registry import Plugin, Registry
from stream_recon.graph.runner import ProgressHandler
from stream_recon.model.errors import DataError, PipelineError, StreamReconError
from stream_recon.model.messages import Scan
from stream_recon.model.privacy import Redactor
from stream_recon.model.records import Counters
from stream_recon.model.sampling import Sampling
from stream_recon.numerics.patterns import Pattern
from stream_recon.report import defaults
from stream_recon.report.entries import Entry, make_entries
from stream_recon.report.files import report_files
from stream_recon.report.judging import Judge
from stream_recon.report.lines import numbered, samplings_of
from stream_recon.report.results import Comparison, Result, Trial
from stream_recon.report.running import run_once
from stream_recon.report.undersampling import undersampled
from stream_recon.simulation.protocol import Protocol

logger = getLogger("stream_recon")

Samplings = Mapping[Counters, Sampling]
OnResult = Callable[[str, Result], None]

_NUMBER_LINES = "buffer.number_lines"


def compare(
    source: Source,
    pipelines: str | Path | Sequence[str | Path],
    output: str | Path | None = None,
    *,
    acceleration: int | Iterable[int] | None = None,
    settings: Mapping[str, Any] | None = None,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    plugins: Iterable[Plugin] = (),
    replicas: int = defaults.REPLICAS,
    seed: int = 0,
    reference_pipeline: str | Path = defaults.REFERENCE_PIPELINE,
    noise_file: str | Path | None = None,
    overwrite: bool = False,
    on_result: OnResult = lambda *_: None,
    on_progress: ProgressHandler = lambda *_: None,
    **options: Any,
) -> Comparison:
    """Run the pipelines on one scan. With `output`, write that page, and a .json and a .csv file beside it.

    A fully sampled scan is undersampled at each `acceleration`; an accelerated one is taken as it is.
    `settings` are like {"calibrate.weight": 0.01} and `sweep` like {"grappa:calibrate.weight": [0.01, "auto"]}.
    `options` are the fields of `Pattern` and the options of `open_scan`. `replicas=0` makes no g-factor maps.
    A pipeline that fails raises nothing: see `failures`. `on_result(sampling, result)` is told of each as it ends,
    and `on_progress(what, done, total)` of the work in between.
    """
    pipelines, plugins = [pipelines] if isinstance(pipelines, str | Path) else list(pipelines), list(plugins)
    asked = {name: options.pop(name) for name in Pattern.model_fields if name in options}
    has_reference_file = options.get("reference") is not None
    protocols = _protocols(acceleration, {**({"reference_lines": 0} if has_reference_file else {}), **asked}, seed)
    if not isinstance(replicas, int) or replicas < 0:
        raise PipelineError(f"replicas must be a whole number, or 0 for no g-factor maps, not {replicas}")
    registry, settings = Registry(plugins), dict(settings or {})
    for problem in registry.problems:
        logger.warning("%s", problem)
    if number_lines := settings.get(_NUMBER_LINES) is True:
        del settings[_NUMBER_LINES]
    entries, reference = make_entries(pipelines, reference_pipeline, settings, sweep or {}, registry)
    data_files = _paths(source, noise_file, options.get("reference"), options.get("header_file"))
    inputs = [*files_of(*data_files), *_paths(*pipelines, reference_pipeline, *plugins)]

    with report_files(None if output is None else Path(output), inputs, overwrite) as write:
        opened = open_scan(source, **options)
        redactor, salvage = Redactor(opened.header, data_files), Salvage(opened)
        noise = noise_store(noise_file, opened)
        # In memory, so that a pipe can be read once and no time includes the reading.
        scan = Scan(opened.header, list(salvage.scan.messages))
        scan = numbered(scan) if number_lines else scan
        notes = list(opened.notes)
        samplings = _survey(scan, reference, acceleration is not None or bool(asked), notes, salvage)
        judge = Judge(noise, replicas, seed, redactor, list(samplings), on_progress)
        if samplings and all(sampling.kind == "full" for sampling in samplings.values()):
            for protocol in protocols:
                for shape in {sampling.mask.shape for sampling in samplings.values()}:
                    protocol.frame_lines(shape, 0)  # refuses a pattern that does not fit, before any work
            notes += _make_reference(judge, scan, reference)
            trials = []
            for protocol in protocols:
                fewer = undersampled(scan, samplings, protocol, has_reference_file)
                trial = _blank_trial(protocol, _kept(protocol, samplings))
                trials.append(_run(trial, fewer, entries, judge, on_result))
        else:
            trials = [_run(_blank_trial(None, samplings), scan, entries, judge, on_result)]
        name = data_files[0].name if isinstance(source, str | PathLike) else "a scan in memory"
        cut = redactor.text(str(salvage.cut)) if salvage.cut else None
        comparison = Comparison(
            redactor.text("standard input" if name == "-" else name),
            trials,
            judge.base,
            judge.base_label,
            judge.full is not None,
            replicas,
            redactor.texts(notes),
            cut,
        )
        write(comparison)
    return comparison


def _paths(*items: object) -> list[Path]:
    return [Path(item) for item in items if isinstance(item, str | PathLike)]


def _protocols(acceleration: int | Iterable[int] | None, pattern: Mapping[str, Any], seed: int) -> list[Protocol]:
    chosen = defaults.ACCELERATION if acceleration is None else acceleration
    try:
        steps = chosen if isinstance(chosen, Iterable) else [chosen]
        protocols = {Protocol(acceleration=step, seed=seed, **pattern) for step in steps}
    except ValidationError as error:
        problem = error.errors()[0]
        raise DataError(": ".join(["cannot undersample so", *map(str, problem["loc"]), problem["msg"]])) from error
    if not protocols:
        raise DataError("give at least one acceleration")
    return sorted(protocols, key=lambda protocol: protocol.acceleration)


def _survey(scan: Scan, reference: Entry, to_undersample: bool, notes: list[str], salvage: Salvage) -> Samplings:
    try:
        samplings = samplings_of(scan, reference.plan)
    except DataError as error:
        if to_undersample:
            raise
        # A plugin may know what to do with it.
        notes.append(f"the sampling is unknown, so the scan is taken as it is: {error}")
        return {}
    if not samplings:
        raise DataError("; ".join(map(str, filter(None, [salvage.cut, "the scan holds no complete frame"]))))
    for counters, sampling in samplings.items():
        if to_undersample and sampling.kind != "full":
            raise DataError(
                f"only a fully sampled scan can be undersampled, and {counters} is {sampling}. "
                "Leave out the acceleration and the pattern to compare on the scan as it is"
            )
    return samplings


def _make_reference(judge: Judge, scan: Scan, reference: Entry) -> list[str]:
    try:
        outcome = run_once(reference.plan, scan, judge.noise, judge.frames)
    except StreamReconError as error:
        raise DataError(f"the pipeline {reference.name} cannot make the reference image: {error}") from error
    judge.full, judge.base, judge.base_label = scan, outcome.stack, reference.name
    return [f"the reference: {warning}" for warning in outcome.warnings]


def _kept(protocol: Protocol, full: Samplings) -> Samplings:
    masks = {shape: protocol.mask(shape) for shape in {sampling.mask.shape for sampling in full.values()}}
    return {key: replace(item, mask=item.mask & masks[item.mask.shape]) for key, item in full.items()}


def _blank_trial(protocol: Protocol | None, samplings: Samplings) -> Trial:
    due = [sampling.mask[sampling.region] for sampling in samplings.values()]
    effective = measure(np.concatenate(due), method="effective-acceleration") if due else None
    if protocol is None:
        return Trial("as acquired", None, effective, samplings, ())
    return Trial(
        str(protocol.lattice), protocol.model_dump(include=set(Pattern.model_fields)), effective, samplings, ()
    )


def _run(trial: Trial, scan: Scan, entries: Sequence[Entry], judge: Judge, on_result: OnResult) -> Trial:
    results: list[Result] = []
    for entry in entries:
        judge.on_progress("pipelines", len(results), len(entries))
        results.append(judge.result(entry, scan))
        on_result(trial.name, results[-1])
    return replace(trial, results=results)
