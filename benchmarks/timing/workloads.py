"""The standard scans, encoded for the wire beforehand, and the true images that a reply is checked against."""

import itertools
import re
import subprocess
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import numpy as np

import stream_recon as sr
from stream_recon import Array
from stream_recon.formats.wire import acquisition_layout, encode

GENERATOR = "ismrmrd_generate_cartesian_shepp_logan"
_SERIES = "-m 256 -c 32 -a 4 -w 32 -C -r 4"
_SIMULATED = {
    "slices": "--matrix 256 --coils 32 --acceleration 4 --reference-lines 32 --slices 16",
    "volume": "--matrix 192 --lines 160 --partitions 96 --coils 16 --acceleration 2 --acceleration-z 2",
}
_REALTIME = {"matrix": 192, "lines": 144, "coils": 32, "acceleration": 4, "reference": "interleaved"}
REALTIME_CYCLE = 8


@dataclass(frozen=True)
class Workload:
    """`lines` are whole acquisition messages. They are sent `cycles` times, as further repetitions.

    `truths` has an image for each frame of one cycle, in the order acquired.
    """

    xml: str
    noise: bytes
    lines: Array
    truths: list[Array]
    cycles: int = 1

    @property
    def nbytes(self) -> int:
        return len(self.noise) + self.cycles * self.lines.nbytes

    @property
    def frames(self) -> int:
        return self.cycles * len(self.truths)

    @property
    def lines_in_frame(self) -> int:
        return len(self.lines) // len(self.truths)

    def repeated(self, cycles: int) -> "Workload":
        last = cycles * len(self.truths) - 1
        xml = re.sub(r"(<repetition>.*?<maximum>)\d+", rf"\g<1>{last}", self.xml, count=1, flags=re.DOTALL)
        return replace(self, xml=xml, cycles=cycles)

    def each_cycle(self) -> Iterator[Array]:
        """One array, renumbered in place, so that a long scan costs the client no memory."""
        repetition = self.lines["header"]["idx"]["repetition"]
        first = repetition.copy()
        try:
            for cycle in range(self.cycles):
                repetition[:] = first + cycle * len(self.truths)
                yield self.lines
        finally:
            repetition[:] = first

    def worst_error(self, images: list[sr.Image], skip: int = 0) -> float:
        """The largest NRMSE of any frame after the first `skip`, against its own truth."""
        by_frame = {frame_of(image): image for image in images}
        if len(images) != len(by_frame) or not set(range(skip, self.frames)) <= set(by_frame):
            raise WrongImageError(f"{len(images)} images came back for {self.frames} frames")
        truths = self.truths * self.cycles
        return max(sr.measure(by_frame[frame].pixels, truths[frame]) for frame in range(skip, self.frames))


class WrongImageError(Exception):
    """A time means nothing if the images are not right."""


def frame_of(image: sr.Image) -> int:
    """Each workload has either slices or repetitions."""
    return image.counters.slice + image.counters.repetition


def scan_file(name: str, folder: Path) -> Path:
    """Generated unless it is there already."""
    path, partial = folder / f"{name}.h5", folder / f"{name}-partial.h5"
    if not path.exists():
        partial.unlink(missing_ok=True)
        if name == "series":
            command = [GENERATOR, *_SERIES.split()]
        else:
            command = [sys.executable, "-m", "stream_recon", "simulate", *_SIMULATED[name].split(), "--overwrite"]
            command += ["--truth", folder / f"{name}-truth.h5"]
        subprocess.run([*command, "-o", partial], check=True, capture_output=True)
        partial.rename(path)
    return path


def stored(name: str, folder: Path) -> Workload:
    path = scan_file(name, folder)
    scan = sr.open_scan(path)
    if name == "series":
        with h5py.File(path) as file:
            maps, phantom = (file["dataset"][key][0].view(np.complex64) for key in ("csm", "phantom"))
        truths = [np.linalg.norm(maps * phantom, axis=0)] * scan.header.encoding(0).limits["repetition"].count
    else:
        truths = [image.pixels for image in sr.read_images(folder / f"{name}-truth.h5")]
    return _encoded(scan.header.xml, scan.messages, truths)


def realtime(frames: int) -> Workload:
    """A pulsating object: a few simulated phases, sent again and again as repetitions."""
    beat = sr.simulate(**_REALTIME, phases=4 * REALTIME_CYCLE, repetitions=1)
    truths = [beat.truth(frame).squeeze() for frame in itertools.islice(beat.frames(), REALTIME_CYCLE)]
    cycle = itertools.takewhile(lambda batch: batch.headers["idx"]["phase"][0] < REALTIME_CYCLE, beat)
    workload = _encoded(sr.simulate(**_REALTIME).scan().header.xml, cycle, truths)
    counters = workload.lines["header"]["idx"]
    counters["repetition"], counters["phase"] = counters["phase"], 0
    return workload.repeated(frames // REALTIME_CYCLE)


def _for_gadgetron(xml: str) -> str:
    """Gadgetron's generic chains crash on the generator's version, and its noise gadget needs an ID of four parts."""
    measurement = "<measurementID>1_2_3_4</measurementID><patientPosition>HFS</patientPosition>"
    following = "<acquisitionSystemInformation>"
    xml = re.sub(r"<version>.*?</version>", "", xml)
    return xml.replace(following, f"<measurementInformation>{measurement}</measurementInformation>{following}")


def _encoded(xml: str, messages: Iterable[sr.Message], truths: list[Array]) -> Workload:
    noise, lines = bytearray(), bytearray()
    for batch in messages:
        if isinstance(batch, sr.Readouts):
            is_noise = sr.has_flag(batch.headers, sr.Flag.NOISE)
            noise += encode(batch[is_noise])
            lines += encode(batch[~is_noise])
            shape = batch.data.shape[1:]
    return Workload(_for_gadgetron(xml), bytes(noise), np.frombuffer(lines, acquisition_layout(*shape, 0)), truths)
