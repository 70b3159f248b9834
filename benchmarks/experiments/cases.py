"""The undersampled scans on which the defaults are judged."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import stream_recon as sr
from experiments.common import brain, lattice_mask, peer_errors, phantom, with_noise
from stream_recon import Array
from stream_recon.numerics import fft, ifft

# The check for aliasing changes no pixel.
UNCHECKED = {"reconstruct.check_aliasing": False}


@dataclass(frozen=True)
class Case:
    """Fully sampled (coil, ky, kx), of which the lines in `mask` are kept. Errors are against the full data."""

    name: str
    full: Array
    mask: Array

    @classmethod
    def uniform(cls, name: str, full: Array, acceleration: int, acs: int) -> "Case":
        return cls(f"{name} R{acceleration} acs{acs}", full, lattice_mask(full.shape[1:2], [acceleration], acs))

    def image(self, pipeline: str, settings: Mapping[str, Any] | None = None) -> sr.Image:
        return sr.reconstruct(self.full, pipeline, mask=self.mask, settings=settings)[0]

    def score(self, pixels: Array, metric: str = "nrmse") -> float:
        return sr.measure(pixels, sr.combine(self.full), metric)

    def error(self, pipeline: str, settings: Mapping[str, Any] | None = None) -> float:
        return self.score(self.image(pipeline, {**UNCHECKED, **(settings or {})}).pixels)


def peer_cases() -> Iterator[Case]:
    """Those of the peers' recorded errors, under the same names."""
    for case in peer_errors():
        name, acceleration, acs = re.fullmatch(r"(\w+) R(\d+) acs(\d+)", case).groups()
        yield Case.uniform(name, brain(name), int(acceleration), int(acs))


def folded(kspace: Array, share: float) -> Array:
    """The same object in `share` of the field of view along y, so that its ends wrap round."""
    images = ifft(kspace, axes=(1,))
    lines = round(share * images.shape[1])
    wrapped = 0 * images[:, :lines]
    for row in range(images.shape[1]):
        wrapped[:, (row - images.shape[1] // 2 + lines // 2) % lines] += images[:, row]
    return fft(wrapped, axes=(1,))


def other_cases() -> Iterator[Case]:
    """Noise-free to very noisy, 4 to 32 coils, another phase-encode direction, and heads that wrap round."""
    eight, sixteen = brain("brain_8ch_espirit"), brain("brain_16ch_pulseq")
    yield Case.uniform("noise-free phantom, 8 coils", phantom(128, 128, 8), 3, 24)
    yield Case.uniform("phantom, 1% noise, 32 coils", with_noise(phantom(112, 96, 32, "asymmetric"), 0.01), 5, 20)
    yield Case.uniform("ball, 32 coils", brain("phantom_32ch_pulseq"), 4, 16)
    yield Case.uniform("4 coils of the 16-coil brain", sixteen[::4], 3, 20)
    yield Case.uniform("8-coil brain, 1% more noise", with_noise(eight, 0.01), 3, 24)
    yield Case.uniform("16-coil brain, 4% more noise", with_noise(sixteen, 0.04), 4, 24)
    yield Case.uniform("16-coil brain, turned", sixteen.swapaxes(1, 2), 5, 16)
    yield Case.uniform("8-coil brain, folded", folded(eight, 0.7), 2, 24)
    yield Case.uniform("16-coil brain, folded", folded(sixteen, 0.7), 3, 24)
