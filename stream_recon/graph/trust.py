"""What a client's pipeline may make the server do, beyond computing."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, NamedTuple

from stream_recon.model.errors import PipelineError

DEFAULT_MODULES = ("gadgetron.examples",)


class Need(NamedTuple):
    """`target` is a module's dotted name, host:port, or a file to write."""

    kind: Literal["module", "program", "address", "file"]
    target: str = ""


@dataclass(frozen=True)
class Trust:
    """Allowing a module allows its submodules. `child_processes` lets allowed modules run in a process of their own."""

    modules: tuple[str, ...] = ()
    addresses: tuple[str, ...] = ()
    child_processes: bool = False

    def check(self, stage: str, needs: Iterable[Need]) -> None:
        for kind, target in needs:
            if kind == "file":
                raise PipelineError(f"stage '{stage}' would write a file, which a server never does for a client")
            if kind == "module":
                allowed = any(f"{target}.".startswith(f"{module}.") for module in (*DEFAULT_MODULES, *self.modules))
                action, option = f"import the module {target}", f"--allow-module {target}"
            elif kind == "address":
                allowed = target in self.addresses
                action, option = f"connect to {target}", f"--allow-address {target}"
            else:
                allowed = self.child_processes
                action, option = "start a program", "--allow-child-processes"
            if not allowed:
                raise PipelineError(f"stage '{stage}' would {action}, which needs a server started with {option}")
