"""The sweeps of the GRAPPA family's parameters."""

from experiments.sweep import Sweep

SWEEPS = [Sweep("grappa", "calibrate.weight", factors=(0.01, 0.1, 0.3, 3, 10, 100))]
