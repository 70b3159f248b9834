"""The figures of docs/quality.md: g-factors by both routes, and how well the aliasing check works and what it costs.

Arguments: any of maps, check and cost (by default all), then pipelines for the check, and a .png for its images.
"""

import logging
import sys
import time
import timeit
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from experiments.cases import other_cases, peer_cases
from experiments.common import brain, lattice_mask, phantom, with_noise
from PIL import Image as Picture

import stream_recon as sr
from stream_recon import Array
from stream_recon.formats.png import save_sheet, to_grey, white_level
from stream_recon.model.feedback import taking_notes
from stream_recon.numerics import fft, ifft, kspace_from_array, resize, single_threaded_blas
from stream_recon.stages.chosen_values import pinned
from stream_recon.stages.reconstruct import check_filled, run_reconstructor

GOOD, BAD = 0.08, 0.12
REPLICAS = 100


class Broken(sr.Reconstructor):
    """Fills the missing lines with noise, `level` times as strong as the acquired samples."""

    name = "broken"
    level: float = 0.0

    def reconstruct(self, kspace: sr.KSpace, calibration: Any) -> Array:
        noise = np.random.default_rng(0).standard_normal(kspace.data.shape) * self.level * kspace.data.std()
        return kspace.data + noise * kspace.sampling.missing[..., np.newaxis]


@dataclass(frozen=True)
class Trial:
    """The error of one that is `noisy` is mostly noise, so it counts only for false alarms."""

    name: str
    full: Array
    mask: Array
    reference: Array | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    noisy: bool = False


def brain_trials(name: str, full: Array) -> Iterator[Trial]:
    lines = full.shape[1]

    def trial(what: str, step: int, acs: int, data: Array = full, **more: Any) -> Trial:
        return Trial(f"{name}, {what} R{step} acs{acs}", data, lattice_mask((lines,), [step], acs), **more)

    def moved(share: float) -> Array:
        return resize(fft(np.roll(ifft(full, (1,)), round(share * lines), 1), (1,)), (24, full.shape[2]))

    yield from (trial("too fast", 6, 14), trial("too fast", 8, 24), trial("small reference", 4, 10))
    yield from (trial("separate", step, 0, reference=moved(0)) for step in (2, 3, 4))
    yield from (trial(f"reference moved {share:.0%}", 3, 0, reference=moved(share)) for share in (0.02, 0.05, 0.1))
    yield trial("reference from elsewhere", 2, 0, reference=moved(0)[:, :, ::-1])
    for level in (0.0, 1.0):
        settings = {"reconstruct.method": "broken", "reconstruct.level": level}
        yield trial("garbage" if level else "zero-filled", 3, 16, settings=settings)
    for step, level in ((2, 0.1), (3, 0.05)):
        yield trial(f"{level:.0%} more noise", step, 24, with_noise(full, level), noisy=True)
    yield trial("noise alone", 2, 24, with_noise(full, 0.1) - full, noisy=True)
    for pattern, step in (("variable-density", 3), ("random", 6)):
        yield Trial(f"{name}, {pattern} R{step}", full, sr.Pattern(pattern=pattern, acceleration=step).mask((1, lines)))


def trials() -> Iterator[Trial]:
    for case in (*peer_cases(), *other_cases()):
        yield Trial(case.name, case.full, case.mask, noisy="4% more noise" in case.name)
    yield from brain_trials("8 coils", brain("brain_8ch_espirit"))
    yield from brain_trials("16 coils", brain("brain_16ch_pulseq"))


def check(pipeline: str, picture: str | None) -> None:
    rows, tiles, captions = [], [], []
    for trial in trials():
        options = {"mask": trial.mask, "reference": trial.reference, "settings": trial.settings, "plugins": [Broken]}
        try:
            [image] = sr.reconstruct(trial.full, pipeline, **options)
        except sr.StreamReconError:
            print(f"{trial.name:50} refused")
            continue
        error, figure = sr.measure(image.pixels, sr.combine(trial.full)), image.meta["HeldOutError"]
        warned = any("HeldOutError" in warning for warning in image.meta.get("Warnings", ()))
        print(f"{trial.name:50} NRMSE {error:.3f}  held out {figure:.3f}  {'warned' if warned else ''}")
        rows.append((error, figure, warned, trial.noisy))
        tiles.append(np.array(Picture.fromarray(to_grey(image.pixels, white_level([image.pixels]))).resize((200, 200))))
        captions.append(f"{error:.3f} {figure:.3f} {'warned' if warned else ''}")
    error, figure, warned, noisy = map(np.array, zip(*rows, strict=True))
    bad, good = (error > BAD) & ~noisy, (error < GOOD) & ~noisy
    ranks = [values[~noisy].argsort().argsort() for values in (error, figure)]
    print(f"{pipeline}: rank correlation {np.corrcoef(*ranks)[0, 1]:.2f} over {(~noisy).sum()} scans; warned of")
    for name, group in (("bad", bad), ("doubtful", ~bad & ~good & ~noisy), ("good", good), ("noisy", noisy)):
        print(f"  {(warned & group).sum()} of {group.sum()} {name}")
    if picture:
        order = np.argsort(figure)
        save_sheet(Path(picture), [tiles[n] for n in order], [captions[n] for n in order])


