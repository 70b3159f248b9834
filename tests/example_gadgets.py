"""Python gadgets as a Gadgetron user writes them."""

import os
import signal
import struct
import threading
import time
import warnings
from os import getcwd  # noqa: F401 - a name that a chain must not be able to reach
from pathlib import Path

import numpy as np

with warnings.catch_warnings():
    import gadgetron
    import ismrmrd
    from gadgetron.examples import pass_through  # noqa: F401 - as above
    from gadgetron.util import cfftn, cifftn


def report(connection, **meta):
    image = ismrmrd.Image.from_array(np.zeros((1, 1), np.float32), image_series_index=99)
    image.meta = meta
    connection.send(image)


class Identity(gadgetron.Gadget):
    def process(self, *arguments):
        self.put_next(*arguments)


class Failing(gadgetron.Gadget):
    def process(self, header, data=None):
        self.put_next(header, data)
        raise TypeError("a mistake inside")


class WrongArguments(gadgetron.Gadget):
    def process(self, first, second, third, fourth):
        self.put_next(first)


class Collecting(gadgetron.Gadget):
    """Skips the base class's __init__, and has output only at the end."""

    def __init__(self):
        self.lines, self.waveforms = [], 0

    def process_config(self, header):
        self.matrix = ismrmrd.xsd.CreateFromDocument(header).encoding[0].encodedSpace.matrixSize.x

    def process(self, header, data):
        self.lines.append((header, data))

    def process_waveform(self, waveform):
        self.waveforms += 1

    def wait(self):
        for header, data in self.lines:
            self.put_next(header, data.astype(np.complex128))
        report(self.connection, matrix=self.matrix, waveforms=self.waveforms, **self.params)


def wrapped(connection):
    Identity().handle(connection)


def scribble(connection):
    """Writes to all that it gets, before and after sending it."""
    for item in connection:
        array = item[0].data.data if isinstance(item, gadgetron.IsmrmrdReconData) else item.data
        array *= 2
        connection.send(item)
        array[...] = 0


def own_codecs(connection):
    def write(destination, line, scale):
        acquisition = ismrmrd.Acquisition.from_bytes(line)
        acquisition.data[:] *= scale
        destination.write(struct.pack("<H", 1008))
        acquisition.serialize_into(destination.write)

    connection.add_reader(1008, lambda source, kind: kind.deserialize_from(source.read).to_bytes(), ismrmrd.Acquisition)
    connection.add_writer(lambda item: isinstance(item, bytes), write, scale=3)
    connection.filter(bytes)
    while True:
        code, line = connection.next()
        assert code == 1008
        connection.send(line)


def describe_buckets(connection):
    for code, bucket in connection.iter_with_mids():
        lines = sorted(bucket.refstats[0].kspace_encode_step_1)
        report(connection, code=code, waveforms=len(bucket.waveforms), reference=lines)
        connection.send(bucket)


def relabel_arrays(connection):
    for array in connection:
        meta = ismrmrd.Meta(Comment="größer", Channels=connection.header.acquisitionSystemInformation.receiverChannels)
        array.meta = [meta.serialize()] * array.headers.size
        array.data = array.data.astype(np.complex128)
        connection.send(array)


def odd_round_trip(connection):
    values = np.arange(5, dtype=np.complex64)
    report(connection, error=np.abs(cifftn(cfftn(values, [0]), [0]) - values).max())
    for _ in connection:
        pass


def first_only(connection):
    connection.send(next(iter(connection)))


def send_nonsense(connection):
    connection.send("a string")


def endless(connection):
    next(connection)
    while True:
        report(connection, pid=os.getpid(), thread=threading.get_ident())


def stuck(connection):
    report(connection, pid=os.getpid())
    time.sleep(60)


def killed(connection):
    os.kill(os.getpid(), signal.SIGKILL)


def leave_trace(connection):
    Path(connection.config.find("property").get("value")).touch()
    for item in connection:
        connection.send(item)
