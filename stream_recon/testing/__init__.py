"""For testing a plugin: small scans, a harness for one stage, and contract checks. It works under any test runner."""

from stream_recon.testing.checks import CHECKS, check_contract
from stream_recon.testing.harness import run_stage
from stream_recon.testing.scans import rebatched, small_frame, small_scan, small_simulation
from stream_recon.testing.subject import ContractError

__all__ = [
    "CHECKS",
    "ContractError",
    "check_contract",
    "rebatched",
    "run_stage",
    "small_frame",
    "small_scan",
    "small_simulation",
]
