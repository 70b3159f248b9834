"""The sweeps of the iterative methods' parameters."""

from experiments.sweep import Sweep

SWEEPS: list[Sweep] = []
