"""Running Gadgetron's Python gadgets and external nodes, and being one."""

from stream_recon.gadgetron.stages import External, PythonGadget

__all__ = ["External", "PythonGadget"]
