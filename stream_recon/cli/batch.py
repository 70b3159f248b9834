"""Reconstructing many files in turn, going on after one that fails."""

from collections.abc import Sequence
from pathlib import Path

from stream_recon.cli.batch_names import Entry
from stream_recon.cli.console import counted, say
from stream_recon.cli.replay import Replay
from stream_recon.formats.atomic import writing
from stream_recon.formats.outputs import FORMATS
from stream_recon.model.errors import ClusterError, StreamReconError, describe

# One file may kill the workers. If the next fails on the cluster too, so will all the others, and slowly.
_CLUSTER_FAILURES = 2
_SUFFIXES = tuple(suffix for format in FORMATS.values() for suffix in format.suffixes)


def run_batch(replay: Replay, entries: Sequence[Entry]) -> None:
    failed: list[Path] = []
    skipped = cluster_failures = 0
    due = [entry.outputs if replay.overwrite or not entry.source.exists() else entry.unfinished() for entry in entries]
    for number, (entry, outputs) in enumerate(zip(entries, due, strict=True), 1):
        say(f"[{number}/{len(entries)}] {entry.source}")
        if not outputs:
            say(f"skipped: {', '.join(map(str, entry.outputs))} finished earlier")
            skipped += 1
            continue
        try:
            _run(replay, entry.source, outputs)
            cluster_failures = 0
        except Exception as error:
            say(f"error: {entry.source}: {describe(error)}")
            failed.append(entry.source)
            cluster_failures += isinstance(error.__cause__, ClusterError)
            if cluster_failures == _CLUSTER_FAILURES and (left := len(entries) - number):
                raise ClusterError(f"the cluster keeps failing, so {counted(left, 'file')} went untried") from error
    say(f"{len(entries) - skipped - len(failed)} done, {skipped} skipped, {len(failed)} failed")
    if failed:
        raise StreamReconError(f"{counted(len(failed), 'file')} failed: {', '.join(map(str, failed))}")


def _run(replay: Replay, source: Path, outputs: dict[Path, str]) -> None:
    for path in outputs:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
    # `open_outputs` gives a format to a lone output, and among several to those whose name does not tell.
    unnamed = [format for path, format in outputs.items() if not path.name.lower().endswith(_SUFFIXES)]
    replay.run(source, list(outputs), (unnamed or list(outputs.values()))[0], in_batch=True)
