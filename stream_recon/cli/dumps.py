"""The option --dump STAGE=FILE."""

from collections.abc import Iterable
from pathlib import Path

from stream_recon.formats.dump import check_dump_path
from stream_recon.graph.plan import Plan, make_plan
from stream_recon.graph.registry import Plugin, Registry
from stream_recon.model.errors import OutputError, PipelineError
from stream_recon.stages.dump import with_dumps


def dumping(
    plan: Plan, dumps: Iterable[str], plugins: Iterable[Plugin], overwrite: bool, outputs: Iterable[Path] = ()
) -> Plan:
    """`outputs` are the run's other files, which a dump must not share."""
    files: dict[str, Path] = {}
    for dump in dumps:
        stage, _, file = dump.partition("=")
        if not stage or not file:
            raise PipelineError(f"--dump {dump}: write it as STAGE=FILE")
        if stage in files:
            raise PipelineError(f"--dump names the stage '{stage}' twice")
        path = Path(file).expanduser()
        if path.resolve() in {other.resolve() for other in (*outputs, *files.values())}:
            raise OutputError(f"{path} is named twice; each dump needs a file of its own")
        check_dump_path(path, overwrite)
        files[stage] = path
    return make_plan(with_dumps(plan.description, files, overwrite), Registry(plugins)) if files else plan
