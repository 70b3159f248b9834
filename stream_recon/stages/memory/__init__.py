"""Keeping scans within a memory budget."""

from stream_recon.stages.memory.budget import Budget, Claim, require_within_budget, within_budget
from stream_recon.stages.memory.sizes import parse_size

__all__ = ["Budget", "Claim", "parse_size", "require_within_budget", "within_budget"]
