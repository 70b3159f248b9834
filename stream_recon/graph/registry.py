"""Finding plugins, and looking up their components and pipelines by name."""

import functools
import inspect
import itertools
import sys
import traceback
import uuid
from collections.abc import Iterable
from importlib.metadata import Distribution, EntryPoint, entry_points
from pathlib import Path
from types import ModuleType

import pluggy

from stream_recon.graph import hookspecs
from stream_recon.graph.conformance import check_api_version, check_class, check_parameters
from stream_recon.graph.contracts import KINDS, Component
from stream_recon.graph.names import unknown
from stream_recon.model.errors import PipelineError, PluginError, describe

Plugin = str | Path | ModuleType | type[Component]

YAML_SUFFIXES = (".yaml", ".yml")


class FileModule(ModuleType):
    """A plugin file's module. It keeps its source, for workers that cannot see the file."""

    __source__: bytes

    @classmethod
    def load(cls, name: str, path: str, source: bytes) -> "FileModule":
        module = sys.modules[name] = cls(name)
        module.__file__, module.__source__ = path, source
        try:
            exec(compile(source, path, "exec", dont_inherit=True), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
        return module


def _shipped_pipelines() -> Path:
    """Inside the package when installed from a wheel; beside it in a checkout."""
    package = Path(__file__).parents[1]
    return package / "pipelines" if (package / "pipelines").is_dir() else package.parent / "pipelines"


class Registry:
    """The installed plugins, and `plugins`: Python files, modules or component classes.

    An installed plugin that fails to load is noted in `problems`, adds nothing, and does not stop the others.
    """

    def __init__(self, plugins: Iterable[Plugin] = (), pipeline_folders: Iterable[Path] = ()) -> None:
        self.problems: list[str] = []
        self.origins: dict[type[Component], str] = {}
        self._components: dict[str, dict[str, type[Component]]] = {base.kind: {} for base in KINDS}
        self._folders = [_shipped_pipelines()]
        for entry in sorted(entry_points(group=hookspecs.PROJECT), key=_built_in_first):
            try:
                self._add_module(entry.load(), entry.value, installed=True, built_in=_is_built_in(entry.dist))
            except (Exception, SystemExit) as error:
                self.problems.append(f"plugin '{entry.name}' ({entry.value}) was not loaded: {describe(error)}")
        for plugin in dict.fromkeys(plugins):
            self._add_plugin(plugin)
        self._folders.extend(pipeline_folders)

    def components(self, kind: str) -> dict[str, type[Component]]:
        return dict(sorted(self._components[kind].items()))

    def find(self, kind: str, name: str) -> type[Component]:
        if name in self._components[kind]:
            return self._components[kind][name]
        reasons = [unknown(kind, name, self._components[kind])]
        for host in self._components["stage"].values():
            hosted = getattr(host, "hosts", None)
            if hosted and name in self._components[hosted.kind]:
                reasons.append(f"'{name}' is a {hosted.kind}: name it in a '{host.name}' stage")
        raise PipelineError(". ".join(reasons + self.problems))

    def pipelines(self) -> dict[str, Path]:
        """YAML files by their stem, chains with their .xml. A later folder's file replaces an earlier one's."""
        return _pipelines_in(self._folders)

    def _add_plugin(self, plugin: Plugin) -> None:
        if isinstance(plugin, type):
            self._add_components([plugin], plugin.__module__)
            return
        origin = plugin.__name__ if isinstance(plugin, ModuleType) else str(plugin)
        try:
            self._add_module(plugin if isinstance(plugin, ModuleType) else _import_file(Path(plugin)), origin)
        except (Exception, SystemExit) as error:
            lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == origin]
            place = f", line {lines[-1]}" if lines else ""
            raise PluginError(f"cannot load plugin {origin}{place}: {describe(error)}") from error

    def _add_module(self, module: ModuleType, origin: str, installed: bool = False, built_in: bool = False) -> None:
        if not isinstance(module, ModuleType):
            raise PluginError("its entry point must name a module, with nothing after a colon")
        check_api_version(module)
        manager = pluggy.PluginManager(hookspecs.PROJECT)
        manager.add_hookspecs(hookspecs)
        manager.register(module, origin)
        manager.check_pending()
        components = list(itertools.chain(*manager.hook.stream_recon_components())) or _classes_in(module)
        folders = [Path(folder) for folder in itertools.chain(*manager.hook.stream_recon_pipeline_folders())]
        if not components and not folders:
            raise PluginError("it defines no stage, calibrator, reconstructor, combiner or metric that sets a `name`")
        if absent := [folder for folder in folders if not folder.is_dir()]:
            raise PluginError(f"its pipeline folder {absent[0]} does not exist")
        # Installing a package must not change what a known name does.
        if installed and folders and (taken := sorted(_pipelines_in(folders).keys() & self.pipelines().keys())):
            raise PluginError(f"the pipeline name '{taken[0]}' is taken by {self.pipelines()[taken[0]]}")
        self._add_components(components, origin, built_in)
        self._folders.extend(folders)

    def _add_components(self, components: list[type[Component]], origin: str, built_in: bool = False) -> None:
        """All or none. Built-in parameters are left unbuilt, which keeps the start quick."""
        claimed: dict[tuple[str, str], type[Component]] = {}
        for component in components:
            check_class(component)
            if not built_in:
                check_parameters(component)
            kind, name = component.kind, component.name
            holder = self._components[kind].get(name) or claimed.setdefault((kind, name), component)
            if holder is not component:
                raise PluginError(f"the {kind} name '{name}' is taken by {self.origins.get(holder, holder.__name__)}")
        for (kind, name), component in claimed.items():
            self._components[kind][name], self.origins[component] = component, origin


def _built_in_first(entry: EntryPoint) -> tuple[bool, str]:
    """So that in a clash of names it is the newcomer that is refused."""
    return not _is_built_in(entry.dist), entry.value


@functools.lru_cache(1)
def _is_built_in(distribution: Distribution | None) -> bool:
    """Cached because each look at the name parses the package's metadata."""
    return distribution is not None and distribution.name == "stream-recon"


def _pipelines_in(folders: Iterable[Path]) -> dict[str, Path]:
    files = [path for folder in folders for path in sorted(folder.glob("*"))]
    pipelines = {path.stem: path for path in files if path.suffix in YAML_SUFFIXES}
    chains = {path.name: path for path in files if path.suffix == ".xml"}
    return dict(sorted(pipelines.items()) + sorted(chains.items()))


def _classes_in(module: ModuleType) -> list[type[Component]]:
    return [
        value
        for _, value in inspect.getmembers(module, inspect.isclass)
        if issubclass(value, KINDS)
        and "name" in vars(value)
        and f"{value.__module__}.".startswith(f"{module.__name__}.")
    ]


def _import_file(path: Path) -> ModuleType:
    if not path.is_file():
        raise PluginError("no such file")
    if path.suffix != ".py":
        raise PluginError("a plugin file must end in .py")
    # A name of our own, so that a file called numpy.py hides nothing, nor one client's file another's on a worker.
    return FileModule.load(f"stream_recon_file_plugin_{uuid.uuid4().hex}", str(path), path.read_bytes())
