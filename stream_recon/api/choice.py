"""Which pipeline an input gets: the user's, or else the one that a recorded client asked for."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from logging import getLogger
from pathlib import Path
from typing import Any

from stream_recon.formats.inputs.recognise import Format, recognise
from stream_recon.formats.inputs.recording import Asked, FileScan
from stream_recon.graph.loading import DEFAULT_PIPELINE, find_pipeline, load_pipeline, load_pipeline_text
from stream_recon.graph.plan import Fallback, Plan, make_plan, plan_fallback
from stream_recon.graph.registry import Plugin, Registry
from stream_recon.graph.trust import Trust
from stream_recon.model.errors import DataError, PipelineError
from stream_recon.server.requests import Planner, settings_in
from stream_recon.version import __version__

logger = getLogger("stream_recon")


class PipelineChoice:
    """A recording may come from anywhere, so its pipeline may do only what `trust` allows. `settings` go on top."""

    def __init__(
        self,
        pipeline: str | Path | None,
        settings: Mapping[str, Any] | None = None,
        plugins: Iterable[Plugin] = (),
        fallback: str | Path | None = None,
        trust: Trust | None = None,
    ) -> None:
        self._pipeline, self._settings, self._trust = pipeline, settings or {}, trust or Trust()
        self._registry = Registry(plugins)
        for problem in self._registry.problems:
            logger.warning("%s", problem)
        self._fallback = None if fallback is None else plan_fallback(fallback, self._registry)

    @cached_property
    def own(self) -> Plan:
        """For an input that asks for nothing."""
        description = load_pipeline(DEFAULT_PIPELINE if self._pipeline is None else self._pipeline, self._registry)
        return make_plan(description.with_settings(self._settings), self._registry).backed_by(self._fallback)

    def check(self, sources: Iterable[object]) -> None:
        """Find a mistake in the user's pipeline before any input is read, unless the inputs may bring their own."""
        if self._pipeline is not None or not any(map(_is_stream, sources)):
            _ = self.own

    def plan_for(self, scan: FileScan, tell: Callable[[str], None]) -> Plan:
        if self._pipeline is not None or scan.asked is None:
            return self.own
        try:
            plan = self._requested(scan.asked) if scan.asked.noted.pipeline is None else self._noted(scan.asked)
        except PipelineError as error:
            hint = "run takes --plugin and the --allow options as serve does, and -p chooses another pipeline"
            raise PipelineError(f"the recorded pipeline cannot be used: {error} ({hint})") from error
        if plan is None:
            return self.own
        tell("using the recorded pipeline and settings; -p chooses another")
        if self._settings:
            plan = make_plan(plan.description.with_settings(self._settings), self._registry).backed_by(plan.fallback)
        return plan.backed_by(self._fallback)

    def _noted(self, asked: Asked) -> Plan:
        """What the server ran, with every default filled in: it needs none of the server's folders."""
        noted = asked.noted
        if noted.release != __version__:
            logger.warning("stream-recon %s made this recording, so pixels may differ", noted.release[:40])
        plan = self._trusted(noted.pipeline or "")
        return plan.backed_by(noted.fallback and Fallback(noted.fallback[0], self._trusted(noted.fallback[1])))

    def _trusted(self, text: str) -> Plan:
        description = load_pipeline_text(text, "its text", self._registry)
        plan = make_plan(replace(description, fallback=None), self._registry)
        for item in plan.stages:
            self._trust.check(item.name, item.stage.needs())
        return plan

    def _requested(self, asked: Asked) -> Plan | None:
        """As a server without options would read the stream."""
        settings = next((found for text in asked.texts if (found := settings_in(text)) is not None), None)
        if asked.pipeline is None and not settings:
            if asked.noted.is_recording:
                logger.warning("the recording has no notes, so the server's default pipeline is not known")
            return None
        default = make_plan(load_pipeline(DEFAULT_PIPELINE, self._registry), self._registry)
        planner = Planner(self._registry, default, self._trust)
        try:
            return planner.plan(asked.pipeline, settings)
        except PipelineError:
            name = asked.pipeline and planner.name_in(asked.pipeline)
            if asked.noted.is_recording or not name or find_pipeline(name, self._registry):
                raise
        # Other programs save streams too, with the names of their own reconstructions.
        logger.warning("the stream asks for %r, which is unknown here; %s is used", name[:80], DEFAULT_PIPELINE)
        return None


def _is_stream(source: object) -> bool:
    with suppress(DataError):
        return isinstance(source, str | Path) and recognise(Path(source)) == Format.STREAM
    return False
