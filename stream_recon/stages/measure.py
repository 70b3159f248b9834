"""The host of metrics."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
from pydantic import Field

from stream_recon.graph.contracts import Context, Metric, Output, Stage
from stream_recon.graph.names import unknown
from stream_recon.model.arrays import Array
from stream_recon.model.errors import DataError, PipelineError
from stream_recon.model.messages import Image, Measurement, Message
from stream_recon.model.records import Counters
from stream_recon.stages.hosting import checked_array

_SERIES_PER_MAP = 10000


def _subject(metric: Metric, image: Image) -> Array:
    if not metric.of_sampling:
        return image.data[0]
    if image.sampling is None:
        raise DataError(f"metric '{metric.name}' needs the sampling, which the images of '{image.label}' lack")
    return image.sampling.mask[image.sampling.region]


def _measure(metrics: tuple[Metric, ...], image: Image, reference: Image | None) -> list[Message]:
    if reference and reference.data.shape != image.data.shape:
        raise DataError(f"'{image.label}' gives {image.data.shape} but the reference is {reference.data.shape}")
    values: dict[str, float] = {}
    maps: list[Image] = []
    for metric in metrics:
        result = metric.measure(_subject(metric, image), reference.data[0] if reference else None)
        if np.ndim(result) == 0:
            values[metric.name] = float(result)
            continue
        pixels = checked_array(result, image.data.shape[1:], metric).astype(np.float32)[np.newaxis]
        shown = replace(
            image, data=pixels, meta={**image.meta, "Map": metric.name}, label=f"{image.label} {metric.name}"
        )
        maps.append(shown.with_header(image_series_index=image.series + _SERIES_PER_MAP * (len(maps) + 1)))
    annotated = replace(image, meta={**image.meta, **{f"Metric.{name}": value for name, value in values.items()}})
    return [
        annotated,
        *maps,
        *(Measurement(name, value, image.label, image.counters) for name, value in values.items()),
    ]


class Measure(Stage):
    """Apply metrics to every magnitude image, against the same frame from another branch if `reference` names one.

    Each value is sent as a measurement and kept in the image's meta attributes. Maps are images of their own,
    in the image's series plus 10000, 20000 and so on.
    """

    name = "measure"
    takes = (Image,)
    makes = (Image, Measurement)
    hosts = Metric

    methods: tuple[Metric, ...] = Field(min_length=1, description="Metrics, each `name` or `name: {parameter: value}`.")
    reference: str | None = Field(None, description="The name of the stage that makes the reference images.")

    @staticmethod
    def _image_makers(upstream: Mapping[str, Stage]) -> list[str]:
        return [name for name, stage in upstream.items() if Image in stage.makes and Image not in stage.takes]

    def check(self, upstream: Mapping[str, Stage]) -> None:
        makers = self._image_makers(upstream)
        if self.reference is not None and self.reference not in makers:
            raise PipelineError(unknown("reference", self.reference, makers))
        for metric in self.methods:
            if metric.needs_reference and self.reference is None:
                raise PipelineError(f"metric '{metric.name}' needs 'reference': one of {', '.join(makers)}")

    def start(self, context: Context) -> None:
        self._jobs = context.jobs
        self._branches = len(self._image_makers(context.upstream))
        self._references: dict[Counters, Image] = {}
        self._waiting: defaultdict[Counters, list[Image]] = defaultdict(list)
        self._arrived: defaultdict[Counters, int] = defaultdict(int)

    def process(self, message: Image) -> Iterator[Output]:
        if message.kind != "magnitude" or "Map" in message.meta:
            yield message
        elif self.reference is None:
            yield self._jobs.submit(_measure, self.methods, message, None)
        else:
            yield from self._pair(message)

    def _pair(self, image: Image) -> Iterator[Output]:
        key = image.counters
        self._arrived[key] += 1
        if image.label == self.reference:
            self._references[key] = image
            yield image
        else:
            self._waiting[key].append(image)
        if key in self._references:
            for other in self._waiting.pop(key, []):
                yield self._jobs.submit(_measure, self.methods, other, self._references[key])
            if self._arrived[key] >= self._branches:
                del self._references[key], self._arrived[key]

    def finish(self) -> Iterator[Output]:
        if self._waiting:
            raise DataError(
                f"'{self.reference}' made no magnitude image of {next(iter(self._waiting))} to compare with"
            )
        yield from ()
