"""Progress bars on standard error."""

import sys

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TextColumn, TimeElapsedColumn


class Bars(Progress):
    """A bar for each name that reports progress."""

    def __init__(self) -> None:
        columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
        super().__init__(*columns, console=Console(stderr=True), transient=True, redirect_stdout=sys.stdout.isatty())
        self._by_name: dict[str, TaskID] = {}

    def show(self, name: str, done: int, total: int | None) -> None:
        if name not in self._by_name:
            self._by_name[name] = self.add_task(name, total=total)
        self.update(self._by_name[name], completed=done, total=total)
