"""The sweeps of the GRAPPA family's parameters."""

from experiments.sweep import Sweep

KERNELS = ((2, 3), (2, 5), (2, 7), (2, 11), (3, 5), (4, 5))
BALANCES = (0, 0.25, 0.5, 1)
THRESHOLD_FACTORS = (0.03, 0.3, 0.6, 1.6, 3, 10)
SVD = {"calibrate.method": "truncated-svd"}

SWEEPS = [
    Sweep("grappa", "calibrate.weight", factors=(0.01, 0.1, 0.3, 3, 10, 100)),
    Sweep("grappa", "calibrate.kernel", KERNELS),
    Sweep("grappa", "calibrate.balance", BALANCES),
    Sweep("grappa", "calibrate.balance_cap", (0.03, 0.1, 0.5, 2)),
    Sweep("grappa", "calibrate.threshold", factors=THRESHOLD_FACTORS, fixed=SVD),
    Sweep("grappa", "calibrate.kernel", KERNELS, fixed=SVD),
    Sweep("grappa", "calibrate.balance", BALANCES, fixed=SVD),
    Sweep("grappa", "calibrate.kernel", KERNELS, fixed={"calibrate.method": "least-squares"}),
    Sweep("grappa-iir", "calibrate.threshold", factors=THRESHOLD_FACTORS),
    Sweep("grappa-iir", "calibrate.kernel", KERNELS),
    Sweep("grappa-iir", "calibrate.ar", ((0, 1), (1, 1), (2, 1), (1, 3), (3, 3))),
    Sweep("grappa-iir", "calibrate.bright", (0, 0.05, 0.25, 0.5, 1)),
    Sweep("grappa-wiener", "reconstruct.window", (3, 5, 7, 11)),
]
