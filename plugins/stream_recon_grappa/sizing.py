"""Choosing a kernel size, and checking that the reference is large enough for it."""

import math

from stream_recon import DataError, Lattice, Reference, warn
from stream_recon_grappa.fit import fit_positions
from stream_recon_grappa.kernel import Stencil

KernelSize = tuple[int, ...]

READOUT_WIDTHS = (7, 5, 3)
MAX_AUTO_UNKNOWNS = 400
_WANTED_FITS_PER_UNKNOWN = 4
_RIVAL_FITS_PER_UNKNOWN = 1.5
_NEGLIGIBLE_NOISE = 1e-4
# A taller kernel meets fewer of the reference's lines, and leaving out single equations does not show that cost.
_MIN_SHARE_OF_FITS = 0.65
# Positions that the kernel must take along an accelerated axis. With one, it learns a single line by heart.
_MIN_POSITIONS = 2
# A misfit with this many times the energy of the noise is signal that the kernel cannot predict.
SIGNAL_OVER_NOISE = 30
DOUBTFUL_RESIDUAL = 0.35


def check_coils(coils: int, acceleration: int, beyond_coils: bool) -> None:
    if acceleration <= coils:
        return
    problem = f"{coils} coils cannot undo an acceleration of {acceleration}"
    if not beyond_coils:
        raise DataError(f"{problem}; the calibrator's 'beyond_coils' goes on all the same")
    warn(f"{problem}, so aliasing will remain")


def warn_of_wide_gaps(residual: float, lattice: Lattice) -> None:
    warn(
        f"the kernel misses the reference by {residual:.0%}, far more than noise explains, so aliasing may remain: "
        f"the gaps at {lattice} are wide for these coils, or the penalty is too high; sparse-pruno may do better"
    )


def full_size(size: KernelSize, lattice: Lattice, shape: tuple[int, ...]) -> KernelSize:
    """(kz, ky, kx) from that or from (ky, kx), with one point along any axis that the data do not have."""
    size = size if len(size) == 3 else (size[0] if lattice.rz > 1 else 1, *size)
    return tuple(
        points if length > 1 or step > 1 else 1
        for points, length, step in zip(size, shape, _steps(lattice), strict=True)
    )


def _steps(lattice: Lattice) -> tuple[int, int, int]:
    return lattice.rz, lattice.ry, 1


def _candidates(lattice: Lattice, shape: tuple[int, ...]) -> list[KernelSize]:
    sizes = [
        full_size((2 if lattice.rz > 1 else 3, 2 if lattice.ry > 1 else 3, width), lattice, shape)
        for width in READOUT_WIDTHS
    ]
    if lattice.ry > 1 and lattice.rz > 1 and shape[-1] == 1:
        sizes.insert(0, full_size((3, 3, 3), lattice, shape))
    thin = full_size((2 if lattice.rz > 1 else 1, 2 if lattice.ry > 1 else 1, 3), lattice, shape)
    return [*sizes, thin]


def choose_size(reference: Reference, lattice: Lattice) -> KernelSize:
    """The largest kernel that the reference determines well; failing that the smallest, if it determines it at all."""
    for size in _candidates(lattice, reference.data.shape[1:]):
        if _affordable(reference, lattice, size, _WANTED_FITS_PER_UNKNOWN):
            return size
    if not _determined(reference, lattice, size, 1):
        raise DataError(_too_small(reference, lattice, size, _MIN_POSITIONS))
    return size


def rival_sizes(
    reference: Reference, lattice: Lattice, first: KernelSize, noise_share: float, regularised: bool
) -> list[KernelSize]:
    """The sizes whose risk is worth comparing with that of the `first`, which is from `choose_size`.

    A regularised kernel with a readout axis gains only a few percent from another size, unless there is no noise.
    """
    shape = reference.data.shape[1:]

    def fits(size: KernelSize) -> int:
        return math.prod(fit_positions(Stencil.on(lattice, size), shape))

    def sizes(*wanted: tuple[int, int, int]) -> list[KernelSize]:
        """From the points along an accelerated axis, along any other phase-encoded one, and along the readout."""
        return [
            full_size((*(across if step > 1 else along for step in _steps(lattice)[:2]), width), lattice, shape)
            for across, along, width in wanted
        ]

    if shape[-1] == 1:
        rivals = sizes((2, 3, 1), (2, 5, 1), (2, 7, 1), *([(3, 3, 1), (4, 3, 1)] * (min(lattice.rz, lattice.ry) > 1)))
    else:
        rivals = [] if regularised else sizes((2, 3, 5), (2, 3, 3), (3, 3, 5))
        if noise_share < _NEGLIGIBLE_NOISE:
            rivals += [size for size in sizes((4, 3, 5), (3, 3, 5)) if fits(size) >= _MIN_SHARE_OF_FITS * fits(first)]
    others = (size for size in dict.fromkeys(rivals) if size != first)
    return [size for size in others if _affordable(reference, lattice, size, _RIVAL_FITS_PER_UNKNOWN)]


def _affordable(reference: Reference, lattice: Lattice, size: KernelSize, fits_per_unknown: float) -> bool:
    small = Stencil.on(lattice, size).unknowns(len(reference.data)) <= MAX_AUTO_UNKNOWNS
    return small and _determined(reference, lattice, size, fits_per_unknown)


def _determined(reference: Reference, lattice: Lattice, size: KernelSize, fits_per_unknown: float) -> bool:
    stencil = Stencil.on(lattice, size)
    positions = fit_positions(stencil, reference.data.shape[1:])
    varied = all(n >= _MIN_POSITIONS for n, step in zip(positions, _steps(lattice), strict=True) if step > 1)
    return varied and math.prod(positions) >= fits_per_unknown * stencil.unknowns(len(reference.data))


def check_size(reference: Reference, lattice: Lattice, size: KernelSize, regularised: bool) -> None:
    stencil = Stencil.on(lattice, size)
    fits = math.prod(fit_positions(stencil, reference.data.shape[1:]))
    unknowns = stencil.unknowns(len(reference.data))
    if not fits or (fits < unknowns and not regularised):
        raise DataError(_too_small(reference, lattice, size, 1) + ", or a smaller kernel")
    if fits < unknowns:
        warn(f"the kernel has {unknowns} unknowns but only {fits} fits, so some aliasing may remain")


def _too_small(reference: Reference, lattice: Lattice, size: KernelSize, min_positions: int) -> str:
    stencil = Stencil.on(lattice, size)
    coils, nz, _, nx = reference.data.shape
    span_z, span_y, width = stencil.span
    if nx < width:
        return f"the reference has {nx} samples along the readout, but the kernel needs {width}"
    flat = nz == 1 and lattice.rz == 1
    positions = min_positions
    while (nx - width + 1) * positions ** (1 if flat else 2) < stencil.unknowns(coils):
        positions += 1
    lines = f"{span_y + positions - 1}" + ("" if flat else f" x {span_z + positions - 1}")
    kernel = " x ".join(map(str, size[1:] if flat else size))
    return f"{reference} are too few for a {kernel} kernel at {lattice} with {coils} coils; {lines} lines would do"
