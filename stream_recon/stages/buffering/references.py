"""Which reference each frame is calibrated with."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from stream_recon.model.arrays import Array
from stream_recon.model.messages import KSpace, Reference
from stream_recon.model.records import Counters
from stream_recon.model.sampling import Lattice
from stream_recon.numerics.reference import can_calibrate, central_box, make_reference
from stream_recon.numerics.sampling import own_reference
from stream_recon.stages.buffering.completion import is_gap_free
from stream_recon.stages.buffering.frame import Frame

Place = tuple[int, int]


def _line_count(reference: Reference) -> int:
    return reference.data.shape[1] * reference.data.shape[2]


class _MergedFrames:
    """The centre of k-space, averaged line by line over frames whose lattices take turns (TGRAPPA)."""

    def __init__(self, kspace: KSpace, lines: int, limits: Array) -> None:
        self._box = central_box(limits.shape, lines)
        self._due = limits[self._box]
        self._hits = np.zeros(self._due.shape, np.float32)
        self._total = np.zeros(kspace.data[:, self._box[0], self._box[1]].shape, np.complex64)
        self.frames = 0
        self.frames_last_used = 0

    def add(self, kspace: KSpace) -> None:
        acquired = kspace.mask[self._box]
        centre = kspace.data[:, self._box[0], self._box[1]]
        for z, y in np.argwhere(acquired).tolist():
            self._total[:, z, y] += centre[:, z, y]
        self._hits += acquired
        self.frames += 1

    @property
    def gap_free(self) -> bool:
        return bool(self._hits[self._due].all())

    def reference(self, like: KSpace) -> Reference | None:
        mean = (self._total.view(np.float32) / np.maximum(self._hits, 1)[..., np.newaxis]).view(np.complex64)
        noise = like.noise and like.noise.scaled(float(np.mean(1 / self._hits[self._hits > 0])))
        fields = {"origin": "time-interleaved", "counters": like.counters, "noise": noise}
        return make_reference(mean, self._hits > 0, like.sampling.readout, None, **fields)


class References:
    """Keeps the newest reference of every slice, for the frames that bring none."""

    def __init__(self, recalibrate: bool, interleaved_lines: int | None, refresh: int) -> None:
        self._recalibrate = recalibrate
        self._interleaved_lines = interleaved_lines
        self._refresh = refresh
        self._newest: dict[Place, Reference] = {}
        self._merging: dict[Counters, _MergedFrames] = {}

    def _open_to_new(self, place: Place) -> bool:
        return self._recalibrate or place not in self._newest

    def announcement(self, frame: Frame) -> Reference | None:
        """The frame's flagged lines, if they look complete. Being wrong here costs time but changes no pixel."""
        if not self._open_to_new(frame.counters.place) or frame.last.average + 1 < frame.grid.averages:
            return None
        between_partitions = frame.last.calibrating or any(lines.kind.imaging for lines in frame.flagged.runs)
        apart = (not frame.image or frame.grid.shape[0] == 1 or not between_partitions) and frame.separate
        # In 3D ordinary lines follow each partition of the block, so one that is nearly centred is still growing.
        centred = frame.reference_is_centred and frame.reference_offset[0] <= 1
        return frame.flagged_reference if (centred or apart) and is_gap_free(frame) else None

    def adopt(self, frame: Frame, place: Place) -> None:
        """Take the reference of a frame that has nothing else."""
        reference = frame.flagged_reference
        if reference and self._open_to_new(place) and self._improves(reference, place, frame.grid.lattice):
            self._newest[place] = reference

    def learn_from(self, frame: Frame, kspace: KSpace) -> KSpace:
        """Take in a complete frame. It comes back with its own reference, if it has one to use."""
        place = kspace.counters.place
        if self._open_to_new(place):
            for own in self._own_references(frame, kspace):
                if self._improves(own, place, kspace.sampling.lattice):
                    self._newest[place] = own
                    return replace(kspace, reference=own)
        newest = self._newest.get(place)
        if kspace.aliased and (newest is None or newest.origin == "time-interleaved"):
            self._merge(frame, kspace)
        return kspace

    def supply(self, frame: Frame, kspace: KSpace, last_chance: bool = False) -> KSpace | None:
        """The frame with a reference, or None if it has to wait for one. The calibrator judges a poor one."""
        reference = kspace.reference or self._newest.get(kspace.counters.place)
        if reference is None and kspace.aliased:
            if not last_chance:
                return None
            merged = self._merging.get(self._group(kspace))
            candidates = [
                *self._own_references(frame, kspace),
                merged.reference(kspace) if merged and merged.frames > 1 else None,
            ]
            reference = max(filter(None, candidates), key=_line_count, default=None)
        return replace(kspace, reference=reference)

    @staticmethod
    def _own_references(frame: Frame, kspace: KSpace) -> Iterator[Reference]:
        if flagged := frame.flagged_reference:
            yield flagged
        if dense := own_reference(kspace.data, kspace.sampling, counters=kspace.counters, noise=kspace.noise):
            yield dense

    def _improves(self, reference: Reference, place: Place, lattice: Lattice | None) -> bool:
        """A few central lines, as for navigation, must not displace a real reference."""
        newest = self._newest.get(place)
        comparable = newest is None or 2 * _line_count(reference) >= _line_count(newest)
        return comparable and can_calibrate(reference.data.shape[1:3], lattice)

    @staticmethod
    def _group(kspace: KSpace) -> Counters:
        """Frames are merged over time, and over contrasts or sets only if the header says that those take turns."""
        merged = {"phase", "repetition", kspace.encoding.interleaving} - {"slice", "encoding"}
        return kspace.counters._replace(**dict.fromkeys(merged.intersection(Counters._fields), 0))

    def _merge(self, frame: Frame, kspace: KSpace) -> None:
        group, place = self._group(kspace), kspace.counters.place
        if group not in self._merging:
            if place in self._newest and group != self._group(replace(kspace, counters=self._newest[place].counters)):
                return
            lines = self._interleaved_lines or (48 if frame.grid.shape[0] == 1 else 24)
            self._merging[group] = _MergedFrames(kspace, lines, frame.grid.limits)
        merged = self._merging[group]
        merged.add(kspace)
        due = place not in self._newest or merged.frames >= (self._refresh or 2 * merged.frames_last_used)
        if due and merged.gap_free and (reference := merged.reference(kspace)):
            self._newest[place] = reference
            # Motion between a few frames leaves ghosts in their merge. More frames average them out.
            merged.frames_last_used = merged.frames
            if self._refresh:
                del self._merging[group]
