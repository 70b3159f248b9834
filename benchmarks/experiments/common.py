"""Data, sampling, scoring and reporting that the experiments share."""

import json
import os
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np

import stream_recon as sr
from stream_recon import Array
from stream_recon.formats.png import save_sheet, to_grey, white_level
from stream_recon.numerics import fft

ROOT = Path(__file__).parents[2]
SHARED = Path(os.environ.get("STREAM_RECON_SHARED") or ROOT.parent / "shared")
BRAINS = ("brain_8ch_espirit", "brain_16ch_pulseq")

_T = TypeVar("_T")


def brain(name: str) -> Array:
    """Fully sampled (coil, ky, kx)."""
    return np.load(SHARED / "data" / f"{name}.npz")["kspace"]


def peer_errors() -> dict[str, dict[str, float | None]]:
    return json.loads((SHARED / "data/peer_errors.json").read_text())


def phantom(lines: int, samples: int, coils: int, name: str = "shepp-logan") -> Array:
    """Noise-free, fully sampled (coil, ky, kx) from loop coils."""
    simulation = sr.simulate(phantom=name, matrix=samples, lines=lines, coils=coils)
    return fft(simulation.coil_images(sr.Counters()))[:, 0]


def with_noise(kspace: Array, level: float, seed: int = 0) -> Array:
    """White noise whose deviation per real component is `level` times the image's 99th percentile."""
    noise = np.random.default_rng(seed).standard_normal((*kspace.shape, 2), np.float32).view(np.complex64)[..., 0]
    return kspace + np.float32(level * np.percentile(sr.combine(kspace), 99)) * noise


def as_plane(kspace: Array) -> Array:
    """(coil, kz, ky, 1): both axes count as phase-encoded, like a plane of a volume."""
    return kspace[..., np.newaxis]


def lattice_mask(shape: Sequence[int], steps: Sequence[int], acs: int) -> Array:
    """Every `steps`-th line through the centre, and a central block of `acs` lines along each axis."""
    offsets = np.meshgrid(*(np.arange(size) - size // 2 for size in shape), indexing="ij")
    on_lattice = np.all([offset % step == 0 for offset, step in zip(offsets, steps, strict=True)], axis=0)
    return on_lattice | np.all([(-(acs // 2) <= offset) & (offset < acs - acs // 2) for offset in offsets], axis=0)


def timed(work: Callable[[], _T], repeats: int = 3) -> tuple[_T, float]:
    """The result, and the shortest time of several runs."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - began)
    return result, min(times)


def print_table(title: str, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n### {title}\n\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
    for row in rows:
        print("|", " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row), "|", flush=True)


def save_picture(name: str, reference: Array, images: Mapping[str, Array], gain: int = 5) -> None:
    """docs/pictures/NAME.png: the images on the reference's grey scale, above their amplified differences."""
    reference = np.abs(reference).squeeze()
    planes = [reference, *(np.abs(image).squeeze() for image in images.values())]
    zoom = np.ones((max(round(200 / reference.shape[1]), 1),) * 2, np.uint8)
    tiles = [
        np.kron(to_grey(plane, white_level([reference])), zoom)
        for plane in [*planes, *(gain * np.abs(plane - reference) for plane in planes)]
    ]
    captions = ["reference", *images, "", *[f"difference x {gain}"] * len(images)]
    save_sheet(ROOT / "docs/pictures" / f"{name}.png", tiles, captions, columns=len(planes))
