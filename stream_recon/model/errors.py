"""Every failure that stream-recon reports on purpose. The text of each is written for the user."""


class StreamReconError(Exception):
    """Base of all the errors below."""


class PipelineError(StreamReconError):
    """A pipeline, or a parameter in it, is invalid."""


class PluginError(StreamReconError):
    """A plugin cannot be loaded, or broke its contract."""


class DataError(StreamReconError):
    """The scan is unreadable, or cannot give a right image."""


class ProtocolError(StreamReconError):
    """A connection failed, or its peer broke the MRD protocol or reported an error."""


class OutputError(StreamReconError):
    """A result cannot be written."""


class ClusterError(StreamReconError):
    """A Dask cluster cannot be used, or has failed."""


class CancelledError(StreamReconError):
    """The run that this work belongs to has been stopped."""


class StageError(StreamReconError):
    """A stage failed while data flowed. The original exception is `__cause__`."""

    def __init__(self, stage: str, reason: str) -> None:
        super().__init__(stage, reason)
        self.stage = stage
        self.reason = reason

    def __str__(self) -> str:
        return f"stage '{self.stage}' failed: {self.reason}"


def describe(error: BaseException) -> str:
    """Our own errors speak for themselves; a foreign one needs its type to make sense."""
    if isinstance(error, StreamReconError):
        return str(error)
    return f"{type(error).__name__}: {error}" if str(error) else type(error).__name__
