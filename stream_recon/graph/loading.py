"""From a pipeline's name or path to its description."""

from pathlib import Path

from stream_recon.graph.description import PipelineDescription
from stream_recon.graph.names import unknown
from stream_recon.graph.pipeline_xml import parse_chain
from stream_recon.graph.pipeline_yaml import parse_pipeline
from stream_recon.graph.registry import YAML_SUFFIXES, Registry
from stream_recon.model.errors import PipelineError
from stream_recon.model.limits import current_limits, require_within
from stream_recon.model.text import declared_encoding, wide_encoding

DEFAULT_PIPELINE = "auto"


def is_pipeline_file(pipeline: str | Path) -> bool:
    """A bare word is a name, even if the current folder has a file called that."""
    path = Path(pipeline)
    return isinstance(pipeline, Path) or pipeline != path.name or (bool(path.suffix) and path.exists())


def load_pipeline(pipeline: str | Path, registry: Registry) -> PipelineDescription:
    if is_pipeline_file(pipeline):
        return load_pipeline_text(read_pipeline_text(Path(pipeline)), str(pipeline), registry)
    return load_named_pipeline(str(pipeline), registry)


def load_pipeline_text(text: str, origin: str, registry: Registry) -> PipelineDescription:
    """YAML or chain XML, told apart by their content."""
    xml = text.lstrip("\ufeff \t\r\n")
    if not xml:
        raise PipelineError(f"{origin} is empty; a pipeline is a list of stages")
    if not xml.startswith("<"):
        return parse_pipeline(text, origin)

    def load_yaml(name: str) -> PipelineDescription:
        path = registry.pipelines()[name]
        return parse_pipeline(read_pipeline_text(path), path.name)

    return parse_chain(xml, origin, registry, load_yaml)


def find_pipeline(name: str, registry: Registry) -> Path | None:
    """Looks only among the registry's pipelines, so a name from a client can open no other file."""
    known = registry.pipelines()
    stem = name.rpartition(".")[0] if name.endswith(YAML_SUFFIXES) else name
    return known.get(stem) or known.get(f"{name}.xml")


def load_named_pipeline(name: str, registry: Registry) -> PipelineDescription:
    path = find_pipeline(name, registry)
    if path is None:
        raise PipelineError(unknown("pipeline", name, registry.pipelines()))
    return load_pipeline_text(read_pipeline_text(path), path.name, registry)


def read_pipeline_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(current_limits().pipeline_bytes + 1)
    except OSError as error:
        raise PipelineError(f"cannot read the pipeline {path}: {error.strerror}") from error
    return decode_pipeline(content, str(path))


def decode_pipeline(content: bytes, origin: str) -> str:
    require_within("pipeline_bytes", len(content), f"{origin} is too large to be a pipeline", PipelineError)
    encoding = wide_encoding(content) or declared_encoding(content) or "utf-8-sig"
    try:
        text = content.decode(encoding)
        return text.partition("\0")[0]
    except LookupError as error:
        raise PipelineError(f"{origin}: unknown encoding {encoding!r}") from error
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise PipelineError(f"{origin}, line {line}: this is not UTF-8 text; save the file as UTF-8") from error
    except ValueError as error:
        raise PipelineError(f"{origin}: this is not {encoding!r} text; save the file as UTF-8") from error
