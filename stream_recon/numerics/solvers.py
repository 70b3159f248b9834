"""Iterative solvers on arrays of any shape.

SciPy's work on flat vectors and cannot be cancelled; ours also stay in single precision.
"""

from collections.abc import Callable

import numpy as np

from stream_recon.model.arrays import Array
from stream_recon.model.feedback import checkpoint

Operator = Callable[[Array], Array]


def conjugate_gradient(
    operator: Operator,
    right_side: Array,
    start: Array | None = None,
    *,
    iterations: int,
    tolerance: float = 1e-6,
    preconditioner: Operator | None = None,
    on_step: Callable[[int, Array], None] | None = None,
) -> Array:
    """Solve operator(x) = right_side for a Hermitian positive semi-definite operator.

    Stops once the residual is `tolerance` times the right side. `on_step(count, x)` follows each step. Scale the
    problem to values near 1 first: squared norms must fit the arrays' precision.
    """
    solution = np.zeros_like(right_side) if start is None else start.astype(right_side.dtype)
    residual = right_side.copy() if start is None else right_side - operator(solution)
    goal = tolerance**2 * _inner(right_side, right_side)
    direction, previous = np.zeros_like(residual), 1.0
    for step in range(iterations):
        checkpoint()
        if _inner(residual, residual) <= goal:
            break
        smoothed = preconditioner(residual) if preconditioner else residual
        current = _inner(residual, smoothed)
        direction *= current / previous
        direction += smoothed
        image = operator(direction)
        curvature = _inner(direction, image)
        if curvature <= 0 or current <= 0:
            break
        solution += (current / curvature) * direction
        residual -= (current / curvature) * image
        previous = current
        if on_step:
            on_step(step + 1, solution)
    return solution


def _inner(left: Array, right: Array) -> float:
    return float(np.vdot(left, right).real)
