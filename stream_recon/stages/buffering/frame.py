"""The lines of one frame, as they come in."""

import functools

import numpy as np

from stream_recon.model.arrays import Array
from stream_recon.model.errors import DataError
from stream_recon.model.messages import KSpace, Reference
from stream_recon.model.records import Counters
from stream_recon.model.sampling import Sampling
from stream_recon.numerics.fourier import resize
from stream_recon.numerics.reference import centre_of_separate, make_reference
from stream_recon.numerics.sampling import analyse_sampling
from stream_recon.stages.buffering.grid import Grid, Row
from stream_recon.stages.buffering.lines import Line

_SAME_CONTRAST = 0.2
_MIN_PRESCAN_LINES = 5


class Frame:
    """Sums the imaging lines into k-space, and keeps the lines flagged as calibration beside it.

    Whether those belong in the image too is known only once the imaging lines are there: see `separate`.
    """

    def __init__(self, counters: Counters, grid: Grid) -> None:
        self.counters = counters
        self.grid = grid
        self.hits = np.zeros(grid.shape, np.int32)
        self.seen: dict[int, Array] = {}
        self.flagged: dict[Row, list[Line]] = {}
        self.flipped = np.zeros(grid.shape, bool)
        self.follows_prescan = False
        self._leading: dict[Row, list[Line]] = {}
        self.line_count = 0
        self.last: Line
        self._data: Array | None = None
        self._centre_line: tuple[int, Line] | None = None
        self._readout: slice | None = None

    @property
    def has_image(self) -> bool:
        return self._data is not None

    @property
    def centre_header(self) -> Array:
        assert self._centre_line is not None
        return self._centre_line[1].header

    def add(self, line: Line) -> None:
        self._watch_for_prescan(line)
        if self.follows_prescan:
            if not line.imaging and self.grid.encoding.calibration_mode != "embedded":
                self.last = line._replace(calibrating=False, data=np.empty(0), header=np.empty(0))
                return
            line = line._replace(imaging=True, calibrating=False)
        if line.imaging:
            self._add_imaging(line)
        if line.calibrating:
            kept = line._replace(data=line.data.copy(), header=np.array(line.header).copy())
            self.flagged.setdefault(line.row, []).append(kept)
        if self.grid.holds(line.row) and (line.imaging or not self._declared_separate):
            if line.average not in self.seen:
                self.seen[line.average] = np.zeros(self.grid.shape, bool)
            self.seen[line.average][line.row] = True
        self.line_count += 1
        self.last = line._replace(data=np.empty(0), header=np.empty(0))
        vars(self).pop("sampling", None)
        if line.calibrating or ("flagged_reference" in vars(self) and self._touches_reference(line.row)):
            vars(self).pop("flagged_reference", None)

    def _watch_for_prescan(self, line: Line) -> None:
        """A block of calibration-only lines ahead of the image is a scan of its own once any is acquired again."""
        if not self.flagged or self.follows_prescan:
            return
        if not self.has_image and (line.imaging or self._starts_anew(line, self.flagged)) and self._is_block():
            if not line.imaging:
                self.flagged, self.seen = {}, {}
            elif not self._declared_separate:
                self._leading = {row: list(lines) for row, lines in self.flagged.items()}
        if self._leading and self._starts_anew(line, self._leading):
            own = [later for row, lines in self.flagged.items() for later in lines[len(self._leading.get(row, ())) :]]
            self.flagged, self._leading, self.follows_prescan = self._leading, {}, True
            self.seen = {average: seen & (self.hits > 0) for average, seen in self.seen.items() if self.has_image}
            vars(self).pop("flagged_reference", None)
            for later in own:
                if not later.imaging:
                    self.add(later)

    @staticmethod
    def _starts_anew(line: Line, block: dict[Row, list[Line]]) -> bool:
        newest = next(reversed(block))
        if line.measurement != block[newest][0].measurement:
            return True
        repeats = any(line.average == earlier.average for earlier in block.get(line.row, ()))
        return repeats and (line.imaging or line.row != newest)

    def _is_block(self) -> bool:
        low, high = self.flagged_bounds
        return bool(_MIN_PRESCAN_LINES <= len(self.flagged) == np.prod(high - low + 1))

    def move_to(self, grid: Grid) -> None:
        """Put the lines where another grid has their counters."""
        (old_z, old_y), (new_z, new_y) = self.grid.row(0, 0), grid.row(0, 0)
        dz, dy = new_z - old_z, new_y - old_y
        centre = (grid.centre[0] - dz, grid.centre[1] - dy)

        def moved(lines: dict[Row, list[Line]]) -> dict[Row, list[Line]]:
            return {(z + dz, y + dy): [n._replace(row=(z + dz, y + dy)) for n in lines[z, y]] for z, y in lines}

        self.hits, self.flipped = (resize(array, grid.shape, centre) for array in (self.hits, self.flipped))
        self.seen = {average: resize(seen, grid.shape, centre) for average, seen in self.seen.items()}
        self.flagged, self._leading, self.grid = moved(self.flagged), moved(self._leading), grid
        if self._data is not None:
            samples = self._data.shape[-1]
            self._data = resize(self._data, (*grid.shape, samples), (*centre, samples // 2))
        if self.line_count:
            self.last = self.last._replace(row=(self.last.row[0] + dz, self.last.row[1] + dy))
        for cached in ("sampling", "flagged_reference"):
            vars(self).pop(cached, None)

    def energy(self) -> Array:
        """Of each (kz, ky) line, with the calibration-only lines if they fill gaps between the others."""
        assert self._data is not None
        energy: Array = np.sum([np.square(np.abs(coil), dtype=np.float64).sum(axis=-1) for coil in self._data], axis=0)
        rows = self._calibration_only
        if all(self.grid.holds(row) and not self.hits[row] for row in rows):
            for row in rows:
                energy[row] = np.square(np.abs(self.flagged[row][0].data), dtype=np.float64).sum()
        return np.asarray(energy / np.maximum(self.hits, 1) ** 2)

    def _add_imaging(self, line: Line) -> None:
        if not self.grid.holds(line.row):
            raise self.grid.outside(line.row)
        if self._data is None:
            self._data = np.zeros((len(line.data), *self.grid.shape, line.data.shape[1]), np.complex64)
        target = self._data[:, line.row[0], line.row[1]]
        self._require_shape(line, target.shape)
        # Not a plain sum: a snapshot may have put a calibration line here.
        target[...] = target + line.data if self.hits[line.row] else line.data
        self.hits[line.row] += 1
        self.flipped[line.row] = line.flipped
        readout = self._readout or slice(line.start, line.stop)
        self._readout = slice(min(readout.start, line.start), max(readout.stop, line.stop))
        distance = abs(line.row[0] - self.grid.centre[0]) + abs(line.row[1] - self.grid.centre[1])
        if self._centre_line is None or distance < self._centre_line[0]:
            self._centre_line = distance, line._replace(data=np.empty(0), header=np.array(line.header).copy())

    def _require_shape(self, line: Line, shape: tuple[int, ...]) -> None:
        if line.data.shape != shape:
            raise DataError(
                f"{self.counters}: readouts of {line.data.shape} and of {shape} (coils, samples) cannot share a k-space"
            )

    @property
    def _declared_separate(self) -> bool:
        return self.grid.encoding.calibration_mode in ("separate", "external")

    @property
    def _calibration_only(self) -> list[Row]:
        return [row for row, lines in self.flagged.items() if not all(line.imaging for line in lines)]

    @property
    def flagged_bounds(self) -> tuple[Array, Array]:
        """The lowest and the highest (kz, ky) among the flagged lines."""
        rows = np.array(list(self.flagged))
        return rows.min(axis=0), rows.max(axis=0)

    def _touches_reference(self, row: Row) -> bool:
        reference = self.flagged_reference
        if not self.flagged or (reference and reference.origin == "separate"):
            return False
        low, high = self.flagged_bounds
        return bool(((low <= row) & (row <= high)).all())

    @property
    def separate(self) -> bool:
        """Whether the calibration-only lines are a scan of their own, which must stay out of the image."""
        rows = self._calibration_only
        if not rows or self.follows_prescan:
            return self._declared_separate or self.follows_prescan
        low, high = self.flagged_bounds
        if not all(map(self.grid.holds, rows)) or (low > self.grid.centre).any() or (high < self.grid.centre).any():
            return True
        repeats_imaging = any(self.hits[row] for row in rows)
        if self._declared_separate:
            # Lines that only fill the lattice's gaps are embedded, whatever the header says.
            return repeats_imaging or len(self.flagged) == np.prod(high - low + 1)
        return repeats_imaging and not (self.grid.encoding.calibration_mode == "embedded" and self._repeats_agree(rows))

    def _repeats_agree(self, rows: list[Row]) -> bool:
        """Whether the most central line that came as both kinds has the same contrast in both."""
        assert self._data is not None
        row = min(
            (row for row in rows if self.hits[row]), key=lambda row: np.abs(np.subtract(row, self.grid.centre)).sum()
        )
        imaging, calibration = self._data[:, row[0], row[1]] / self.hits[row], self.flagged[row][0].data
        if imaging.shape != calibration.shape:
            return False
        return bool(np.abs(imaging - calibration).max() <= _SAME_CONTRAST * np.abs(imaging).max())

    @property
    def reference_is_centred(self) -> bool:
        low, high = self.flagged_bounds
        return bool((abs(low + high - 2 * np.array(self.grid.centre)) <= max(self.grid.encoding.acceleration)).all())

    @functools.cached_property
    def flagged_reference(self) -> Reference | None:
        """The gap-free block of flagged lines. Embedded ones may have unflagged imaging lines between them."""
        if not self.flagged:
            return None
        low, high = self.flagged_bounds
        separate = self.separate
        lines = [line for repeats in self.flagged.values() for line in repeats]
        coils, samples = lines[0].data.shape
        mask = np.zeros(high - low + 1, bool)
        block = np.zeros((coils, *mask.shape, samples), np.complex64)
        if not separate and self._data is not None and self._data.shape[::3] == (coils, samples):
            box = (slice(low[0], high[0] + 1), slice(low[1], high[1] + 1))
            mask |= self.hits[box] > 0
            block += self._data[:, box[0], box[1]] / np.maximum(self.hits[box], 1)[..., np.newaxis].astype(np.float32)
        for row, repeats in self.flagged.items():
            z, y = row - low
            block[:, z, y], mask[z, y] = self._mean(repeats, (coils, samples)), True
        centre = self.grid.centre - low
        found = centre_of_separate(block, centre) if separate else np.clip(centre, 0, high - low)
        if found is None:
            return None
        cz, cy = found
        readout = slice(max(line.start for line in lines), min(line.stop for line in lines))
        noise = lines[0].noise and lines[0].noise.scaled(len(self.flagged) / len(lines))
        origin = "separate" if separate else "embedded"
        fields = {"origin": origin, "counters": self.counters, "noise": noise, "lattice": self.grid.lattice}
        return make_reference(block, mask, readout, (int(cz), int(cy)), **fields)

    def _mean(self, repeats: list[Line], shape: tuple[int, ...]) -> Array:
        for line in repeats:
            self._require_shape(line, shape)
        return np.mean([line.data for line in repeats], axis=0)

    @property
    def _pasted(self) -> list[Row]:
        return [] if self.separate else [row for row in self._calibration_only if not self.hits[row]]

    @functools.cached_property
    def sampling(self) -> Sampling:
        mask = self.hits > 0
        for row in self._pasted:
            mask[row] = True
        return analyse_sampling(mask, self._readout or slice(0, 0), self.grid.limits)

    def to_kspace(self, with_reference_lines: bool = True) -> KSpace:
        """A snapshot, without a reference. It shares the frame's array unless there are averages to divide."""
        assert self._data is not None and self._centre_line is not None
        data, sampling, (_, centre) = self._data, self.sampling, self._centre_line
        if self.hits.max() > 1:
            data = data / np.maximum(self.hits, 1)[..., np.newaxis].astype(np.float32)
        if with_reference_lines:
            for row in self._pasted:
                data[:, row[0], row[1]] = self._mean(self.flagged[row], data.shape[::3])
        else:
            sampling = analyse_sampling(self.hits > 0, sampling.readout, self.grid.limits)
        # Some writers send the skipped lines as zeros. Taking those for acquired would give an aliased image.
        filled = np.asarray(data.any(axis=(0, 3)))
        if filled.any() and (sampling.mask & ~filled).any():
            sampling = analyse_sampling(filled, sampling.readout, self.grid.limits)
        noise = centre.noise and centre.noise.scaled(float(np.mean(1 / self.hits[self.hits > 0])))
        return KSpace(data, sampling, self.grid.encoding, self.counters, centre.header, noise)
