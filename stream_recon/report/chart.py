"""The plot of error against effective acceleration, as coordinates for the page's SVG."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from stream_recon.report.results import Comparison

WIDTH, HEIGHT = 520, 320
LEFT, RIGHT, TOP, BOTTOM = 62, WIDTH - 14, 12, HEIGHT - 46
_MAX_TICKS = 7


@dataclass(frozen=True)
class Chart:
    """Ticks are (place, value). `lines` has for each entry its label and its points (x, y, acceleration, error)."""

    figure: str
    x_ticks: list[tuple[float, float]]
    y_ticks: list[tuple[float, float]]
    lines: list[tuple[str, list[tuple[float, float, float, float]]]]


def _round_numbers(low: float, high: float) -> list[float]:
    """1, 2, 5, 10 and so on, from the last at or below `low` to the first above `high`."""
    powers = range(math.floor(math.log10(low)) - 1, math.ceil(math.log10(high)) + 2)
    numbers = [float(f"{digit}e{power}") for power in powers for digit in (1, 2, 5)]
    return numbers[sum(number <= low for number in numbers) - 1 : sum(number <= high for number in numbers) + 1]


def _scale(low: float, high: float, start: float, end: float) -> Callable[[float], float]:
    return lambda value: round(start + (value - low) / (high - low) * (end - start), 1)


def chart_of(comparison: Comparison) -> Chart | None:
    """The error axis is logarithmic, so an error of zero is left out."""
    figure = "nrmse" if comparison.has_reference else "held_out_error"
    points: dict[str, list[tuple[float, float]]] = {result.label: [] for result in comparison.results}
    for trial in comparison.trials:
        for result in trial.results:
            if trial.effective_acceleration and 0 < (error := result.figures.get(figure, 0)) < math.inf:
                points[result.label].append((trial.effective_acceleration, error))
    if not any(points.values()):
        return None
    xs, ys = zip(*(point for line in points.values() for point in line), strict=True)
    step = next(number for number in _round_numbers(0.5, max(xs)) if (max(xs) - min(xs)) / number < _MAX_TICKS - 2)
    x_ticks = [n * step for n in range(math.ceil(min(xs) / step) - 1, math.floor(max(xs) / step) + 2)]
    y_ticks = _round_numbers(min(ys), max(ys))
    across = _scale(x_ticks[0], x_ticks[-1], LEFT, RIGHT)
    up = _scale(math.log(y_ticks[0]), math.log(y_ticks[-1]), BOTTOM, TOP)
    return Chart(
        figure,
        [(across(tick), tick) for tick in x_ticks],
        [(up(math.log(tick)), tick) for tick in y_ticks[:: math.ceil(len(y_ticks) / _MAX_TICKS)]],
        [(label, [(across(x), up(math.log(y)), x, y) for x, y in line]) for label, line in points.items()],
    )
