"""Helpers for building and bending scans. The FFT and the error here are written apart from the product's."""

import io
import socket
import subprocess
import sys
import threading
from dataclasses import replace

import numpy as np

import stream_recon as sr
from stream_recon.formats.wire_reader import WireReader
from stream_recon.graph.loading import load_pipeline_text
from stream_recon.graph.plan import make_plan
from stream_recon.graph.registry import Registry


def centred_ifft(kspace, axes=(-2, -1)):
    return np.fft.fftshift(np.fft.ifftn(np.fft.ifftshift(kspace, axes), axes=axes, norm="ortho"), axes)


def centred_fft(image, axes=(-2, -1)):
    return np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(image, axes), axes=axes, norm="ortho"), axes)


def rss_image(kspace):
    return np.linalg.norm(centred_ifft(kspace, tuple(range(1, kspace.ndim))), axis=0)


def error(image, reference):
    """NRMSE of the magnitude over the object, after the least-squares gain."""
    image, reference = np.abs(np.squeeze(image)).astype(float), np.abs(np.squeeze(reference)).astype(float)
    inside = reference > 0.1 * np.percentile(reference, 99)
    gain = np.linalg.lstsq(image[inside, None], reference[inside], rcond=None)[0]
    return np.linalg.norm(gain * image[inside] - reference[inside]) / np.linalg.norm(reference[inside])


def distance(values, expected):
    return np.linalg.norm(np.ravel(values) - np.ravel(expected)) / np.linalg.norm(np.ravel(expected))


def random_complex(shape, seed=0):
    rng = np.random.default_rng(seed)
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)).astype(np.complex64)


def phantom_kspace(**settings):
    """Fully sampled and noise-free, (coil, kz, ky, kx)."""
    images = sr.simulate(**{"matrix": 48, **settings}).coil_images(sr.Counters())
    return centred_fft(images, (1, 2, 3)).astype(np.complex64)


def line_mask(lines, acceleration, acs):
    mask = (np.arange(lines) - lines // 2) % acceleration == 0
    mask[lines // 2 - acs // 2 : lines // 2 - acs // 2 + acs] = True
    return mask


def lines_of(scan):
    return [batch[n : n + 1] for batch in scan.messages if isinstance(batch, sr.Readouts) for n in range(len(batch))]


def with_lines(scan, lines):
    return sr.Scan(scan.header, list(lines))


def joined(lines):
    return sr.Readouts(np.concatenate([line.headers for line in lines]), np.concatenate([line.data for line in lines]))


def edited(line, data=None, add=0, clear=0, **fields):
    headers = line.headers.copy()
    headers["flags"] = headers["flags"] & ~np.uint64(clear) | np.uint64(add)
    for name, value in fields.items():
        (headers if name in headers.dtype.names else headers["idx"])[name] = value
    return sr.Readouts(headers, line.data if data is None else data)


def counter(line, name):
    return int(line.headers["idx"][{"ky": "kspace_encode_step_1", "kz": "kspace_encode_step_2"}.get(name, name)][0])


def flagged(line, flag):
    return bool(sr.has_flag(line.headers, flag)[0])


def with_encoding(scan, **changes):
    return replace(scan, header=replace(scan.header, encodings=(replace(scan.header.encodings[0], **changes),)))


def plan_of(text, *plugins):
    registry = Registry(plugins)
    return make_plan(load_pipeline_text(text, "test.yaml", registry), registry)


def outputs_of(scan, pipeline="grappa", kind=sr.Message, settings=None, plugins=()):
    return list(sr.Run(sr.plan_pipeline(pipeline, settings, plugins), scan, wanted=(kind,)))


def warnings_of(scan, pipeline="grappa", **options):
    return [text.text for text in outputs_of(scan, pipeline, sr.Text, **options) if text.level == "WARNING"]


def pixels(scan, pipeline="grappa", **options):
    """(frame, ...) in the order of the counters."""
    images = sorted(sr.reconstruct(scan, pipeline, **options), key=lambda image: (image.series, image.counters))
    return np.array([image.pixels for image in images])


def command(*arguments, cwd=None):
    return subprocess.run(
        [sys.executable, "-m", "stream_recon", *map(str, arguments)],
        capture_output=True,
        text=True,
        cwd=cwd,
        timeout=100,
    )


def assert_adjoint(forward, adjoint, example):
    """<y, A x> = <A^H y, x> for a random y, with `example` as x."""
    image = forward(example)
    probe = random_complex(image.shape, 99)
    scale = np.linalg.norm(probe) * np.linalg.norm(image)
    assert abs(np.vdot(probe, image) - np.vdot(adjoint(probe), example)) < 1e-5 * scale


def decoded(content, chunk=1 << 30):
    """The messages in recorded traffic, up to and including the close."""
    stream = io.BytesIO(content)
    return list(WireReader(lambda buffer: stream.readinto(buffer[:chunk])))


def exchanged(port, content):
    """Send bytes to a server on loopback, and return all the bytes of its reply."""
    with socket.create_connection(("127.0.0.1", port), 60) as connection:
        sender = threading.Thread(target=connection.sendall, args=(content,))
        sender.start()
        reply = b"".join(iter(lambda: connection.recv(1 << 20), b""))
        sender.join()
    return reply
