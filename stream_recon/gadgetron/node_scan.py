"""One scan through one of our pipelines, as an external node of Gadgetron."""

import logging
from collections.abc import Generator, Iterable, Iterator, Mapping
from contextlib import closing

from stream_recon.formats.noise_store import NoiseStore
from stream_recon.gadgetron.configuration import parse_configuration, properties_in
from stream_recon.gadgetron.stages import SENDABLE
from stream_recon.gadgetron.unpacking import unpacked
from stream_recon.gadgetron.upstream import Upstream
from stream_recon.graph.activity import Activity
from stream_recon.graph.description import PipelineDescription
from stream_recon.graph.loading import DEFAULT_PIPELINE, load_named_pipeline
from stream_recon.graph.pipeline_yaml import parse_setting
from stream_recon.graph.plan import Plan, make_plan
from stream_recon.graph.registry import Registry
from stream_recon.graph.runner import Run
from stream_recon.graph.trust import Trust
from stream_recon.model.compound import Bucket, ReconData
from stream_recon.model.errors import PipelineError
from stream_recon.model.header import ScanHeader
from stream_recon.model.messages import Measurement, Message, Text

logger = logging.getLogger("stream_recon.node")

_SWITCHES = {"auto": None, "true": True, "false": False}


def _take_switch(properties: dict[str, str], name: str) -> bool | None:
    value = properties.pop(name, "auto")
    if value.lower() not in _SWITCHES:
        raise PipelineError(f"the property '{name}' must be auto, true or false, not {value[:80]!r}")
    return _SWITCHES[value.lower()]


class NodeScan:
    """The properties are `pipeline`, settings written as `stage.parameter`, and the fields of `Upstream`.

    `default` is the operator's own choice of pipeline, and is trusted as it stands.
    """

    def __init__(self, configuration: str, registry: Registry, trust: Trust, default: Plan | None = None) -> None:
        properties = properties_in(parse_configuration(configuration))
        self._upstream = Upstream(*(_take_switch(properties, name) for name in ("oversampling_removed", "whitened")))
        name = properties.pop("pipeline", "")
        if default and not name:
            description = default.description
            granted = {need for item in default.stages for need in item.stage.needs()}
        else:
            description, granted = load_named_pipeline(name or DEFAULT_PIPELINE, registry), set()
        self.plan = make_plan(_with_properties(description, properties), registry)
        for item in self.plan.stages:
            trust.check(item.name, set(item.stage.needs()) - granted)

    def run(
        self, header: ScanHeader, messages: Iterable[Message], store: NoiseStore, activity: Activity | None = None
    ) -> Run:
        """This waits for the first lines."""
        scan, noise = self._upstream.account_for(header, self._fitted(messages), store)
        return Run(self.plan, scan, wanted=(*SENDABLE, Text, Measurement), noise=noise, activity=activity)

    def _fitted(self, messages: Iterable[Message]) -> Iterator[Message]:
        """A chain that has gadgets for buckets or ReconData gets them as they are."""
        taken = {kind for item in self.plan.stages for kind in item.stage.takes if self.plan.description.any_input}
        for message in messages:
            if isinstance(message, Bucket | ReconData) and type(message) not in taken:
                yield from unpacked(message)
            else:
                yield message


def _with_properties(description: PipelineDescription, properties: Mapping[str, str]) -> PipelineDescription:
    for name in properties:
        if "." not in name:
            logger.warning("the property %r was not used: write a setting as stage.parameter", name[:80])
    return description.with_settings(
        dict(parse_setting(f"{name}={value}") for name, value in properties.items() if "." in name)
    )


def replies_of(run: Run) -> Generator[Message, None, None]:
    """Texts go to the log, since Gadgetron gives up on a node that sends one."""
    with closing(iter(run)) as outputs:
        for output in outputs:
            if isinstance(output, Text):
                logger.log(logging.getLevelName(output.level), "%s", output.text)
            elif isinstance(output, Measurement):
                logger.info("%s", output)
            else:
                yield output
