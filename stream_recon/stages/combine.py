"""The host of combiners: from k-space to images."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from stream_recon.graph.contracts import Combiner, Context, Output, Reconstructor, Stage
from stream_recon.model.arrays import Array
from stream_recon.model.errors import DataError, PipelineError
from stream_recon.model.feedback import Notes
from stream_recon.model.messages import Image, KSpace, Message, Reference
from stream_recon.numerics.fourier import resize
from stream_recon.stages.analytic_maps import analytic_noise, check_chain, reconstructor_of
from stream_recon.stages.frame_images import Part, SeriesScale, image_of
from stream_recon.stages.held_out import HELD_OUT_ERROR, held_out
from stream_recon.stages.hosting import annotate, checked_array, warnings_of, with_notes
from stream_recon.stages.image_grid import ImageGrid
from stream_recon.stages.maps import MapName, map_images

_ONE_OR_MORE = BeforeValidator(lambda value: [value] if isinstance(value, str) else value)

# Weights are as large as a frame, so only a few slices' are kept.
_PREPARED_KEPT = 4


def reference_for(kspace: KSpace, method: Combiner) -> Reference:
    if kspace.reference is None:
        raise DataError(f"combiner '{method.name}' needs reference lines, and {kspace.counters} has none")
    return kspace.reference


def run_combiner(method: Combiner, kspace: KSpace, prepared: Any) -> Array:
    grid = ImageGrid.of(kspace)
    if (combined := method.combine_kspace(kspace.data, grid.transform, prepared)) is None:
        combined = method.combine(grid.coil_images(kspace), prepared)
    return resize(checked_array(combined, grid.transform, method), grid.final) * np.float32(grid.scale(kspace))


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
        self._scaled = SeriesScale()
        self._prepare = functools.lru_cache(_PREPARED_KEPT)(functools.partial(type(self.method).prepare, self.method))

    def process(self, message: KSpace) -> Iterator[Output]:
        if message.aliased and not self.zero_fill:
            raise DataError(
                f"{message.counters} is {message.sampling} and this pipeline does not fill the gaps, so its image "
                f"would be aliased. Use the pipeline 'auto', or set {self._context.name}.zero_fill=true to see it"
            )
        message = self._scaled(message)
        prepared = None
        if self.method.needs_reference:
            reference = reference_for(message, self.method)
            if self._shows_phase:
                # Weights from each frame's own reference would cancel the phase differences between frames.
                reference = self._first_references.setdefault(message.counters.place, reference)
            prepared = self._prepare(reference, ImageGrid.of(message).transform)
        base = self._context.ordinal if self.series is None else self.series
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
        kspace = annotate(kspace, stage, notes)
        if kspace.aliased:
            error = held_out(kspace, kspace.data, lambda trial: trial.data).error
            aliased = Notes(["missing lines were left zero, so the image is aliased"])
            kspace = annotate(replace(kspace, meta={**kspace.meta, HELD_OUT_ERROR: error}), stage, aliased)
        images = [image_of(kspace, combined, part, series, stage) for part in dict.fromkeys(self.output)]
        if self.maps:
            deviations, _ = with_notes(kspace.counters, analytic_noise, kspace, reconstructor, self.method, prepared)
            magnitude, names = image_of(kspace, combined, "magnitude", series, stage), dict.fromkeys(self.maps)
            images += map_images(magnitude, names, *deviations, "analytic", estimated=kspace.noise is None)
        return [*warnings_of(notes, kspace.counters), *images]
