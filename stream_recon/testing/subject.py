"""What the contract checks need to know of a plugin, whatever its kind."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import numpy as np

from stream_recon.model.arrays import Array, Shape
from stream_recon.model.messages import KSpace, Scan


class ContractError(AssertionError):
    """`broken` has, for the name of each failed check, what to mend."""

    def __init__(self, plugin: str, broken: Mapping[str, str]) -> None:
        super().__init__("\n- ".join([f"{plugin} breaks its contract:", *map(": ".join, broken.items())]))
        self.broken = dict(broken)


class BreachError(Exception):
    """One check's finding."""


class Subject(ABC):
    """`scale_powers` are the powers of the data's scale that a result may follow."""

    scale_powers: ClassVar[tuple[int, ...]] = (1,)

    @abstractmethod
    def inputs(self, scan: Scan) -> Any:
        """What the plugin is given for this scan."""

    @abstractmethod
    def call(self, plugin: Any, inputs: Any) -> Any:
        """What it gives back."""

    @abstractmethod
    def check_form(self, inputs: Any, result: Any) -> None:
        """Raise BreachError for a wrong type or shape."""

    def values(self, inputs: Any, result: Any) -> list[Array]:
        """The numbers by which two results are compared."""
        return [np.asarray(result)]

    def filled(self, inputs: Any, result: Any) -> Iterable[tuple[KSpace, Array]]:
        """The frames whose missing lines it supplied, each with the new k-space."""
        return ()


def require_array(result: object, shape: Shape, what: str, *types: type) -> None:
    if not isinstance(result, np.ndarray):
        raise BreachError(f"{what} is {type(result).__name__}; return a NumPy array of shape {shape}")
    if result.shape != shape:
        raise BreachError(f"{what} has the shape {result.shape}, not {shape}; keep every axis, even of length one")
    if types and result.dtype not in types:
        names = [np.dtype(kind).name for kind in types]
        raise BreachError(f"{what} is {result.dtype}, not {' or '.join(names)}; convert it with `astype`")
    if not np.isfinite(result).all():
        raise BreachError(f"{what} holds NaN or infinite values; look for a division by zero")


def difference(values: list[Array], expected: list[Array]) -> float:
    """The largest relative distance between pairs; infinite if they do not pair up."""
    if [item.shape for item in values] != [item.shape for item in expected]:
        return np.inf
    worst = 0.0
    for value, wanted in zip(values, expected, strict=True):
        if not np.array_equal(value, wanted):
            with np.errstate(all="ignore"):
                wide = wanted.astype(np.complex128).ravel()
                distance = np.linalg.norm(value.ravel() - wide) / np.linalg.norm(wide)
            worst = max(worst, float(distance) if np.isfinite(distance) else np.inf)
    return worst
