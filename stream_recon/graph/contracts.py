"""What a plugin implements: a stage, or one of the four narrower methods that built-in stages host.

Each is a pydantic model. Its fields are its parameters, declared once for validation, `--set` and the listing.
"""

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

from pydantic import BaseModel, ConfigDict

from stream_recon.graph.jobs import Job, Jobs
from stream_recon.graph.trust import Need
from stream_recon.model.arrays import Array, Shape
from stream_recon.model.header import ScanHeader
from stream_recon.model.messages import Calibration, KSpace, Message, Reference
from stream_recon.model.noise import NoiseLibrary
from stream_recon.model.sampling import Lattice


class Component(BaseModel):
    """Base of all plugin classes. Pipelines know one by `name`; its docstring is its entry in the listing."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, validate_default=True, defer_build=True)

    kind: ClassVar[str]
    name: ClassVar[str]


@dataclass(frozen=True)
class Training:
    """What a calibrator learns from. `lattice` is None under irregular sampling.

    `kspace` is the frame to be reconstructed, and is given only to a calibrator that sets `needs_kspace`.
    """

    reference: Reference
    lattice: Lattice | None
    kspace: KSpace | None = None

    @property
    def acs(self) -> Array:
        return self.reference.data


class Calibrator(Component):
    """Learns from the reference lines. Unless it `needs_kspace`, one result serves all frames that share them.

    One that copes with a reference of fewer than 2R + 1 lines clears `needs_two_cells`.
    """

    kind: ClassVar[str] = "calibrator"
    produces: ClassVar[type[Calibration]]
    needs_kspace: ClassVar[bool] = False
    needs_two_cells: ClassVar[bool] = True

    @abstractmethod
    def calibrate(self, training: Training) -> Calibration:
        """Return an instance of `produces`."""


class Reconstructor(Component):
    """Fills in the missing lines, with any calibration of the type that it `accepts` (None: it needs none)."""

    kind: ClassVar[str] = "reconstructor"
    accepts: ClassVar[type[Calibration] | None] = None

    @abstractmethod
    def reconstruct(self, kspace: KSpace, calibration: Any) -> Array:
        """Return a new array shaped like `kspace.data`."""

    def predict_held_out(self, trial: KSpace, calibration: Any) -> Array:
        """Like `reconstruct`, on the small frame that checks for aliasing. Override it to skip costly preparations."""
        return self.reconstruct(trial, calibration)

    def unmixing_weights(self, kspace: KSpace, calibration: Any, combination: Array) -> Array | None:
        """Optional, for a linear method under `unmix`: weights for the aliased coil images of frames on this lattice.

        Their weighted sum must be that of the filled coil images under `combination` (coil, z, y, x).
        """
        return None

    def noise_paths(self, kspace: KSpace, calibration: Any, combination: Array) -> Iterable[Array] | None:
        """Optional, for a linear method's analytic maps: how the acquired lines' noise reaches each pixel.

        The filled coil images are summed with the weights `combination` (coil, z, y, x). Return arrays like it, each
        the weights of one independent line of noise. Lines that are only kept give `combination`, once each.
        """
        return None


class Combiner(Component):
    """Makes one image of the coil images."""

    kind: ClassVar[str] = "combiner"
    keeps_phase: ClassVar[bool] = True
    needs_reference: ClassVar[bool] = False

    def prepare(self, reference: Reference, shape: Shape) -> Any:
        """With `needs_reference`: whatever `combine` can reuse for all (z, y, x) images of this reference."""
        return reference

    @abstractmethod
    def combine(self, coil_images: Array, prepared: Any) -> Array:
        """Return (z, y, x) from (coil, z, y, x)."""

    def combine_kspace(self, kspace: Array, shape: Shape, prepared: Any) -> Array | None:
        """Optional: the same result from the coils' k-space, resized to `shape`, without holding all their images."""
        return None


class Metric(Component):
    """Puts a number on an image, or makes a map of it.

    One that is `of_sampling` is given, in place of the pixels, which of the frame's due lines were acquired.
    """

    kind: ClassVar[str] = "metric"
    needs_reference: ClassVar[bool] = True
    of_sampling: ClassVar[bool] = False

    @abstractmethod
    def measure(self, image: Array, reference: Any) -> float | Array:
        """Both are (z, y, x), like a map. `reference` is None if the pipeline has none."""


@dataclass(frozen=True)
class Context:
    """A stage's view of its run.

    `upstream` holds the stages that feed this one, directly or not, and `downstream` those that it feeds, each with
    the nearest first. `ordinal` counts the stages of the same class before it in the pipeline. `pipeline` is the YAML
    text, with every parameter written out.
    """

    name: str
    header: ScanHeader
    jobs: Jobs
    upstream: Mapping[str, "Stage"]
    ordinal: int
    pipeline: str
    noise: NoiseLibrary | None = None
    downstream: Mapping[str, "Stage"] = field(default_factory=dict)


Output = Message | Job[Any]


class Stage(Component):
    """Maps a stream of messages to a stream of messages.

    It is given the message types that it `takes`, and replaces each by what it yields; all others pass it by.
    The first type in `takes` must be produced upstream. `makes` lists every type it yields, apart from Text;
    Message stands for any.
    Each run has its own copy of the stage, which may keep state in attributes that start with an underscore.
    """

    kind: ClassVar[str] = "stage"
    takes: ClassVar[tuple[type[Message], ...]]
    makes: ClassVar[tuple[type[Message], ...]]
    hosts: ClassVar[type[Component] | None] = None

    def check(self, upstream: Mapping[str, "Stage"]) -> None:
        """Raise PipelineError if this stage cannot work after those. Called before any data flows."""

    def needs(self) -> Iterable[Need]:
        """What these parameters make it do beyond computing. A server allows a client only what its operator did."""
        hosted = getattr(self, "methods", ()) if self.hosts is Stage else ()
        return [need for stage in hosted for need in stage.needs()]

    def start(self, context: Context) -> None:
        """Called once, before the first message."""

    @abstractmethod
    def process(self, message: Any) -> Iterable[Output]:
        """Yield messages, or jobs from `context.jobs` that give a message or a list of them. Order is kept."""

    def finish(self) -> Iterable[Output]:
        """Called at the end of the scan, to flush what is left."""
        return ()


class GadgetProperties:
    """Mix this into a stage whose parameters are a Gadgetron gadget's properties.

    In chain XML they are then plain text, `inert_properties` are passed over, and unknown ones only give a warning.
    """

    inert_properties: ClassVar[frozenset[str]] = frozenset(
        {"debug_folder", "pass_on_undesired_data", "perform_timing", "verbose"}
    )


KINDS: tuple[type[Component], ...] = (Stage, Calibrator, Reconstructor, Combiner, Metric)
