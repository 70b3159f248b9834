"""From a pipeline's name or path to its description."""

import codecs
from pathlib import Path

from stream_recon.graph.description import PipelineDescription
from stream_recon.graph.names import unknown
from stream_recon.graph.pipeline_yaml import parse_pipeline
from stream_recon.graph.registry import PIPELINE_SUFFIXES, Registry
from stream_recon.model.errors import PipelineError

DEFAULT_PIPELINE = "auto"
MAX_PIPELINE_BYTES = 1 << 20


def is_pipeline_file(pipeline: str | Path) -> bool:
    """A bare word is a name, even if the current folder has a file called that."""
    path = Path(pipeline)
    return isinstance(pipeline, Path) or pipeline != path.name or (bool(path.suffix) and path.exists())


def load_pipeline(pipeline: str | Path, registry: Registry) -> PipelineDescription:
    if is_pipeline_file(pipeline):
        return parse_pipeline(read_pipeline_text(Path(pipeline)), str(pipeline))
    return load_named_pipeline(str(pipeline), registry)


def load_named_pipeline(name: str, registry: Registry) -> PipelineDescription:
    """Looks only among the registry's pipelines, so a name from a client can open no other file."""
    known = registry.pipelines()
    stem = name.rpartition(".")[0] if name.endswith(PIPELINE_SUFFIXES) else name
    if stem not in known:
        raise PipelineError(unknown("pipeline", name, known))
    return parse_pipeline(read_pipeline_text(known[stem]), known[stem].name)


def read_pipeline_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_PIPELINE_BYTES + 1)
    except OSError as error:
        raise PipelineError(f"cannot read the pipeline {path}: {error.strerror}") from error
    if len(content) > MAX_PIPELINE_BYTES:
        raise PipelineError(f"{path} is too large to be a pipeline")
    try:
        return content.decode("utf-16" if content.startswith((codecs.BOM_LE, codecs.BOM_BE)) else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise PipelineError(f"{path}, line {line}: this is not UTF-8 text; save the file as UTF-8") from error
