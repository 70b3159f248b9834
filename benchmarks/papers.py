"""Rerun the papers' experiments, print their tables and redraw the pictures in docs/pictures."""

import argparse
import importlib

EXPERIMENTS = ("sparse_calibration", "spring", "iir", "pruno")
PARTS = ("quality", "speed")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paper", choices=EXPERIMENTS, action="append", help="by default all")
    parser.add_argument("--part", choices=PARTS, action="append", help="by default both")
    arguments = parser.parse_args()
    for name in arguments.paper or EXPERIMENTS:
        print(f"\n## {name}")
        for part in arguments.part or PARTS:
            getattr(importlib.import_module(f"experiments.{name}"), part)()


if __name__ == "__main__":
    main()
