"""The client that every server gets. It sends bytes that are ready, so it takes little of the cores."""

import socket
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

import stream_recon as sr
from stream_recon.formats.wire import CLOSE, Control, Id, encode, text_message
from stream_recon.server.sockets import reader_for, shut_down
from timing.workloads import Workload, frame_of

Address = tuple[str, int]
_PATIENCE_SECONDS = 600


@dataclass(frozen=True)
class Reply:
    """`seconds` runs from connecting to the server's close. `latencies` has an entry for each frame, if paced."""

    seconds: float
    images: list[sr.Image]
    latencies: dict[int, float]


def exchange(address: Address, workload: Workload, pipeline: str, pace: float = 0.0) -> Reply:
    """`pipeline` is a name or a YAML list. With `pace`, a readout is sent every so many seconds."""
    request = text_message(Id.PIPELINE_TEXT if pipeline.startswith("[") else Id.PIPELINE_NAME, pipeline)
    opening = encode(request) + encode(text_message(Id.HEADER, workload.xml)) + workload.noise
    images, arrivals = [], {}
    began = time.perf_counter()
    with socket.create_connection(address) as connection, ThreadPoolExecutor(1) as sender:
        reader = reader_for(connection, _PATIENCE_SECONDS)
        sending = sender.submit(_send, connection, opening, workload, pace)
        try:
            for message in reader:
                if isinstance(message, sr.Image):
                    arrivals[frame_of(message)] = time.perf_counter()
                    images.append(message)
                elif isinstance(message, Control) and "ERROR" in message.text:
                    raise sr.ProtocolError(f"{pipeline}: {message.text}")
            seconds = time.perf_counter() - began
        finally:
            shut_down(connection)
        ends = sending.result()
    return Reply(seconds, images, {frame: at - ends[frame] for frame, at in arrivals.items() if pace})


def _send(connection: socket.socket, opening: bytes, workload: Workload, pace: float) -> list[float]:
    """Returns when each frame's last readout was due, so that a server that holds the sender back gains nothing."""
    connection.sendall(opening)
    due, ends = time.perf_counter(), []
    for lines in workload.each_cycle():
        if not pace:
            connection.sendall(lines.view(np.uint8))
            continue
        for frame in lines.view(np.uint8).reshape(-1, workload.lines_in_frame, lines.itemsize):
            for line in frame:
                due += pace
                time.sleep(max(due - time.perf_counter(), 0))
                connection.sendall(line)
            ends.append(due)
    connection.sendall(encode(CLOSE))
    return ends
