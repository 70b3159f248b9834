"""Many small scans through one server, some of which fail. Exits with 1 if the server grows or a scan ends wrongly.

python benchmarks/soak.py [--scans 1000] [OPTIONS OF SERVE]
"""

import argparse
import itertools
import logging
import socket
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
from timing.processes import kib_of, our_server

import stream_recon as sr

PLUGIN = Path(__file__).parents[1] / "tests" / "faulty_plugin.py"
STAGES = "noise, readout, buffer, calibrate: {method: tikhonov}, reconstruct: {method: grappa}, combine: {method: rss}"
SLICES = 3
# Of every 20 scans. In addition, every 200th hangs.
MIX = ["none"] * 13 + ["leak", "raise", "exit", "crash", "fallback", "cut", "garbage"]
REPORTS = 10
MOST_GROWTH_MIB = 5


class Holdings(NamedTuple):
    """Of the server and all its processes. Shared pages count once, and libraries not at all."""

    mib: float
    threads: int
    descriptors: int
    processes: int


def holdings(pid: int) -> Holdings:
    time.sleep(1.5)  # for the last scan's process to go, and the next one's to come
    family = [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]
    mib = sum(kib_of(process, "smaps_rollup", "Pss_Anon")[0] for process in family) / 1024
    return Holdings(mib, sum(p.num_threads() for p in family), sum(p.num_fds() for p in family), len(family))


def ends_rightly(kind: str, scan: sr.Scan, expected: np.ndarray, port: int, folder: Path) -> bool:
    if kind in ("cut", "garbage"):
        with socket.create_connection(("127.0.0.1", port), 30) as client, client.makefile("rb") as reply:
            client.sendall(b"\x03\x00\xff\x00" if kind == "cut" else b"GET / HTTP/1.1\r\n\r\n")
            client.shutdown(socket.SHUT_WR)
            return b"ERROR" in reply.read()
    pipeline, images, failed = folder / "soak.yaml", [], True
    fault, fallback = ("crash", "fallback: grappa") if kind == "fallback" else (kind, "")
    pipeline.write_text(f"stages: [{STAGES}, finish, trouble: {{how: {fault}}}]\n{fallback}")
    with suppress(sr.ProtocolError):
        for image in sr.send(scan, pipeline, port=port):
            images.append(image.pixels)
        failed = False
    must_fail = kind in ("raise", "exit", "crash", "hang")
    count = SLICES - must_fail
    return failed == must_fail and len(images) == count and np.allclose(images, expected[:count], 1e-4, 1e-6)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--scans", type=int, default=1000)
    arguments, options = parser.parse_known_args()
    made = sr.simulate(matrix=32, coils=4, acceleration=2, reference_lines=16, slices=SLICES).scan()
    scan = sr.Scan(made.header, list(made.messages))
    expected = np.array([image.pixels for image in sr.reconstruct(scan, "grappa")])
    logging.getLogger("stream_recon").setLevel(logging.ERROR)
    kinds, wrong, rows = Counter(), Counter(), []
    options = ["--plugin", str(PLUGIN), "--stall-timeout", "2", *options]
    with our_server(*options) as server, tempfile.TemporaryDirectory() as folder:
        print(f"{'scans':>6} {'MiB':>7} {'threads':>8} {'descriptors':>12} {'processes':>10}")
        for number, usual in zip(range(1, arguments.scans + 1), itertools.cycle(MIX)):
            kind = usual if number % 200 != 1 else "hang"
            kinds[kind] += 1
            wrong[kind] += not ends_rightly(kind, scan, expected, server.address[1], Path(folder))
            if not number % max(arguments.scans // REPORTS, 1):
                rows.append(now := holdings(server.pid))
                print(f"{number:6} {now.mib:7.1f} {now.threads:8} {now.descriptors:12} {now.processes:10}", flush=True)
    print(", ".join(f"{count} {kind}" for kind, count in kinds.most_common()))
    first, last = rows[0], rows[-1]
    grew = last.mib > first.mib + MOST_GROWTH_MIB or any(b > a for a, b in zip(first[1:], last[1:], strict=True))
    print(f"ended wrongly: {dict(+wrong) or 'none'}; the server {'grew' if grew else 'did not grow'}")
    return int(grew or bool(+wrong))


if __name__ == "__main__":
    sys.exit(main())
