"""The parsers under test, each as a function of bytes."""

import functools
import io
import tracemalloc
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import stream_recon as sr
from fuzzing import mutations, seeds
from stream_recon.formats.header_edits import edit_header
from stream_recon.formats.header_reader import parse_header
from stream_recon.formats.wire import Control, Id, encode
from stream_recon.formats.wire_reader import WireReader
from stream_recon.graph.loading import decode_pipeline, load_named_pipeline, load_pipeline_text
from stream_recon.graph.plan import make_plan
from stream_recon.graph.registry import Registry
from stream_recon.stages.memory import Budget
from stream_recon.stages.memory.footprint import PROCESS_BYTES

MIB = 1 << 20
_registry = functools.cache(Registry)


def _wire(content):
    for message in WireReader(io.BytesIO(content).readinto):
        encode(message)


def _header(content):
    header = parse_header(content)
    assert all(np.isfinite(space.fov_mm).all() for e in header.encodings for space in (e.encoded, e.recon))
    parse_header(edit_header(content, {"receiverChannels": 4}))


def _pipeline(content):
    plan = make_plan(load_pipeline_text(decode_pipeline(content, "it"), "it", _registry()), _registry())
    plan.text.encode()
    return plan


@functools.lru_cache(32)
def _plan(request):
    if request.id == Id.PIPELINE_TEXT:
        return _pipeline(request.content)
    return make_plan(load_named_pipeline(request.text, _registry()), _registry())


def _scan(content):
    request, header, *messages = [*WireReader(io.BytesIO(content).readinto), None]
    if not isinstance(request, Control) or not isinstance(header, Control):
        return
    plan = _plan(request)
    if any(item.stage.needs() for item in plan.stages):
        return
    scan = sr.Scan(parse_header(header.content), [message for message in messages if isinstance(message, sr.Message)])
    with Budget(PROCESS_BYTES + 64 * MIB).admit(scan, plan) as admitted:
        for image in sr.Run(plan, admitted, wanted=(sr.Image,)):
            floats = [image.header[name] for name in ("field_of_view", "position", "read_dir", "phase_dir")]
            assert all(np.isfinite(values).all() for values in (image.data, *floats)), "NaN reached an image"
            encode(image)


class Target(NamedTuple):
    parse: Callable[[bytes], object]
    seeds: Callable[[], list[bytes]]
    mutate: Callable[..., bytes]
    most_bytes: int = 32 * MIB

    def mutated(self, random):
        content = random.choice(self.seeds())
        for _ in range(random.choice((1, 1, 2, 3))):
            content = self.mutate(content, random)
        return content

    def check(self, content):
        """Returns our error if the input was refused. Raises for any other, a warning, or a large allocation."""
        tracemalloc.start()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", RuntimeWarning)
                self.parse(content)
        except sr.StreamReconError as error:
            if isinstance(error, sr.StageError) and not isinstance(error.__cause__, sr.StreamReconError):
                raise
            assert str(error)
            return error
        finally:
            _, peak = tracemalloc.get_traced_memory()
            tracemalloc.stop()
            assert peak < self.most_bytes, f"{peak // MIB} MiB were allocated"


def _scans(*pipelines):
    return Target(_scan, functools.cache(lambda: seeds.scans(*pipelines)), mutations.messages, 256 * MIB)


TARGETS = {
    "wire": Target(_wire, seeds.traffic, mutations.framing),
    "header": Target(_header, seeds.headers, mutations.xml),
    "yaml": Target(_pipeline, lambda: seeds.pipelines(xml=False), mutations.yaml_text),
    "chain": Target(_pipeline, lambda: seeds.pipelines(xml=True), mutations.xml),
    "auto": _scans("auto"),
    "gadgets": _scans("Generic_Cartesian_Grappa.xml", "default.xml", "grappa_cpu.xml"),
    "compound": Target(_scan, seeds.compound_scans, mutations.messages, 256 * MIB),
}
