"""What makes the stock gadgets fast and small must not show in their messages."""

import itertools
import pickle
import threading
from dataclasses import replace

import numpy as np
import pytest

import stream_recon as sr
from generic_support import chain, outputs, simulated, with_property
from stream_recon.graph.loading import load_pipeline_text
from stream_recon.graph.plan import make_plan
from stream_recon.graph.registry import Registry
from stream_recon.model.records import WAVEFORM_HEADER
from stream_recon.numerics import AliasedFrame
from stream_recon_combiners import inati_maps
from stream_recon_gadgets.core.moments import plain_moments
from stream_recon_grappa import Stencil
from support import centred_ifft, counter, distance, edited, flagged, lines_of, random_complex, with_lines

HELD = chain("Grappa_Complex", with_property("AcquisitionAccumulateTriggerGadget", send_finished_repetitions="false"))


def sorted_by_gadgets(scan, later="", plugins=()):
    registry, text = Registry(plugins), f"stages: [AcquisitionAccumulateTriggerGadget, BucketToBufferGadget, {later}]"
    return list(sr.Run(make_plan(load_pipeline_text(text, "chain.yaml", registry), registry), scan))


def repeated_scan(**settings):
    return simulated(matrix=32, coils=4, repetitions=3, **settings).scan()


@pytest.mark.parametrize(
    ("sizes", "kz", "ky"),
    [
        ((1, 24), [0] * 6, range(3, 24, 4)),
        ((1, 15), [0] * 5, range(1, 15, 3)),
        ((1, 22), [0] * 6, range(1, 22, 4)),
        ((1, 18), [0] * 3, [10, 4, 16]),
        ((6, 8), [1, 1, 3, 3, 5, 5], [0, 4, 2, 6, 0, 4]),
        ((5, 7), [3], [2]),
        ((1, 8), [], []),
    ],
)
def test_aliased_frame_equals_the_zero_filled_transform(sizes, kz, ky):
    rows = np.array(kz, int), np.array(ky, int)
    lines, weights = random_complex((len(kz), 3, 9)), random_complex((2, *sizes, 9))
    kspace = np.zeros((3, *sizes, 9), complex)
    kspace[:, rows[0], rows[1]] = lines.swapaxes(0, 1)
    frame, images = AliasedFrame(lines, rows, sizes), centred_ifft(kspace, (1, 2, 3))
    assert np.allclose(frame.weighted(weights, 2), 2 * (images[:2] * weights).sum(axis=0), atol=1e-5)
    assert np.allclose(frame.root_sum_of_squares(), np.linalg.norm(images, axis=0), atol=1e-5)


@pytest.mark.parametrize(
    ("shape", "size"), [((3, 1, 14, 37), (1, 4, 5)), ((2, 7, 8, 5), (2, 3, 5)), ((2, 1, 6, 3), (1, 2, 1))]
)
def test_plain_moments_are_those_of_the_equations(shape, size):
    data, stencil = random_complex(shape).astype(complex), Stencil.on(sr.Lattice(2, min(shape[1], 2)), size)
    (low, high), half = stencil.bounds, size[2] // 2
    places = itertools.product(*map(range, -low, shape[1:3] - high), range(half, shape[3] - half))
    sources, targets = [], []
    for z, y, x in places:
        sources.append(np.ravel([data[:, z + a, y + b, x - half : x + half + 1].T for a, b in stencil.sources]))
        targets.append(np.ravel([data[:1, z + a, y + b, x] for a, b in stencil.targets]))
    gram, cross = plain_moments(data, stencil, kept=1)
    assert distance(gram, np.conj(sources).T @ sources) < 1e-12
    assert distance(cross, np.conj(sources).T @ targets) < 1e-12


def test_inati_maps_do_not_show_their_strips_and_slabs():
    images = random_complex((9, 50, 3, 4)) + 1, random_complex((9, 1, 70, 500)) + 1
    for values, axis in zip(images, (1, 2), strict=True):
        assert distance(inati_maps(np.roll(values, 7, axis)), np.roll(inati_maps(values), 7, axis)) < 1e-5


def test_a_buffer_holds_only_its_lines_and_reads_as_zero_filled():
    scan = simulated(acceleration=4, slices=2).scan()
    lines = [line for line in lines_of(scan) if not flagged(line, sr.Flag.CALIBRATION_ONLY)]
    lines.append(edited(lines[3], data=2 * lines[3].data))
    (message,) = sorted_by_gadgets(with_lines(scan, lines))
    buffer = message.bits[0].data
    expected = np.zeros(buffer.shape, np.complex64)
    for line in lines:
        expected[counter(line, "slice"), 0, 0, :, 0, counter(line, "ky")] = line.data[0]
    assert len(pickle.dumps(buffer)) < expected.nbytes / 3
    assert np.array_equal(pickle.loads(pickle.dumps(buffer)).data, expected)
    assert np.array_equal(buffer.data, expected)
    assert np.array_equal(replace(buffer, data=3 * buffer.data).lines.dense(), 3 * expected)


def assert_same_as_when_held(scan, lines):
    early, late = (outputs(with_lines(scan, lines), text) for text in (chain(), HELD))
    assert [image.header.tobytes() for image in early] == [image.header.tobytes() for image in late]
    assert all(np.array_equal(one.data, other.data) for one, other in zip(early, late, strict=True))


def test_a_finished_repetition_is_reconstructed_before_the_scan_ends():
    scan, arrived = repeated_scan(slices=2, contrasts=2), threading.Event()

    def paused():
        *most, last = lines_of(scan)
        yield from most
        assert arrived.wait(20)
        yield last

    for _ in sr.stream(sr.Scan(scan.header, paused()), "Generic_Cartesian_Grappa.xml"):
        arrived.set()
    assert_same_as_when_held(scan, lines_of(scan))


@pytest.mark.parametrize("outer", ["slice", "ky", "phase"])
def test_repetitions_inside_another_loop_are_held(outer):
    scan = repeated_scan(slices=2, phases=2 if outer == "phase" else 1)
    lines = sorted(lines_of(scan), key=lambda line: counter(line, outer))
    assert_same_as_when_held(scan, [edited(line, add=sr.Flag.LAST_IN_SLICE) for line in lines])


def test_a_reference_at_the_end_of_the_scan_is_waited_for():
    scan = repeated_scan(reference="separate")
    assert_same_as_when_held(scan, sorted(lines_of(scan), key=lambda line: flagged(line, sr.Flag.CALIBRATION)))


def test_a_line_of_a_repetition_that_was_sent_is_an_error():
    scan = repeated_scan()
    late = with_lines(scan, [*lines_of(scan), lines_of(scan)[0]])
    with pytest.raises(sr.StageError, match=r"belongs to repetition 0.*send_finished_repetitions"):
        outputs(late, chain())
    assert len(outputs(late, HELD)) == 3


def test_a_stage_of_another_package_sees_the_whole_scan_as_one_bucket():
    scan, counts = repeated_scan(), []

    class Watcher(sr.Stage):
        """Counts the waveforms that came with each buffer."""

        name = "watcher"
        takes = makes = (sr.ReconData,)

        def process(self, message):
            counts.append(len(message.waveforms))
            yield message

    waveform = sr.Waveform(np.zeros((), WAVEFORM_HEADER), np.zeros((1, 1), np.uint32))
    later = "watcher, SimpleReconGadget, ImageArraySplitGadget"
    sorted_by_gadgets(with_lines(scan, [*lines_of(scan), waveform]), later, [Watcher])
    assert counts == [1, 1, 1]
