"""The stages that host a Python gadget and an external node."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from typing import ClassVar, Literal
from xml.etree.ElementTree import SubElement, tostring

from pydantic import Field, field_validator

from stream_recon.formats.wire import CLOSE
from stream_recon.gadgetron.companions import Companions
from stream_recon.gadgetron.configuration import parse_configuration
from stream_recon.gadgetron.links import ChildLink, InlineLink, Link, NodeLink, Opening
from stream_recon.graph.contracts import Context, Output, Stage
from stream_recon.graph.trust import Need
from stream_recon.model.compound import Bucket, ImageArray, ReconData
from stream_recon.model.messages import Image, Message, Readouts, Waveform
from stream_recon.stages.batches import WarnOnce

Kind = Literal["Readouts", "Waveform", "Image", "Bucket", "ReconData", "ImageArray"]
SENDABLE = (Readouts, Waveform, Image, Bucket, ReconData, ImageArray)


class _Host(Stage):
    takes = (Message,)
    makes = (Message,)
    in_step: ClassVar[bool]

    configuration: str = Field("", description="The XML text of the <configuration> element that it is given.")
    properties: dict[str, bool | int | float | str] = Field({}, description="Properties to add to the configuration.")
    sends: tuple[Kind, ...] = Field((), description="The messages that go to it, by default all. Others go round.")

    @abstractmethod
    def _link(self, name: str, opening: Opening) -> Link: ...

    def check(self, upstream: Mapping[str, Stage]) -> None:
        parse_configuration(self.configuration)

    def start(self, context: Context) -> None:
        configuration = parse_configuration(self.configuration)
        for name, value in self.properties.items():
            text = str(value).lower() if isinstance(value, bool) else str(value)
            SubElement(configuration, "property", name=name, value=text)
        self._sent = tuple(kind for kind in SENDABLE if not self.sends or kind.__name__ in self.sends)
        self._companions = Companions(self.in_step)
        self._warn = WarnOnce()
        self._peer = self._link(context.name, Opening(tostring(configuration, "unicode"), context.header.xml))
        self._name = context.name

    def process(self, message: Message) -> Iterator[Output]:
        yield from map(self._companions.restore, self._peer.settle())
        if not isinstance(message, self._sent):
            yield message
        elif self._peer.mailbox.ended:
            yield from self._warn(f"'{self._name}' stopped before the end of its input, and the rest was dropped")
        else:
            self._companions.note(message)
            self._peer.send(message)
        yield from self._peer.replies(self._companions.restore)

    def finish(self) -> Iterator[Output]:
        yield from map(self._companions.restore, self._peer.settle())
        self._peer.send(CLOSE)
        yield from map(self._companions.restore, self._peer.mailbox.until(lambda: False))


class PythonGadget(_Host):
    """Run a Python gadget written for Gadgetron: a `gadgetron.Gadget` subclass, or a function of a connection."""

    name = "python-gadget"
    in_step = True

    module: str = Field(description="The module's dotted name. It is looked for on Python's path.")
    target: str = Field(description="The class or function, which that module or a submodule of it must define.")
    placement: Literal["inline", "child"] = Field(
        "inline", description="Where it runs: in this process, or in one of its own."
    )

    @field_validator("module")
    @classmethod
    def _plain_module(cls, name: str) -> str:
        if not all(part.replace("-", "_").isidentifier() and not part.startswith("__") for part in name.split(".")):
            raise ValueError("it must be the dotted name of a module")
        return name

    @field_validator("target")
    @classmethod
    def _plain_target(cls, name: str) -> str:
        if not name.isidentifier() or name.startswith("_"):
            raise ValueError("it must be a public name without dots")
        return name

    def needs(self) -> Iterable[Need]:
        return [Need("module", self.module), *[Need("program")] * (self.placement == "child")]

    def _link(self, name: str, opening: Opening) -> Link:
        return (ChildLink if self.placement == "child" else InlineLink)(name, self.module, self.target, opening)


class External(_Host):
    """Send the data to a Gadgetron external node that is listening, and pass on what it sends back."""

    name = "external"
    in_step = False

    address: str = Field("localhost", min_length=1, description="The node's host.")
    port: int = Field(ge=1, le=65535, description="The node's port.")
    timeout: float = Field(3600, gt=0, description="Give up on a node that is waited for and silent for this many s.")

    def needs(self) -> Iterable[Need]:
        return [Need("address", f"{self.address}:{self.port}")]

    def _link(self, name: str, opening: Opening) -> Link:
        return NodeLink(name, self.address, self.port, opening, self.timeout)
