"""The stages that take readouts must not care where batches begin and end, however odd the scan."""

import gc
import itertools
import weakref
from dataclasses import replace

import numpy as np
import pytest

import stream_recon as sr
from stream_recon import Flag
from stream_recon.model.header import Limit
from stream_recon.stages import Buffer, PrepareReadouts, Prewhiten
from support import counter, edited, flagged, joined, lines_of, with_encoding

TINY = {"matrix": 24, "coils": 2, "acceleration": 2, "reference_lines": 8, "noise_samples": 0, "oversampling": 1}
VOLUME = {"partitions": 12, "acceleration_z": 2}


def odd_scan(seed):
    """A header, lines and parameters for the buffer, each bent in a few of the ways in which scans go wrong."""
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    def sometimes(share=0.15):
        return rng.random() < share

    loops = {name: pick(1, 1, 2) for name in ("slices", "averages", "repetitions")}
    kind = {"reference": pick("embedded", "embedded", "separate", "interleaved"), "acceleration": pick(1, 2, 2, 3)}
    scan = sr.simulate(**TINY | loops | kind | (VOLUME if sometimes(0.1) else {})).scan()
    lines = lines_of(scan)
    if sometimes(0.4):
        cleared = pick(Flag.ANY_END, Flag.ANY_END, Flag.CALIBRATION, Flag.CALIBRATION_AND_IMAGING)
        lines = [edited(line, clear=cleared) for line in lines]
    if sometimes():
        step = pick(1, 1, 3)
        lines = [edited(line, kspace_encode_step_1=counter(line, "ky") + step) for line in lines]
    if sometimes(0.3):
        order = pick(
            lambda line: counter(line, "ky") % 4,
            lambda line: abs(counter(line, "ky") - 12),
            lambda line: flagged(line, Flag.CALIBRATION_ONLY),
            lambda line: not flagged(line, Flag.CALIBRATION),
            lambda line: rng.random(),
        )
        lines.sort(key=order)
    elif sometimes(0.3):
        # The lattice is whole in the middle of a run of like lines.
        lines = [edited(line, clear=Flag.ANY_END | Flag.CALIBRATION) for line in lines]
        lines.sort(key=lambda line: counter(line, "ky") % kind["acceleration"])
    for _ in range(pick(0, 0, 1, 2)):
        start = rng.integers(len(lines))
        part = lines[start : start + pick(1, 3, 10)]
        change = pick({}, {"add": Flag.LAST_IN_SLICE}, {"measurement_uid": 7}, {"add": Flag.NAVIGATOR})
        lines[start : start + pick(0, len(part))] = [edited(line, **change) for line in part] * pick(0, 1, 2)
    if sometimes(0.3):
        mode = pick("", "embedded", "separate")
        scan = with_encoding(scan, calibration_mode=mode, acceleration=(1, pick(1, 2, 4)))
    if sometimes():
        limits = scan.header.encodings[0].limits
        scan = with_encoding(scan, limits={**limits, "ky": Limit(0, 23, pick(0, 8, 15))})
    declared = {"EmbeddedRefLinesE1": pick("6", "8", "8")} if sometimes(0.3) else {}
    switches = {name: sometimes(0.1) for name in ("wait_for_close", "number_lines")}
    parameters = {**switches, "reference_in_image": not sometimes(), "incomplete": pick("error", "keep")}
    return replace(scan.header, user_parameters=declared), lines, parameters


def described(message):
    if isinstance(message, sr.Reference):
        return message.counters, message.origin, message.centre, message.data
    if isinstance(message, sr.KSpace):
        reference = described(message.reference) if message.reference else ()
        position = int(message.centre_line["scan_counter"])
        return message.counters, str(message.sampling), position, message.mask, message.data, *reference
    return (message.text,)


def started(stage, header):
    stage.start(sr.Context(stage.name, header, None, {}, 0, ""))
    return stage


def events(header, batches, parameters):
    """What leaves the buffer, and for each message the number of lines that had gone in."""
    stage, found, counts, count = started(Buffer(**parameters), header), [], [], 0
    try:
        for batch in [*batches, None]:
            count += 1 if batch is None else len(batch)
            for message in stage.finish() if batch is None else stage.process(batch):
                found.append(described(message))
                counts.append(count)
    except sr.DataError as error:
        found.append((str(error),))
    return found, counts


def batched(lines, sizes):
    edges = list(itertools.takewhile(lambda n: n < len(lines), itertools.accumulate(itertools.cycle(sizes), initial=0)))
    return [joined(lines[start:stop]) for start, stop in itertools.pairwise([*edges, len(lines)])]


def turning_within_a_run(event):
    """Scans in which something is decided between two lines that look alike."""
    scan = sr.simulate(**TINY | {"reference": "separate", "reference_lines": 12}).scan()
    header, lines = scan.header, [edited(line, clear=Flag.ANY_END) for line in lines_of(scan)]
    if event == "the frame ends":
        lines += [edited(line, kspace_encode_step_1=counter(line, "ky") + 1) for line in lines[12:16]]
    elif event == "the reference ends":
        header = replace(header, user_parameters={"RefLinesE1": "11"})
    elif event == "a second prescan begins":
        lines = [edited(line, data=2 * line.data) for line in lines[:12]] + lines
    return header, lines, {}


@pytest.mark.parametrize("case", [*range(60), "the frame ends", "the reference ends", "a second prescan begins"])
def test_any_batches_give_the_same_frames_references_and_warnings_as_early_as_they_can(case):
    header, lines, parameters = odd_scan(case) if isinstance(case, int) else turning_within_a_run(case)
    expected, due = events(header, lines, parameters)
    assert expected
    for sizes in ([len(lines)], [7, 2, 19]):
        batches = batched(lines, sizes)
        actual, counts = events(header, batches, parameters)
        np.testing.assert_equal(actual, expected)
        ends = np.cumsum([*map(len, batches), 1])
        assert counts == ends[np.searchsorted(ends, due)].tolist()


@pytest.mark.parametrize("settings", [{}, {"reference": "separate"}, VOLUME])
def test_the_reference_goes_ahead_once_it_is_whole_and_is_the_one_that_the_frame_carries(settings):
    scan = sr.simulate(**TINY | settings).scan()
    stage, lines = started(Buffer(), scan.header), lines_of(scan)
    (sent_at, reference), (_, frame) = ((n, out) for n, line in enumerate(lines) for out in stage.process(line))
    assert frame.reference is reference
    assert sent_at <= 1 + max(n for n, line in enumerate(lines) if flagged(line, Flag.CALIBRATION))


@pytest.mark.parametrize("wait_for_close", [False, True])
def test_the_buffer_lets_go_of_a_frame_that_it_has_sent(wait_for_close):
    scan = sr.simulate(**TINY, slices=3, averages=2).scan()
    stage, sent = started(Buffer(wait_for_close=wait_for_close), scan.header), []
    gc.disable()
    try:
        for message in itertools.chain(stage.process(joined(lines_of(scan))), stage.finish()):
            if isinstance(message, sr.KSpace):
                assert not any(array() is not None for array in sent)
                sent.append(weakref.ref(message.data.base))
    finally:
        gc.enable()
    assert len(sent) == 3


def test_huge_samples_are_not_taken_for_infinite_ones():
    scan = sr.simulate(**TINY).scan()
    line = edited(lines_of(scan)[0], data=np.full((1, 2, 24), 1e30, np.complex64))
    (whitened,) = started(Prewhiten(), scan.header).process(line)
    (prepared,) = started(PrepareReadouts(), scan.header).process(whitened)
    assert np.array_equal(prepared.data, line.data)
