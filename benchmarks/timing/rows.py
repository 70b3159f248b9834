"""The rows of the benchmark. Each yields lines of the table."""

import importlib.util
import math
import shutil
import statistics
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

import stream_recon as sr
from stream_recon.formats.header_reader import parse_header
from stream_recon.stages.memory.footprint import PROCESS_BYTES, Footprint, Holding
from timing import floor, peers, workloads
from timing.bench import CHAIN, Bench, Line, Result, checked, figure, target
from timing.processes import timed_command

# The largest NRMSE that passes. Zero filling gives 0.24, 0.088 and 0.10.
# Gadgetron's chain compresses the coils and filters k-space, so it is further off than `grappa`.
_CHAIN_ERRORS = {"series": 0.225, "slices": 0.055, "volume": 0.07}
_GRAPPA_ERRORS = {"series": 0.11, "slices": 0.04, "volume": 0.03}
_MEAN_OF_SERIES_ERROR = 0.11
_REALTIME_ERROR = 0.08
_PEER_ERROR = 0.07
_FROM_GADGETRON = 0.005

_REALTIME_FRAMES = 120
_REALTIME_RATE = 40
_NAN = math.nan


def _ours(bench: Bench, name: str) -> Result:
    return bench.unpaced(name, "grappa", _GRAPPA_ERRORS[name])


def _gadgetron(bench: Bench, name: str) -> Result | None:
    return bench.gadgetron and bench.unpaced(name, CHAIN, _CHAIN_ERRORS[name], bench.gadgetron)


def _against_gadgetron(bench: Bench, name: str, ours: Result, least: float) -> Iterator[Line]:
    if theirs := _gadgetron(bench, name):
        yield figure("Gadgetron's chain", theirs)
    yield target("speed against Gadgetron", theirs.seconds / ours.seconds if theirs else _NAN, "x", least=least)


def chain(name: str, bench: Bench) -> Iterator[Line]:
    ours = bench.unpaced(name, CHAIN, _CHAIN_ERRORS[name])
    if name == "series":
        # One frame is so noisy that its error hardly tells aliasing from none.
        mean = np.mean([image.pixels for image in ours.images], axis=0)
        checked(sr.measure(mean, bench.workload(name).truths[0]), _MEAN_OF_SERIES_ERROR, "the mean of the frames")
    yield figure(CHAIN, ours)
    yield from _against_gadgetron(bench, name, ours, 3)
    theirs = _gadgetron(bench, name)
    yield target("Gadgetron's memory over ours", theirs.peak_mib / ours.peak_mib if theirs else _NAN, "x", least=3)
    if theirs:
        apart = max(sr.measure(a.pixels, b.pixels) for a, b in zip(ours.images, theirs.images, strict=True))
        yield figure("difference from Gadgetron's images", f"{checked(apart, _FROM_GADGETRON, name):.1e}")


def native_slices(bench: Bench) -> Iterator[Line]:
    ours, workload = _ours(bench, "slices"), bench.workload("slices")
    yield figure("grappa, all 32 coils", ours)
    reading, arithmetic, weighted = (
        statistics.median(part(workload) for _ in range(bench.repeats))
        for part in (floor.reading_seconds, floor.arithmetic_seconds, partial(floor.arithmetic_seconds, weighted=True))
    )
    yield figure("floor", f"{reading + arithmetic:.2f} s: {reading:.2f} reading, {arithmetic:.2f} arithmetic")
    yield target("time over the floor", ours.seconds / (reading + arithmetic), "x", most=2)
    yield figure("over the floor of a weighted fit", f"{ours.seconds / (reading + weighted):.2f}x")
    yield from _against_gadgetron(bench, "slices", ours, 2)


def volume(bench: Bench) -> Iterator[Line]:
    ours, workload = _ours(bench, "volume"), bench.workload("volume")
    yield figure("grappa", ours)
    # Without the readout oversampling, which would double the allowance.
    kspace_mib = workload.truths[0].size * workload.lines["data"].shape[1] * 8 / (1 << 20)
    yield target("peak memory", ours.peak_mib, " MiB", most=2 * kspace_mib + 200)
    yield from _against_gadgetron(bench, "volume", ours, 5)


def _latencies_ms(result: Result, skip: int = 0) -> list[float]:
    return [1000 * late for reply in result.replies for frame, late in reply.latencies.items() if frame >= skip]


def latency(bench: Bench) -> Iterator[Line]:
    result = bench.measure(bench.workload("slices"), "grappa", _GRAPPA_ERRORS["slices"], pace=0.003)
    median, high = np.percentile(_latencies_ms(result), [50, 99])
    yield figure("slices through grappa, a readout every 3 ms", result)
    yield target("last readout to image, median", median, " ms", most=50)
    yield target("99th percentile", high, " ms", most=100)


