"""Pipeline descriptions from Gadgetron's chain XML, versions 1 and 2."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

from stream_recon.graph.chain_elements import ChainDocument, Property, text_of
from stream_recon.graph.contracts import GadgetProperties, Stage
from stream_recon.graph.description import SOURCE, PipelineDescription, StageDescription
from stream_recon.graph.names import nearest
from stream_recon.graph.pipeline_yaml import parse_setting
from stream_recon.graph.registry import Registry
from stream_recon.model.compound import Bucket, ImageArray, ReconData
from stream_recon.model.errors import PipelineError
from stream_recon.model.limits import require_within
from stream_recon.model.messages import Image, Message, Readouts, Waveform

# A writer's class name says what it writes; the first match counts.
_WRITTEN: dict[str, type[Message]] = {
    "Bucket": Bucket,
    "ImageArray": ImageArray,
    "Buffer": ReconData,
    "ReconData": ReconData,
    "Acquisition": Readouts,
    "Waveform": Waveform,
    "Image": Image,
}
_FANOUTS = ("AcquisitionFanout", "WaveformFanout", "ImageFanout")
_KSPACE_STAGES = ("compress", "choose", "calibrate", "reconstruct")


def parse_chain(
    text: str, origin: str, registry: Registry, load_named: Callable[[str], PipelineDescription]
) -> PipelineDescription:
    """`load_named` gives the pipelines that a chain may name in place of a gadget."""
    return _Chain(ChainDocument(text, origin), registry, load_named).description()


def _written_kinds(writers: list[Element]) -> list[type[Message]]:
    names = [text_of(writer, "classname") for writer in writers]
    kinds = (next((kind for word, kind in _WRITTEN.items() if word in name), None) for name in names)
    return list(dict.fromkeys(kind for kind in kinds if kind))


def _as_methods(stages: list[StageDescription]) -> list[dict[str, Any]]:
    return [{stage.stage: dict(stage.parameters)} for stage in stages]


class _Chain:
    def __init__(
        self, document: ChainDocument, registry: Registry, load_named: Callable[[str], PipelineDescription]
    ) -> None:
        self._document = document
        self._registry = registry
        self._load_named = load_named
        self._stages: dict[str, StageDescription] = {}
        self._notes: list[str] = []
        self._added = 0

    def description(self) -> PipelineDescription:
        root = self._document.root
        if root.tag == "gadgetronStreamConfiguration":
            writers, previous = root.findall("writer"), SOURCE
            for gadget in root.findall("gadget"):
                previous = self._gadget(gadget, (previous,))
        elif root.tag == "configuration":
            if text_of(root, "version") != "2":
                raise self._document.error(root, "a <configuration> chain needs <version>2</version>")
            writers = root.findall("writers/writer")
            self._stream(self._child(root, "stream"), SOURCE)
        else:
            raise self._document.error(root, f"<{root.tag}> is not the root of a Gadgetron chain")
        for writer in writers:
            if "Dicom" in text_of(writer, "classname"):
                raise self._document.error(writer, f"the writer {text_of(writer, 'classname')} is not supported")
        # Many chains list an acquisition writer for which nothing is ever left.
        replies = tuple(_written_kinds(writers))
        summary = " ".join(text_of(root, "description").split())
        return PipelineDescription(tuple(self._stages.values()), summary, True, replies, tuple(self._notes))

    def _child(self, parent: Element, tag: str) -> Element:
        child = parent.find(tag)
        if child is None:
            raise self._document.error(parent, f"<{parent.tag}> needs a <{tag}>")
        return child

    def _stream(self, stream: Element, previous: str) -> str:
        """Add the nodes of a stream after the stage `previous`, and return the name of the last."""
        for node in stream:
            if node.tag == "gadget":
                previous = self._gadget(node, (previous,))
            elif node.tag == "parallel":
                previous = self._parallel(node, previous)
            elif node.tag in ("parallelprocess", "puredistributed"):
                previous = self._stream(self._child(node, "purestream"), previous)
            elif node.tag == "distributed":
                previous = self._distributed(node, previous)
            elif node.tag == "external":
                previous = self._external(node, previous)
            else:
                raise self._document.error(node, f"<{node.tag}> is not a node of a stream")
        return previous

    def _parallel(self, node: Element, previous: str) -> str:
        branch = self._child(node, "branch")
        if text_of(branch, "classname") not in _FANOUTS:
            raise self._document.error(branch, f"the branch {text_of(branch, 'classname')!r} is not supported")
        ends = [self._stream(stream, previous) for stream in node.findall("stream")] or [previous]
        return self._gadget(self._child(node, "merge"), tuple(dict.fromkeys(ends)))

    def _distributed(self, node: Element, previous: str) -> str:
        """Each job of an AcquisitionDistributor has gadgets of its own, which is what shapes the result."""
        distributor, stream = self._child(node, "distributor"), self._child(node, "stream")
        kind, known = text_of(distributor, "classname"), set(self._stages)
        if kind not in ("AcquisitionDistributor", "BufferDistributor"):
            raise self._document.error(distributor, f"the distributor {kind!r} is not supported")
        last = self._stream(stream, previous)
        if kind == "BufferDistributor" or last == previous or stream.find(".//parallel") is not None:
            return last
        inner = [self._stages.pop(name) for name in list(self._stages) if name not in known]
        dimension = self._document.properties(distributor).get("parallel_dimension")
        parameters = {"methods": _as_methods(inner), "dimension": dimension.value if dimension else "slice"}
        return self._add(node, "distribute", (previous,), parameters)

    def _external(self, node: Element, previous: str) -> str:
        configuration = node.find("configuration")
        parameters: dict[str, Any] = {}
        if configuration is not None:
            configuration.tail = None
            parameters["configuration"] = tostring(configuration, "unicode")
        if node.find("writers") is not None:
            parameters["sends"] = [kind.__name__ for kind in _written_kinds(node.findall("writers/writer"))]
        if (connect := node.find("connect")) is not None:
            return self._add(node, "external", (previous,), {**parameters, **connect.attrib})
        attributes = dict(self._child(node, "execute").attrib)
        if (language := attributes.pop("type", "")) != "python":
            raise self._document.error(node, f"external nodes of the type {language!r} are not supported")
        attributes["module"] = attributes.pop("name", "")
        return self._add(node, "python-gadget", (previous,), {**parameters, **attributes})

    def _gadget(self, node: Element, inputs: tuple[str, ...]) -> str:
        classname, properties = text_of(node, "classname"), self._document.properties(node)
        if classname == "PythonGadget":
            return self._python_gadget(node, inputs, properties)
        stages = self._registry.components("stage")
        if classname in stages:
            return self._add(node, classname, inputs, self._parameters(stages[classname], properties), properties)
        if classname in self._registry.pipelines():
            return self._pipeline_as_gadget(node, classname, inputs, properties)
        problem = f"the gadget {classname!r} is not supported{nearest(classname, stages, cutoff=0.85)}"
        raise self._document.error(node, " ".join([problem, *self._registry.problems]))

    def _parameters(self, stage: type[Any], properties: Mapping[str, Property]) -> dict[str, Any]:
        if not issubclass(stage, GadgetProperties):
            return {name: parse_setting(f"{name}={item.value}")[1] for name, item in properties.items()}
        assert issubclass(stage, Stage)
        for name, item in properties.items():
            if name not in stage.model_fields and name not in stage.inert_properties:
                hint = nearest(name, stage.model_fields)
                self._notes.append(f"{item.place}: {stage.name} ignores the unknown property {name!r}{hint}")
        return {name: item.value for name, item in properties.items() if name in stage.model_fields and item.value}

    def _python_gadget(self, node: Element, inputs: tuple[str, ...], properties: Mapping[str, Property]) -> str:
        configuration = Element("configuration")
        for name, item in properties.items():
            SubElement(configuration, "property", name=name, value=item.value)
        wanted = {"module": "python_module", "target": "python_class", "placement": "placement"}
        parameters = {key: properties[name].value for key, name in wanted.items() if name in properties}
        return self._add(
            node, "python-gadget", inputs, {**parameters, "configuration": tostring(configuration, "unicode")}
        )

    def _pipeline_as_gadget(
        self, node: Element, name: str, inputs: tuple[str, ...], properties: Mapping[str, Property]
    ) -> str:
        """In the place of a generic reconstruction gadget: the pipeline's k-space stages, set by `stage.parameter`."""
        settings = dict(parse_setting(f"{key}={item.value}") for key, item in properties.items() if "." in key)
        stages = self._load_named(name).with_settings(settings).stages
        if any(stage.name != stage.stage for stage in stages) or not any(s.stage == "buffer" for s in stages):
            raise self._document.error(
                node, f"the pipeline {name!r} is no plain chain, so it cannot stand for a gadget"
            )
        own = {key: item for key, item in properties.items() if "." not in key}
        parameters = self._parameters(self._registry.find("stage", "recon-data"), own)
        methods = _as_methods([stage for stage in stages if stage.stage in _KSPACE_STAGES])
        return self._add(node, "recon-data", inputs, {**parameters, "methods": methods}, own)

    def _add(
        self,
        node: Element,
        stage: str,
        inputs: tuple[str, ...],
        parameters: Mapping[str, Any],
        properties: Mapping[str, Property] | None = None,
    ) -> str:
        self._added += 1
        require_within("stages", self._added, f"{self._document.place(node)}: too many stages", PipelineError)
        stem = re.sub(r"[^\w-]", "_", text_of(node, "name") or stage)
        places = {key: item.place for key, item in (properties or {}).items()}
        description = StageDescription(stem, stage, inputs, parameters, self._document.place(node), places)
        count = 1
        while description.name in self._stages or description.name == SOURCE:
            description = replace(description, name=f"{stem}-{(count := count + 1)}")
        self._stages[description.name] = description
        return description.name
