"""The error of each automatic value over that of the best value in a sweep. The target is at most 1.1."""

import argparse
import logging
from collections.abc import Sequence
from statistics import geometric_mean

from experiments import sweeps_grappa, sweeps_iterative
from experiments.cases import Case, other_cases, peer_cases
from experiments.common import print_table
from experiments.sweep import Sweep

SWEEPS = [*sweeps_grappa.SWEEPS, *sweeps_iterative.SWEEPS]
GROUPS = {"peer": peer_cases, "other": other_cases}


def summary(sweep: Sweep, cases: Sequence[Case], each_case: bool) -> list[str]:
    outcomes = [sweep.run(case) for case in cases]
    ratios = [outcome.ratio for outcome in outcomes]
    if each_case:
        rows = (
            [case.name, outcome.auto, outcome.auto_error, outcome.best, outcome.best_error, f"{outcome.ratio:.3f}"]
            for case, outcome in zip(cases, outcomes, strict=True)
        )
        print_table(str(sweep), ["Case", "auto", "Error", "Best swept", "Error", "Ratio"], rows)
    return [f"{max(ratios):.3f}", f"{geometric_mean(ratios):.3f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pipelines", nargs="*", help="by default all that have sweeps")
    parser.add_argument("--only", default="", help="the sweeps with this in their name, such as 'weight'")
    parser.add_argument("--cases", nargs="+", choices=GROUPS, default=list(GROUPS))
    parser.add_argument("--every", type=int, default=1, metavar="N", help="only every Nth case, from the second")
    parser.add_argument("--each-case", action="store_true", help="also print a table for each sweep")
    options = parser.parse_args()
    logging.getLogger("stream_recon").setLevel(logging.ERROR)
    if unknown := set(options.pipelines) - {sweep.pipeline for sweep in SWEEPS}:
        parser.error(f"there are no sweeps for {', '.join(sorted(unknown))}")
    groups = [list(GROUPS[name]())[min(options.every - 1, 1) :: options.every] for name in options.cases]
    rows = [
        [sweep, *(cell for cases in groups for cell in summary(sweep, cases, options.each_case))]
        for sweep in SWEEPS
        if sweep.pipeline in (options.pipelines or [sweep.pipeline]) and options.only in str(sweep)
    ]
    columns = [f"{name} cases: {figure}" for name in options.cases for figure in ("worst", "geometric mean")]
    print_table("Error of auto over the best swept", ["Sweep", *columns], rows)


if __name__ == "__main__":
    main()
