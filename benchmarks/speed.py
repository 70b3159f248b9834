"""Time, latency and peak memory on the standard workloads, beside their targets and other programs in the same run.

A missed target is only reported. A wrong image or a failed scan makes the exit status 1.
"""

import argparse
import os
import shutil
import sys
import tempfile
from pathlib import Path

import psutil
from timing.bench import Bench
from timing.processes import Listener
from timing.rows import ROWS
from timing.workloads import GENERATOR, WrongImageError

import stream_recon as sr
from stream_recon.numerics import core_count


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of {', '.join(ROWS)}; by default all")
    parser.add_argument("--repeats", type=int, default=3, help="runs of each measurement; the median counts")
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="keep the generated workloads here")
    parser.add_argument("--gadgetron", metavar="HOST:PORT", help="a running Gadgetron server to compare with")
    parser.add_argument("--gadgetron-pid", type=int, metavar="PID", help="its process, to measure its memory")
    parser.add_argument("--realtime-pipeline", default="realtime", metavar="NAME", help="for the row realtime")
    arguments = parser.parse_args()
    if unknown := [row for row in arguments.rows if row not in ROWS]:
        parser.error(f"there is no row {unknown[0]}; choose from {', '.join(ROWS)}")
    if arguments.repeats < 1:
        parser.error("--repeats must be at least 1")
    if arguments.gadgetron_pid and not (arguments.gadgetron and psutil.pid_exists(arguments.gadgetron_pid)):
        parser.error("--gadgetron-pid needs --gadgetron and a running process")
    if arguments.gadgetron:
        host, _, port = arguments.gadgetron.rpartition(":")
        if not host or not port.isdigit():
            parser.error("write --gadgetron as HOST:PORT")
        arguments.gadgetron = Listener((host, int(port)), arguments.gadgetron_pid)
    return arguments


def print_row(name: str, bench: Bench) -> bool:
    """False if it failed."""
    if name in ("series", "receive", "scaling", "estimates") and not (
        shutil.which(GENERATOR) or (bench.folder / "series.h5").exists()
    ):
        print(f"| {name} | skipped | needs {GENERATOR} from ISMRMRD's tools | | |")
        return True
    try:
        for index, line in enumerate(ROWS[name](bench)):
            print("|", " | ".join(("" if index else name, *line)), "|", flush=True)
    except (WrongImageError, sr.StreamReconError, OSError, RuntimeError) as error:
        print(f"| {name} | FAILED | {error} | | |", flush=True)
        return False
    return True


def main() -> None:
    arguments = parse_arguments()
    print(f"{core_count()} cores, load {os.getloadavg()[0]:.1f}; median of {arguments.repeats} runs\n")
    print("| Row | What | Measured | Target | |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.data or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        bench = Bench(folder, arguments.repeats, arguments.gadgetron, arguments.realtime_pipeline)
        before = psutil.cpu_times()
        passed = [print_row(name, bench) for name in arguments.rows or ROWS]
    spent = {name: seconds - getattr(before, name) for name, seconds in psutil.cpu_times()._asdict().items()}
    if stolen := spent.get("steal"):
        print(f"\nThe virtual machine's host withheld {stolen / sum(spent.values()):.0%} of the cores' time.")
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
