"""Between Gadgetron's single acquisitions and our batches of them."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from stream_recon.model.messages import Message, Readouts


def single_lines(*batches: Readouts) -> Iterator[Readouts]:
    return (batch[n : n + 1] for batch in batches for n in range(len(batch)))


def _batch_key(message: Message) -> object:
    if not isinstance(message, Readouts):
        return message
    return message.data.shape[1:], None if message.trajectory is None else message.trajectory.shape[1:]


def batched(messages: Iterable[Message]) -> Iterator[Message]:
    """Gadgets send one line at a time, and stages are fast on many."""
    for _, group in itertools.groupby(messages, _batch_key):
        alike = list(group)
        lines = [message for message in alike if isinstance(message, Readouts)]
        if len(lines) < 2:
            yield from alike
            continue
        trajectories = [line.trajectory for line in lines if line.trajectory is not None]
        yield Readouts(
            np.frombuffer(b"".join(line.headers.tobytes() for line in lines), lines[0].headers.dtype),
            np.concatenate([line.data for line in lines]),
            np.concatenate(trajectories) if trajectories else None,
        )
