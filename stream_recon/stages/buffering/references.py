"""Which reference each frame is calibrated with."""

from dataclasses import replace

import numpy as np

from stream_recon.model.arrays import Array
from stream_recon.model.messages import KSpace, Reference
from stream_recon.model.records import Counters
from stream_recon.numerics.reference import central_box, make_reference
from stream_recon.numerics.sampling import own_reference
from stream_recon.stages.buffering.completion import can_calibrate, is_gap_free
from stream_recon.stages.buffering.frame import Frame

Place = tuple[int, int]


class _MergedFrames:
    """The centre of k-space, averaged line by line over frames whose lattices take turns (TGRAPPA)."""

    def __init__(self, kspace: KSpace, lines: int, limits: Array) -> None:
        self._box = central_box(limits.shape, lines)
        self._due = limits[self._box]
        self._hits = np.zeros(self._due.shape, np.float32)
        self._total = np.zeros_like(kspace.data[:, self._box[0], self._box[1]])
        self.frames = 0
        self.frames_last_used = 0

    def add(self, kspace: KSpace) -> None:
        self._total += kspace.data[:, self._box[0], self._box[1]]
        self._hits += kspace.mask[self._box]
        self.frames += 1

    @property
    def gap_free(self) -> bool:
        return bool(self._hits[self._due].all())

    def reference(self, like: KSpace) -> Reference | None:
        mean = self._total / np.maximum(self._hits, 1)[..., np.newaxis]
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
        low, high = frame.flagged_bounds
        centred = (abs(low + high - 2 * np.array(frame.grid.centre)) <= max(frame.grid.encoding.acceleration)).all()
        apart = frame.separate and (not frame.has_image or frame.grid.shape[0] == 1 or not frame.last.calibrating)
        return frame.flagged_reference if (centred or apart) and is_gap_free(frame) else None

    def adopt(self, frame: Frame) -> None:
        """Take the reference of a frame that has nothing else."""
        reference = frame.flagged_reference
        place = frame.counters.place
        if reference and self._open_to_new(place) and can_calibrate(reference.data.shape[1:3], frame.grid.lattice):
            self._newest[place] = reference

    def learn_from(self, frame: Frame, kspace: KSpace) -> KSpace:
        """Take in a complete frame. It comes back with its own reference, if it has one to use."""
        place = kspace.counters.place
        if self._open_to_new(place):
            own = frame.flagged_reference
            if not self._serves(own, kspace):
                own = own_reference(kspace.data, kspace.sampling, counters=kspace.counters, noise=kspace.noise)
            if own and self._serves(own, kspace):
                self._newest[place] = own
                return replace(kspace, reference=own)
        newest = self._newest.get(place)
        if kspace.aliased and (newest is None or newest.origin == "time-interleaved"):
            self._merge(frame, kspace)
        return kspace

    def supply(self, kspace: KSpace, last_chance: bool = False) -> KSpace | None:
        """The frame with a reference, or None if it has to wait for one."""
        reference = kspace.reference or self._newest.get(kspace.counters.place)
        if reference is None and last_chance and (merged := self._merging.get(self._group(kspace))):
            reference = merged.reference(kspace)
        if reference is None and kspace.aliased and not last_chance:
            return None
        return replace(kspace, reference=reference)

    @staticmethod
    def _serves(reference: Reference | None, kspace: KSpace) -> bool:
        return reference is not None and can_calibrate(reference.data.shape[1:3], kspace.sampling.lattice)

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
