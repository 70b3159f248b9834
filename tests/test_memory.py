"""The memory budget."""

import threading
from dataclasses import replace

import numpy as np
import pytest

import stream_recon as sr
from stream_recon.stages.memory import Budget, parse_size, require_within_budget
from stream_recon.stages.memory.sizes import default_budget
from support import with_encoding

CHAIN = "Generic_Cartesian_Grappa.xml"
MIB = 1 << 20


def header_only(size=(1, 256, 256), coils=32, **counts):
    """An accelerated scan with these loop counts in its header."""
    nz, ny, nx = size
    scan = sr.simulate(matrix=16, coils=2, acceleration=2, reference_lines=4).scan()
    limits = {name: sr.Limit(0, count - 1, 0) for name, count in counts.items()}
    spaces = {"encoded": sr.Space((nz, ny, 2 * nx), (5, 200, 400)), "recon": sr.Space(size, (5, 200, 200))}
    scan = with_encoding(scan, limits=limits, **spaces)
    return replace(scan.header, coils=coils)


def batches(order, coils=32):
    """A line for each (slice, repetition). Their samples take no memory."""
    headers = np.zeros(len(order), sr.READOUT_HEADER)
    headers["idx"]["slice"], headers["idx"]["repetition"] = np.transpose(order)
    data = np.broadcast_to(np.complex64(0), (len(order), coils, 512))
    return [sr.Readouts(headers[first : first + 50], data[first : first + 50]) for first in range(0, len(order), 50)]


def passed(header, messages, pipeline="grappa", budget=600 * MIB, settings=None):
    with Budget(budget).admit(sr.Scan(header, messages), sr.plan_pipeline(pipeline, settings=settings)) as scan:
        return sum(len(batch) for batch in scan.messages)


@pytest.mark.parametrize(("text", "amount"), [("8G", 8 * 10**9), ("512MiB", 512 * MIB), ("1.5 gib", 1536 * MIB)])
def test_sizes(text, amount):
    assert parse_size(text) == amount


@pytest.mark.parametrize("text", ["", "lots", "-1G", "0", "8 gigs", "nan", "1,5G", "1.2.3G", "1e400"])
def test_what_is_no_size_is_refused(text):
    with pytest.raises(sr.PipelineError, match="like 8G"):
        parse_size(text)


@pytest.mark.parametrize(
    ("line", "file"), [("0::/a/b", "a/memory.max"), ("4:memory:/a/b", "memory/memory.limit_in_bytes")]
)
def test_the_default_follows_the_control_group(tmp_path, line, file):
    files = {"proc/self/cgroup": line, f"sys/fs/cgroup/{file}": "1000000\n", "sys/fs/cgroup/a/b/memory.max": "max\n"}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert default_budget(tmp_path) == 900000


@pytest.mark.parametrize("pipeline", ["auto", "fft", CHAIN, "default.xml", "grappa_cpu.xml"])
def test_a_huge_header_is_refused_with_the_estimate(pipeline):
    with pytest.raises(sr.DataError, match=r"needs about [\d.]+ TiB.*4096 x 4096 x 1024.*32 coils.*--memory"):
        require_within_budget(header_only((1024, 4096, 4096)), sr.plan_pipeline(pipeline), None)


@pytest.mark.parametrize("pipeline", ["auto", CHAIN])
def test_generous_limits_refuse_nothing(pipeline):
    header = header_only(repetition=65536, phase=500, slice=65536, average=32768, segment=4096)
    assert passed(header, batches([(0, 0)] * 128), pipeline) == 128


def test_a_chain_that_keeps_all_slices_is_refused_from_the_header_and_a_stream_is_not():
    header = header_only(slice=200)
    with pytest.raises(sr.DataError, match="200 frames held at once"):
        require_within_budget(header, sr.plan_pipeline(CHAIN), 600 * MIB)
    assert passed(header, batches([(place, 0) for place in range(200) for _ in range(128)])) == 200 * 128


def test_an_iterative_method_needs_more_unless_it_is_only_one_route():
    header = header_only((24, 256, 256))
    require_within_budget(header, sr.plan_pipeline("auto"), 1400 * MIB)
    with pytest.raises(sr.DataError, match="needs about"):
        require_within_budget(header, sr.plan_pipeline("sparse-pruno"), 1400 * MIB)


def test_interleaved_slices_are_refused_at_their_second_line():
    messages = iter(batches([(place, 0) for _ in range(128) for place in range(200)]))
    with pytest.raises(sr.DataError, match="frames held at once"):
        passed(header_only(slice=200), messages)
    assert len(list(messages)) > 500


@pytest.mark.parametrize(
    ("pipeline", "settings", "keeps"),
    [
        ("grappa", None, False),
        ("default.xml", None, False),
        (CHAIN, None, False),
        (CHAIN, {"AcquisitionAccumulateTriggerGadget.send_finished_repetitions": False}, True),
        ("fft", {"buffer.wait_for_close": True}, True),
    ],
)
def test_the_length_of_a_scan_counts_only_where_it_is_kept(pipeline, settings, keeps):
    messages = batches([(place, frame) for frame in range(100) for _ in range(32) for place in range(2)])
    if keeps:
        with pytest.raises(sr.DataError, match="frames held at once"):
            passed(header_only(), messages, pipeline, settings=settings)
    else:
        assert passed(header_only(), messages, pipeline, settings=settings) == 6400


def test_a_header_without_coils_is_caught_at_the_first_readout():
    header = header_only((64, 256, 256), coils=None)
    assert passed(header, batches([(0, 0)], coils=1)) == 1
    with pytest.raises(sr.DataError, match="64 coils"):
        passed(header, batches([(0, 0)], coils=64))


def test_a_scan_waits_for_the_memory_that_another_holds():
    budget, plan = Budget(1400 * MIB), sr.plan_pipeline("grappa")
    scan = sr.Scan(header_only((24, 256, 256)), batches([(0, 0)]))
    with budget.admit(scan, plan) as second:
        with budget.admit(scan, plan) as first:
            list(first.messages)
            assert "waiting for" in next(second.messages).text
            waiting = threading.Thread(target=list, args=(second.messages,))
            waiting.start()
            waiting.join(0.1)
            assert waiting.is_alive()
        waiting.join(10)
        assert not waiting.is_alive()


def test_two_growing_scans_do_not_wait_for_each_other():
    budget, plan, outcomes = Budget(1400 * MIB), sr.plan_pipeline("grappa"), []
    both_hold_some = threading.Barrier(2)

    def growing():
        yield from batches([(0, 0)], coils=4)
        both_hold_some.wait(10)
        yield from batches([(0, 0)], coils=32)

    def run():
        try:
            with budget.admit(sr.Scan(header_only((28, 256, 256), coils=None), growing()), plan) as scan:
                outcomes.append(type(list(scan.messages)[-1]))
        except sr.DataError as error:
            outcomes.append(type(error))

    threads = [threading.Thread(target=run, daemon=True) for _ in range(2)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join(10)
    assert set(outcomes) == {sr.DataError, sr.Readouts}


def test_the_server_refuses_and_goes_on(scan_file):
    large = sr.simulate(matrix=16, coils=2).scan()
    xml = large.header.xml.replace("<z>1</z>", "<z>30000</z>")
    with sr.Server(port=0, memory="300MiB") as server:
        with pytest.raises(sr.ProtocolError, match=r"needs about .* budget is 300\.0 MiB"):
            list(sr.send(sr.Scan(replace(large.header, xml=xml), large.messages), port=server.port))
        assert len(list(sr.send(scan_file, port=server.port))) == 3