def maps() -> None:
    small = {"matrix": 64, "reference_lines": 16}
    volume = {"matrix": 32, "partitions": 24, "acceleration_z": 2, "caipi_shift": 1, "reference_lines": 12}
    scans = {
        "R = 3, embedded reference": (sr.simulate(acceleration=3, **small).scan, {}),
        "R = 3, separate reference, not whitened, snr-optimal": (
            sr.simulate(acceleration=3, reference="separate", **small).scan,
            {"noise.whiten": False, "combine.method": "snr-optimal"},
        ),
        "3D, R = 2 x 2 with CAIPI shift": (sr.simulate(acceleration=2, **volume).scan, {}),
        "16-coil brain, R = 4, no noise scan": (
            lambda: brain("brain_16ch_pulseq") * lattice_mask((128,), [4], 24).reshape(-1, 1),
            {},
        ),
    }
    for name, (scan, settings) in scans.items():
        image, analytic, _ = sr.reconstruct(scan(), "grappa-maps", settings=settings)
        measured = sr.noise_maps(scan(), "grappa", replicas=REPLICAS, settings=settings)[0]
        inside = image.data > 0.2 * white_level([image.data])
        ratio = measured.data[inside] / analytic.data[inside]
        print(
            f"{name:55} mean g {analytic.data[inside].mean():.3f}, by replicas {measured.data[inside].mean():.3f}; "
            f"RMS difference {np.sqrt(np.mean((ratio - 1) ** 2)):.1%}"
        )


def cpu_seconds(function: Callable[..., Any], *arguments: Any, **options: Any) -> float:
    return min(timeit.repeat(partial(function, *arguments, **options), timer=time.process_time, repeat=3, number=1))


@single_threaded_blas()
def cost() -> None:
    large, head = with_noise(phantom(256, 256, 32), 0.005), brain("brain_8ch_espirit")
    random = sr.Pattern(pattern="random", acceleration=3).mask((1, head.shape[1]))
    for pipeline, name, full, mask in (
        ("grappa", "256 x 256 x 32, R = 4", large, lattice_mask((256,), [4], 24)),
        ("grappa", "8-coil brain, random", head, random),
        *((other, "8-coil brain, R = 4", head, lattice_mask((180,), [4], 24)) for other in ("pruno", "sparse-pruno")),
    ):
        stages = {planned.name: planned.stage for planned in sr.plan_pipeline(pipeline).stages}
        method, frame = stages["reconstruct"].method, kspace_from_array(full, mask)
        with taking_notes():
            frame = replace(frame, calibration=sr.calibrate(frame, stages["calibrate"].method))
        with taking_notes() as notes:
            filling = cpu_seconds(run_reconstructor, method, frame)
            filled = run_reconstructor(method, frame)
        checking = cpu_seconds(check_filled, pinned(method, notes.values), frame, filled)
        whole = cpu_seconds(sr.reconstruct, full, pipeline, mask=mask, settings={"reconstruct.check_aliasing": False})
        print(
            f"{pipeline}, {name}: the check takes {1e3 * checking:.1f} ms of CPU, "
            f"{checking / filling:.1%} of the filling and {checking / whole:.1%} of the pipeline"
        )


def main(arguments: list[str]) -> None:
    logging.getLogger("stream_recon").setLevel(logging.ERROR)
    parts = {"maps", "check", "cost"}
    picture = next((word for word in arguments if word.endswith(".png")), None)
    pipelines = [word for word in arguments if word not in {*parts, picture}] or ["grappa", "sparse-pruno"]
    wanted = parts.intersection(arguments) or parts
    if "maps" in wanted:
        maps()
    for pipeline in pipelines if "check" in wanted else ():
        check(pipeline, picture)
    if "cost" in wanted:
        cost()


if __name__ == "__main__":
    main(sys.argv[1:])
