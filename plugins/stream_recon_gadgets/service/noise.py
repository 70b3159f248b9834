"""Noise adjustment, and the answer to a client's question about stored noise."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from pydantic import Field

from stream_recon import (
    Array,
    Context,
    DataError,
    DependencyReply,
    Flag,
    GadgetProperties,
    Message,
    Prewhiten,
    Readouts,
    Stage,
    Text,
    has_flag,
)

_FILE_PREFIX = "GadgetronNoiseCovarianceMatrix_"


class NoiseAdjust(Prewhiten, GadgetProperties):
    """The stage `noise`, with Gadgetron's triangular whitener."""

    name = "NoiseAdjustGadget"
    inert_properties: ClassVar[frozenset[str]] = GadgetProperties.inert_properties | {
        "noise_dependency_folder",
        "noise_dependency_prefix",
        "noise_dwell_time_us_preset",
    }

    perform_noise_adjust: bool = Field(True, description="If false, noise is stored but the data are not whitened.")
    pass_nonconformant_data: bool = Field(True, description="If false, data that cannot be whitened are an error.")
    scale_only_channels_by_name: str = Field("", description="Coils to scale but not decorrelate, between commas.")

    def start(self, context: Context) -> None:
        super().start(context)
        names = {name.strip() for name in self.scale_only_channels_by_name.split(",")}
        self._scaled_only = [index for index, name in enumerate(context.header.coil_names) if name in names]
        self._saw_noise = False

    def process(self, message: Readouts) -> Iterator[Message]:
        self._saw_noise |= bool(has_flag(message.headers, Flag.NOISE).any())
        for output in super().process(message):
            unwhitened = isinstance(output, Readouts) and output.noise is None and self._saw_noise
            if unwhitened and not self.pass_nonconformant_data and not has_flag(message.headers, Flag.NOT_KSPACE).all():
                raise DataError("the noise does not fit the data, and pass_nonconformant_data is false")
            yield output

    @property
    def whitens(self) -> bool:
        return self.whiten and self.perform_noise_adjust

    def whitening_matrix(self, covariance: Array) -> Array:
        apart = np.isin(np.arange(len(covariance)), self._scaled_only)
        covariance = np.where(np.logical_or.outer(apart, apart), np.diag(covariance.diagonal()), covariance)
        robust = super().whitening_matrix(covariance)
        if round((robust @ covariance @ robust.conj().T).trace().real) < len(covariance):
            return robust
        return np.linalg.inv(np.linalg.cholesky(covariance))


class NoiseSummary(Stage, GadgetProperties):
    """At the end of its input, tell the client whether a noise scan is in the store, and its levels."""

    name = "NoiseSummaryGadget"
    takes = ()
    makes = (DependencyReply,)

    noise_file: str = Field("", description=f"The measurement ID, which may follow '{_FILE_PREFIX}'. Not a path.")

    def start(self, context: Context) -> None:
        self._library = context.noise

    def process(self, message: Message) -> Iterator[Message]:
        yield message

    def finish(self) -> Iterator[Message]:
        try:
            found = self._library.find(self.noise_file.removeprefix(_FILE_PREFIX)) if self._library else ()
        except DataError as error:
            found = ()
            yield Text(str(error), "WARNING")
        if not found:
            yield DependencyReply({"status": "failed"})
            return
        noise = max(found, key=lambda measurement: len(measurement.covariance))
        sigmas = np.sqrt(noise.covariance.diagonal().real)
        # Gadgetron's "mean" is the sum, and clients are written against that.
        levels = {"min_sigma": sigmas.min(), "max_sigma": sigmas.max(), "mean_sigma": sigmas.sum()}
        figures = {**levels, "noise_dwell_time_us": noise.dwell_us, "channels": len(sigmas)}
        yield DependencyReply({"status": "success", **{name: f"{value:g}" for name, value in figures.items()}})