def realtime(bench: Bench) -> Iterator[Line]:
    workload, skip = workloads.realtime(_REALTIME_FRAMES), workloads.REALTIME_CYCLE
    measure = partial(bench.measure, workload, bench.realtime_pipeline, _REALTIME_ERROR, skip=skip)
    flat_out = measure()
    yield figure(f"{workload.frames} frames through {bench.realtime_pipeline}, unpaced", flat_out)
    yield target("frames a second", workload.frames / flat_out.seconds, "", least=_REALTIME_RATE)
    paced = measure(pace=1 / _REALTIME_RATE / workload.lines_in_frame)
    median, high = np.percentile(_latencies_ms(paced, skip), [50, 99])
    yield figure(f"at {_REALTIME_RATE} frames a second", paced)
    yield target(f"last readout to image after {skip} frames, median", median, " ms", most=15)
    yield figure("99th percentile; worst of all frames", f"{high:.1f} ms; {max(_latencies_ms(paced)):.0f} ms")


def receive(bench: Bench) -> Iterator[Line]:
    workload = bench.workload("series").repeated(4)
    result = bench.measure(workload, "[noise]", None)
    yield figure(f"{workload.nbytes / 1e6:.0f} MB through the noise stage alone", result)
    yield target("receiving and prewhitening", workload.nbytes / 1e6 / result.seconds, " MB/s", least=500)


def scaling(bench: Bench) -> Iterator[Line]:
    short, workload = _ours(bench, "series"), bench.workload("series").repeated(10)
    long = bench.measure(workload, "grappa", _GRAPPA_ERRORS["series"])
    yield figure("series through grappa", short)
    yield figure("ten times as many frames", long)
    yield target("time", long.seconds / short.seconds, "x", most=11)
    yield target("peak memory", long.peak_mib / short.peak_mib, "x", most=1.1)


def offline(bench: Bench) -> Iterator[Line]:
    for name in ("slices", "volume"):
        with tempfile.TemporaryDirectory() as folder:
            output = Path(folder, "images.h5")
            line = "run", workloads.scan_file(name, bench.folder), "-o", output, "-p", "grappa", "--overwrite"
            runs = [timed_command(*line) for _ in range(bench.repeats)]
            error = checked(bench.workload(name).worst_error(sr.read_images(output)), _GRAPPA_ERRORS[name], name)
        seconds, peak = statistics.median(run[0] for run in runs), max(run[1].peak_mib for run in runs)
        yield figure(f"`run -p grappa` on {name}, start to exit", f"{seconds:.2f} s, {peak:.0f} MiB, error {error:.3f}")


def estimates(bench: Bench) -> Iterator[Line]:
    for name in _GRAPPA_ERRORS:
        encoding = (header := parse_header(bench.workload(name).xml.encode())).encoding(0)
        for pipeline, errors in (("grappa", _GRAPPA_ERRORS), (CHAIN, _CHAIN_ERRORS)):
            footprint = Footprint.by_header(Holding.of(sr.plan_pipeline(pipeline)), encoding, header.coils)
            estimate = (PROCESS_BYTES + footprint.nbytes) / (1 << 20)
            peak = bench.unpaced(name, pipeline, errors[name]).peak_mib
            yield figure(f"{name} through {pipeline}", f"{estimate:.0f} MiB estimated, {estimate / peak:.2f}x the peak")


def help_(bench: Bench) -> Iterator[Line]:
    seconds = statistics.median(timed_command("--help")[0] for _ in range(bench.repeats))
    yield target("`stream-recon --help`", seconds, " s", most=0.3)


def other_programs(bench: Bench) -> Iterator[Line]:
    workload, frame = bench.workload("slices"), peers.first_frame(workloads.scan_file("slices", bench.folder))
    ours = _ours(bench, "slices").seconds / workload.frames
    yield figure("grappa, a slice", f"{ours:.3f} s")
    for name, installed, reconstruct in (
        ("pygrappa mdgrappa", importlib.util.find_spec("pygrappa"), peers.pygrappa),
        ("BART ecalib and pics", shutil.which("bart"), peers.bart),
    ):
        if not installed:
            yield figure(name, "not installed")
            continue
        seconds, image = reconstruct(frame)
        error = checked(sr.measure(image, workload.truths[0]), _PEER_ERROR, name)
        yield figure(f"{name}, one slice once", f"{seconds:.1f} s, {seconds / ours:.0f}x our time, error {error:.3f}")


ROWS: dict[str, Callable[[Bench], Iterator[Line]]] = {
    "series": partial(chain, "series"),
    "slices": partial(chain, "slices"),
    "native-slices": native_slices,
    "volume": volume,
    "latency": latency,
    "realtime": realtime,
    "receive": receive,
    "scaling": scaling,
    "offline": offline,
    "estimates": estimates,
    "help": help_,
    "peers": other_programs,
}
