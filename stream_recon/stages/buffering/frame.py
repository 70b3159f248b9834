"""The lines of one frame, as they come in."""

import functools
from collections.abc import Iterator

import numpy as np

from stream_recon.model.arrays import Array
from stream_recon.model.messages import KSpace, Reference
from stream_recon.model.records import Counters
from stream_recon.model.sampling import Sampling
from stream_recon.numerics.fourier import resize
from stream_recon.stages.buffering.flagged import FlaggedLines, paste
from stream_recon.stages.buffering.flagged_reference import is_separate, reference_of
from stream_recon.stages.buffering.grid import Grid, Row
from stream_recon.stages.buffering.imaging import ImagingLines, line_energy, require_shape
from stream_recon.stages.buffering.lines import Kind, Lines


class Frame:
    """Averages the imaging lines into k-space, and keeps the lines flagged as calibration beside it.

    Whether those belong in the image too is known only once the imaging lines are there: see `separate`.
    """

    def __init__(self, counters: Counters, grid: Grid) -> None:
        self.counters = counters
        self.grid = grid
        self.image: ImagingLines | None = None
        self.flagged = FlaggedLines()
        self.seen: dict[int, Array] = {}
        self.follows_prescan = False
        self.line_count = 0
        self.last: Kind
        self.last_row: Row = (0, 0)
        self._leading = FlaggedLines()
        self._pasted: Array | None = None

    @property
    def hits(self) -> Array:
        return self.image.hits if self.image else np.zeros(self.grid.shape, np.int32)

    def can_add_at_once(self, lines: Lines) -> int:
        """How many of these, which continue the run of the last line, need no look at the frame in between."""
        if self.follows_prescan and lines.kind.calibrating:
            return 1
        plain = np.zeros(lines.size, bool)
        plain[np.unique(lines.z * self.grid.shape[1] + lines.y, return_index=True)[1]] = True
        count = int(np.cumprod(plain & self.grid.inside(lines.z, lines.y)).sum())
        if lines.kind.calibrating or self._leading:
            count = min(count, self.flagged.new_rows(lines))
        return max(count, 1)

    def add(self, lines: Lines) -> None:
        """One line, or as many as `can_add_at_once` allows."""
        self._watch_for_prescan(lines)
        self.last_row = lines.row(-1)
        if self.follows_prescan and lines.kind.calibrating:
            if not lines.kind.imaging and self.grid.encoding.calibration_mode != "embedded":
                self.last = lines.kind._replace(calibrating=False)
                return
            lines = lines._replace(kind=lines.kind._replace(imaging=True, calibrating=False))
        self.last = kind = lines.kind
        on_grid = self.grid.holds(self.last_row)
        if kind.imaging:
            if not on_grid:
                raise self.grid.outside(self.last_row)
            self.image = self.image or ImagingLines(self.grid, lines)
            require_shape(self.counters, lines, self.image.data.shape[::3])
            self.image.add(lines, self.grid)
        if kind.calibrating:
            # A view would keep the whole batch in memory.
            self.flagged.add(lines._replace(data=lines.data.copy()))
        if on_grid and (kind.imaging or not self.grid.declared_separate):
            if kind.average not in self.seen:
                self.seen[kind.average] = np.zeros(self.grid.shape, bool)
            self.seen[kind.average][lines.where] = True
        self.line_count += lines.size
        vars(self).pop("sampling", None)
        if kind.calibrating or ("flagged_reference" in vars(self) and self._touches_reference(lines)):
            vars(self).pop("flagged_reference", None)

    def _watch_for_prescan(self, lines: Lines) -> None:
        """A block of calibration-only lines ahead of the image is a scan of its own once any is acquired again."""
        if not self.flagged or self.follows_prescan:
            return
        if not self.image and (lines.kind.imaging or self.flagged.is_left_by(lines)) and self.flagged.could_be_prescan:
            if not lines.kind.imaging:
                self.flagged, self.seen = FlaggedLines(), {}
            elif not self.grid.declared_separate:
                self._leading = FlaggedLines(self.flagged.runs)
        if self._leading and self._leading.is_left_by(lines):
            own = FlaggedLines(self.flagged.runs[len(self._leading.runs) :])
            self.flagged, self._leading, self.follows_prescan = self._leading, FlaggedLines(), True
            self.seen = {average: seen & (self.hits > 0) for average, seen in self.seen.items() if self.image}
            vars(self).pop("flagged_reference", None)
            # One by one, since the grid may have moved from under some of them.
            for later in own.calibration_only:
                for n in range(later.size):
                    self.add(later.part(slice(n, n + 1)))

    def _touches_reference(self, lines: Lines) -> bool:
        reference = self.flagged_reference
        if not self.flagged or (reference and reference.origin == "separate"):
            return False
        (low_z, low_y), (high_z, high_y) = self.flagged.bounds
        return bool(((low_z <= lines.z) & (lines.z <= high_z) & (low_y <= lines.y) & (lines.y <= high_y)).any())

    def move_to(self, grid: Grid) -> None:
        """Put the lines where another grid has their counters."""
        (old_z, old_y), (new_z, new_y) = self.grid.row(0, 0), grid.row(0, 0)
        dz, dy = new_z - old_z, new_y - old_y
        centre = (grid.centre[0] - dz, grid.centre[1] - dy)
        self.seen = {average: resize(seen, grid.shape, centre) for average, seen in self.seen.items()}
        self.flagged, self._leading = (
            FlaggedLines(lines.moved(dz, dy) for lines in kept.runs) for kept in (self.flagged, self._leading)
        )
        if self.image:
            self.image.move(grid.shape, centre)
        self.grid, self.last_row = grid, (self.last_row[0] + dz, self.last_row[1] + dy)
        for cached in ("sampling", "flagged_reference"):
            vars(self).pop(cached, None)

    def energy(self) -> Array:
        """Of each (kz, ky) line, with the calibration-only lines if they fill gaps between the others."""
        assert self.image
        energy, rows = self.image.energy(), self.flagged.calibration_only_rows
        if self.grid.inside(*rows).all() and not self.hits[rows].any():
            for lines in reversed(self.flagged.calibration_only):
                energy[lines.z, lines.y] = line_energy(lines.data)
        return energy

    @property
    def separate(self) -> bool:
        """Whether the calibration-only lines are a scan of their own, which must stay out of the image."""
        return self.follows_prescan or is_separate(self.flagged, self.image, self.grid)

    @property
    def reference_offset(self) -> Array:
        """By how many lines the flagged ones reach further on one side of the centre, along (kz, ky)."""
        low, high = self.flagged.bounds
        return np.asarray(abs(low + high - 2 * np.array(self.grid.centre)))

    @property
    def reference_is_centred(self) -> bool:
        return bool((self.reference_offset <= max(self.grid.encoding.acceleration)).all())

    @functools.cached_property
    def flagged_reference(self) -> Reference | None:
        if not self.flagged:
            return None
        for lines in self.flagged.runs:
            require_shape(self.counters, lines, self.flagged.runs[0].data.shape[1:])
        return reference_of(self.flagged, self.image, self.grid, self.separate, counters=self.counters)

    @functools.cached_property
    def sampling(self) -> Sampling:
        mask = self.hits > 0
        if self.flagged and not self.separate:
            mask[self.flagged.calibration_only_rows] = True
        return self.grid.sampling(mask, self.image.readout if self.image else slice(0, 0))

    def to_kspace(self, with_reference_lines: bool = True) -> KSpace:
        """A snapshot, without a reference. It shares the frame's array."""
        image = self.image
        assert image
        sampling, acquired = self.sampling, image.hits > 0
        if self._pasted is not None:
            # The lines that have come since an earlier snapshot may have shown these to be a separate scan.
            image.data[:, self._pasted & ~acquired] = 0
        if not with_reference_lines:
            sampling = self.grid.sampling(acquired, image.readout)
        elif self.flagged and not self.separate:
            self._pasted = paste(self._gap_fillers(image), image.data)
        # Some writers send the skipped lines as zeros. Taking those for acquired would give an aliased image.
        filled = image.not_zero(sampling.mask)
        if filled.any() and (sampling.mask & ~filled).any():
            sampling = self.grid.sampling(filled, image.readout)
        noise = image.noise and image.noise.scaled(float(np.mean(1 / image.hits[acquired])))
        return KSpace(image.data, sampling, self.grid.encoding, self.counters, image.header, noise)

    def _gap_fillers(self, image: ImagingLines) -> Iterator[Lines]:
        for lines in self.flagged.calibration_only:
            if (gaps := image.hits[lines.z, lines.y] == 0).any():
                require_shape(self.counters, lines, image.data.shape[::3])
                yield lines if gaps.all() else lines.part(gaps)
