"""The sweeps of the iterative methods' parameters."""

from experiments.sweep import Sweep

FACTORS = (0.1, 0.3, 3, 10)
# The error changes little with these parameters, so their sweeps reach further.
WIDE_FACTORS = (0.03, 0.2, 5, 30)
WINDOWS = ([3, 3], [4, 4], [5, 5], [7, 7])
OPERATOR = {"calibrate.method": "operator"}

SWEEPS = [
    Sweep("grappa-sparse", "calibrate.weight", factors=WIDE_FACTORS),
    Sweep("grappa-sparse", "calibrate.weight", factors=WIDE_FACTORS, fixed=OPERATOR),
    Sweep("grappa-sparse", "calibrate.ridge", factors=FACTORS, fixed=OPERATOR),
    Sweep("spring", "reconstruct.weight", factors=FACTORS),
    Sweep("spring", "reconstruct.sharpness", factors=WIDE_FACTORS),
    Sweep("pruno", "calibrate.window", values=WINDOWS),
    Sweep("pruno", "reconstruct.ridge", factors=FACTORS),
    Sweep("spirit", "calibrate.window", values=WINDOWS),
    Sweep("spirit", "calibrate.weight", factors=WIDE_FACTORS),
    Sweep("spirit", "reconstruct.ridge", factors=FACTORS),
    Sweep("l1-spirit", "reconstruct.weight", factors=FACTORS),
    Sweep("l1-spirit", "reconstruct.smoothing", factors=WIDE_FACTORS),
]
