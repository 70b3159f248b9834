"""PRUNO: null kernels from the reference, and the solvers that any consistency of k-space windows can use."""

from stream_recon_pruno.calibration import Consistency, WindowCalibrator
from stream_recon_pruno.null_kernels import PrunoCalibrator
from stream_recon_pruno.problem import PlaneProblem, fill_consistently, line_axis, usual_tolerance
from stream_recon_pruno.reconstructor import Pruno
from stream_recon_pruno.sizing import Window

__all__ = [
    "Consistency",
    "PlaneProblem",
    "Pruno",
    "PrunoCalibrator",
    "Window",
    "WindowCalibrator",
    "fill_consistently",
    "line_axis",
    "usual_tolerance",
]
