"""Choosing a window, and checking that the reference is large enough for it."""

import math

from stream_recon import DataError, Training

Window = tuple[int, int]

_USUAL_SIDE = 5
_SMALLEST_SIDE = 3
_MAX_UNKNOWNS = 4096
# The k-space width of typical sensitivities. A window's signal has (side + _BANDWIDTH - 1)^2 dimensions, and the
# reference should supply as many windows as that, or signal is taken for the null space.
_BANDWIDTH = 6
_WANTED_SURPLUS = 1.0
_LEAST_SURPLUS = 0.5
# With fewer reference lines for each line of the window, it takes too few positions to learn from.
_LINES_PER_SIDE = 3


def signal_dimensions(window: Window, bandwidth: int = _BANDWIDTH) -> int:
    return math.prod(side + bandwidth - 1 for side in window)


def _geometry(training: Training) -> tuple[Window, Window]:
    """The size of the reference and the lattice's steps, along the two axes of a plane."""
    _, nz, ny, nx = training.acs.shape
    ry, rz = (training.lattice.ry, training.lattice.rz) if training.lattice else (1, 1)
    return ((ny, nx), (ry, 1)) if nz == 1 else ((nz, ny), (rz, ry))


def _shortest_side(step: int) -> int:
    """That reaches an acquired line from the middle of a gap."""
    return step // 2 + 1


def _surplus(shape: Window, window: Window) -> float:
    windows = math.prod(max(size - side + 1, 0) for size, side in zip(shape, window, strict=True))
    return windows / signal_dimensions(window)


def choose_window(training: Training) -> Window:
    """The usual window, shrunk until the reference determines it well or it is as small as it may be."""
    shape, steps = _geometry(training)
    for shrink in range(max(*steps, _USUAL_SIDE)):
        a, b = (
            max(min(max(_USUAL_SIDE, step) - shrink, size // _LINES_PER_SIDE), _SMALLEST_SIDE, _shortest_side(step))
            for size, step in zip(shape, steps, strict=True)
        )
        if _surplus(shape, (a, b)) >= _WANTED_SURPLUS:
            break
    return a, b


def check_window(training: Training, window: Window) -> None:
    shape, steps = _geometry(training)
    name = f"a {window[0]} x {window[1]} window"
    if any(side < _shortest_side(step) for side, step in zip(window, steps, strict=True)):
        least = " x ".join(str(_shortest_side(step)) for step in steps)
        raise DataError(f"{name} cannot bridge the gaps at {training.lattice}; it must be at least {least}")
    if (unknowns := len(training.acs) * math.prod(window)) > _MAX_UNKNOWNS:
        raise DataError(f"{name} of {unknowns} values is too large; shrink it or compress the coils")
    if _surplus(shape, window) >= _LEAST_SURPLUS:
        return
    volume = training.acs.shape[1] > 1
    if not volume and shape[1] < window[1]:
        raise DataError(f"the reference has {shape[1]} samples along the readout, but {name} needs {window[1]}")
    lines = 1
    while _surplus((lines, lines if volume else shape[1]), window) < _LEAST_SURPLUS:
        lines += 1
    enough = f"{lines} x {lines}" if volume else lines
    raise DataError(f"{training.reference} are too few for {name}; {enough} lines would do")
