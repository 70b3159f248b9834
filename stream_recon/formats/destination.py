"""Where an output goes: what may be replaced there, and moving the finished files into place."""

import shutil
import uuid
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from stream_recon.formats.atomic import writing
from stream_recon.formats.export.collector import further_files, logger
from stream_recon.formats.export.dicom import is_ours
from stream_recon.model.errors import OutputError

_STAGING_PREFIX = ".stream-recon-"


def _exists_error(path: Path) -> OutputError:
    return OutputError(f"{path} already exists; choose another name or pass --overwrite")


def check_output(path: Path, inputs: Iterable[Path] = (), overwrite: bool = False) -> None:
    with writing(path):
        if not path.parent.is_dir():
            raise OutputError(f"cannot write {path}: the folder {path.parent} does not exist")
        if not path.exists():
            return
        if any(source.exists() and path.samefile(source) for source in inputs):
            raise OutputError(f"{path} is the input; choose another output")
        if not path.is_file():
            raise OutputError(f"cannot write {path}: it is not a regular file")
        if path.stat().st_size and not overwrite:
            raise _exists_error(path)


class Destination:
    """A writer makes `draft`, and any files beside it, in a hidden folder. They are moved out when all are whole."""

    def __init__(self, path: Path, inputs: Sequence[Path], overwrite: bool) -> None:
        self._path = path
        self._inputs = inputs
        self._overwrite = overwrite
        self._folder = path.parent
        self._staging_name = f"{_STAGING_PREFIX}{uuid.uuid4().hex[:12]}.part"

    @property
    def draft(self) -> Path:
        return self._folder / self._staging_name / self._path.name

    def check(self) -> None:
        check_output(self._path, self._inputs, self._overwrite)

    def prepare(self) -> None:
        self.draft.parent.mkdir()

    def moves(self) -> dict[Path, Path]:
        """Each target with its draft, checked anew, since time has passed. The file that was asked for is last."""
        drafts = sorted(self.draft.parent.iterdir(), key=lambda draft: (draft == self.draft, draft))
        moves = {self._folder / draft.name: draft for draft in drafts}
        for target in moves:
            check_output(target, self._inputs, self._overwrite)
        return moves

    def publish(self, moves: dict[Path, Path]) -> list[Path]:
        """Returns what to tell the user of."""
        for target, draft in moves.items():
            if draft.is_dir():
                target.unlink(missing_ok=True)
            draft.replace(target)
        return [self._path, *(target for target in moves if target.name != self._path.name)]

    def clean(self) -> None:
        shutil.rmtree(self.draft.parent, ignore_errors=True)


class ArrayDestination(Destination):
    """A file for each series, each with its `companions`."""

    def __init__(
        self, path: Path, inputs: Sequence[Path], overwrite: bool, companions: Sequence[Callable[[Path], Path]]
    ) -> None:
        super().__init__(path, inputs, overwrite)
        self._companions = companions

    def check(self) -> None:
        super().check()
        for array in (self._path, *further_files(self._path)):
            for path in (array, *(companion(array) for companion in self._companions)):
                check_output(path, self._inputs, self._overwrite)

    def publish(self, moves: dict[Path, Path]) -> list[Path]:
        for path in further_files(self._path):
            if path not in moves:
                logger.warning("%s is not from this run, and was left as it is", path)
        return super().publish(moves)


class ExistingFolder(Destination):
    """It may be a mount point or hold other files, so it stays. Only DICOM files that we wrote are replaced."""

    def __init__(self, path: Path, inputs: Sequence[Path], overwrite: bool) -> None:
        super().__init__(path / "images", inputs, overwrite)
        self._earlier: list[Path] = []

    def check(self) -> None:
        entries = [path for path in self._folder.iterdir() if not path.name.startswith(_STAGING_PREFIX)]
        if entries and not self._overwrite:
            raise _exists_error(self._folder)
        self._earlier = list(filter(is_ours, entries))

    def moves(self) -> dict[Path, Path]:
        self.check()
        moves = {self._folder / draft.name: draft for draft in self.draft.iterdir()}
        for target in moves.keys() - set(self._earlier):
            if target.exists() or target.is_symlink():
                raise OutputError(f"{target} was not written by stream-recon, so it stays; choose another folder")
        return moves

    def publish(self, moves: dict[Path, Path]) -> list[Path]:
        super().publish(moves)
        for path in set(self._earlier) - moves.keys():
            path.unlink()
        return [self._folder]
