"""Keeping scans within a memory budget."""

from stream_recon.stages.memory.budget import Budget, require_within_budget
from stream_recon.stages.memory.sizes import parse_size

__all__ = ["Budget", "parse_size", "require_within_budget"]
