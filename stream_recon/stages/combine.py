"""The host of combiners: from k-space to images."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from stream_recon.graph.contracts import Combiner, Context, Output, Reconstructor, Stage
from stream_recon.model.arrays import Array
from stream_recon.model.errors import DataError, PipelineError
from stream_recon.model.messages import IMAGE_TYPES, Image, KSpace, Message, Reference
from stream_recon.model.records import IMAGE_HEADER, READOUT_HEADER, Counters
from stream_recon.numerics.fourier import resize
from stream_recon.stages.analytic_maps import analytic_noise, check_chain, reconstructor_of
from stream_recon.stages.held_out import HELD_OUT_ERROR, held_out
from stream_recon.stages.hosting import annotate, checked_array, warnings_of, with_notes
from stream_recon.stages.image_grid import ImageGrid
from stream_recon.stages.maps import MapName, map_images

Part = Literal["magnitude", "phase", "complex"]
_ONE_OR_MORE = BeforeValidator(lambda value: [value] if isinstance(value, str) else value)

_SERIES_OFFSETS = {"magnitude": 0, "phase": 1000, "complex": 2000}
_SERIES_PER_ENCODING = 100
# Weights are as large as a frame, so only a few slices' are kept.
_PREPARED_KEPT = 4
_SNR_TOLERANCE = 0.03
_INHERITED_FIELDS = set(IMAGE_HEADER.names or ()) & set(READOUT_HEADER.names or ()) - {"flags"}


def reference_for(kspace: KSpace, method: Combiner) -> Reference:
    if kspace.reference is None:
        raise DataError(f"combiner '{method.name}' needs reference lines, and {kspace.counters} has none")
    return kspace.reference


def run_combiner(method: Combiner, kspace: KSpace, prepared: Any) -> Array:
    grid = ImageGrid.of(kspace)
    if (combined := method.combine_kspace(kspace.data, grid.transform, prepared)) is None:
        combined = method.combine(grid.coil_images(kspace), prepared)
    return resize(checked_array(combined, grid.transform, method), grid.final) * np.float32(grid.scale(kspace))


def _image_header(kspace: KSpace) -> Array:
    header = np.zeros((), IMAGE_HEADER)
    for name in _INHERITED_FIELDS:
        header[name] = kspace.centre_line[name]
    for name in Counters._fields[1:]:
        header[name] = getattr(kspace.counters, name)
    header["average"] = kspace.centre_line["idx"]["average"]
    header["field_of_view"] = ImageGrid.of(kspace).fov_mm[::-1]
    return header


def _part(image: Array, part: Part) -> Array:
    if part == "complex":
        return image.astype(np.complex64, copy=False)
    return (np.abs(image) if part == "magnitude" else np.angle(image)).astype(np.float32, copy=False)


def _units(kspace: KSpace) -> str:
    if kspace.noise is None or not (kspace.noise.whitened and kspace.noise.absolute):
        return "arbitrary"
    own = ImageGrid.of(kspace).acceleration(kspace)
    factor = np.sqrt(own / (kspace.scaled_for or own))
    return "SNR" if abs(factor - 1) < _SNR_TOLERANCE else f"SNR x {factor:.3g}"


class Combine(Stage):
    """Transform each frame to the header's image grid and combine its coils.

    A frame with missing lines that no reconstructor has filled is refused, since its image would be aliased.
    """

    name = "combine"
    takes = (KSpace,)
    makes = (Image,)
    hosts = Combiner

    method: Combiner = Field(description="The combiner. Its parameters are written beside this one.")
    output: Annotated[tuple[Part, ...], _ONE_OR_MORE] = Field(
        ("magnitude",), min_length=1, description="One or several of magnitude, phase (radians) and complex."
    )
    maps: Annotated[tuple[MapName, ...], _ONE_OR_MORE] = Field(
        (),
        description="Analytic maps of the magnitude, for GRAPPA on a lattice and for full sampling: any of g-factor, "
        "SNR and noise, in its series plus 3000, 4000 and 5000.",
    )
    series: int | None = Field(
        None,
        ge=0,
        le=60000,
        description="Series of the magnitude; phase adds 1000, complex 2000 and each further encoding 100. "
        "By default the combine stages count from 0.",
    )
    zero_fill: bool = Field(False, description="Accept frames with missing lines, and make their aliased image.")

    @property
    def _shows_phase(self) -> bool:
        return set(self.output) != {"magnitude"}

    def check(self, upstream: Mapping[str, Stage]) -> None:
        if self._shows_phase and not self.method.keeps_phase:
            raise PipelineError(f"combiner '{self.method.name}' discards the phase; choose one like 'adaptive'")
        if self.maps:
            check_chain(upstream)

    def start(self, context: Context) -> None:
        # Jobs get the parameters without the run's state, so that they can go to another process.
        self._unstarted = self.model_copy()
        self._context = context
        self._first_references: dict[tuple[int, int], Reference] = {}
        self._first_accelerations: dict[int, float] = {}
        self._prepare = functools.lru_cache(_PREPARED_KEPT)(functools.partial(type(self.method).prepare, self.method))

    def process(self, message: KSpace) -> Iterator[Output]:
        if message.aliased and not self.zero_fill:
            raise DataError(
                f"{message.counters} is {message.sampling} and this pipeline does not fill the gaps, so its image "
                f"would be aliased. Use the pipeline 'auto', or set {self._context.name}.zero_fill=true to see it"
            )
        if message.scaled_for is None:
            # One intensity for a series, though only some of its frames may have reference lines.
            own = ImageGrid.of(message).acceleration(message)
            message = replace(message, scaled_for=self._first_accelerations.setdefault(message.counters.encoding, own))
        prepared = None
        if self.method.needs_reference:
            reference = reference_for(message, self.method)
            if self._shows_phase:
                # Weights from each frame's own reference would cancel the phase differences between frames.
                reference = self._first_references.setdefault(message.counters.place, reference)
            prepared = self._prepare(reference, ImageGrid.of(message).transform)
        base = self._context.ordinal if self.series is None else self.series
        base += _SERIES_PER_ENCODING * message.counters.encoding
        reconstructor = reconstructor_of(message, self._context.upstream) if self.maps else None
        yield self._context.jobs.submit(
            self._unstarted._images, message, prepared, base, self._context.name, reconstructor
        )

    def pixels(self, kspace: KSpace, prepared: Any) -> Array:
        return run_combiner(self.method, kspace, prepared)

    def _images(
        self, kspace: KSpace, prepared: Any, series: int, stage: str, reconstructor: Reconstructor | None
    ) -> list[Message]:
        combined, notes = with_notes(kspace.counters, self.pixels, kspace, prepared)
        meta = {**annotate(kspace, stage, notes).meta, "Sampling": str(kspace.sampling)}
        if kspace.sampling.kind == "full":
            meta[HELD_OUT_ERROR] = 0.0
        elif kspace.aliased:
            meta[HELD_OUT_ERROR] = held_out(kspace, kspace.data, lambda trial: trial.data).error
            meta["Warnings"] = [*meta.get("Warnings", []), "missing lines were left zero, so the image is aliased"]

        def image_of(part: Part) -> Image:
            own = {**meta, "Units": "radians" if part == "phase" else _units(kspace)}
            pixels = _part(combined, part)[np.newaxis]
            image = Image(pixels, _image_header(kspace), own, stage, kspace.counters.encoding, kspace.sampling)
            return image.with_header(image_type=IMAGE_TYPES[part], image_series_index=series + _SERIES_OFFSETS[part])

        images = [image_of(part) for part in dict.fromkeys(self.output)]
        if self.maps:
            deviations, _ = with_notes(kspace.counters, analytic_noise, kspace, reconstructor, self.method, prepared)
            magnitude, names = image_of("magnitude"), dict.fromkeys(self.maps)
            images += map_images(magnitude, names, *deviations, "analytic", estimated=kspace.noise is None)
        return [*warnings_of(notes, kspace.counters), *images]
