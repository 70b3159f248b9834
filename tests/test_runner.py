import itertools
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stream_recon as sr
from stream_recon.graph.node import Brisk
from support import distance, lines_of, plan_of

SCAN = sr.simulate(matrix=16, coils=2, noise=0).scan()
LINE = lines_of(SCAN)[0]


@dataclass(frozen=True, eq=False)
class Token(sr.Message):
    path: tuple


class Number(sr.Stage):
    name, takes, makes = "number", (sr.Readouts,), (Token,)

    def start(self, context):
        self._numbers = itertools.count()

    def process(self, message):
        yield Token((next(self._numbers),))


class Visit(sr.Stage):
    """Signs each token, in a job that takes a random time."""

    name, takes, makes = "visit", (Token,), (Token,)
    copies: int = 1
    fail_at: int = -1

    def start(self, context):
        self._context = context

    def process(self, message):
        for _ in range(self.copies):
            yield self._context.jobs.submit(self._sign, message)

    def _sign(self, token):
        time.sleep(random.random() / 500)
        if token.path[0] == self.fail_at:
            raise ValueError("bad token")
        return Token((*token.path, self._context.name))


def run(text, messages, *plugins, **options):
    return sr.Run(plan_of(text, Number, Visit, *plugins), sr.Scan(SCAN.header, messages), **options)


def stage_threads():
    time.sleep(0.2)
    return [thread for thread in threading.enumerate() if thread.name in ("number", "visit", "source", "spin")]


def test_branches_merge_in_the_order_of_the_inputs():
    graph = """
    - number
    - visit: {name: a}
    - visit: {name: b, inputs: number}
    - visit: {name: both, inputs: [b, a]}
    """
    paths = [token.path for token in run(graph, [LINE] * 20)]
    assert paths == [(number, branch, "both") for number in range(20) for branch in "ba"]


@given(st.data())
def test_any_graph_is_deterministic_and_cannot_deadlock(data):
    names, text = ["number"], "- number\n"
    for index in range(data.draw(st.integers(2, 5))):
        inputs = data.draw(st.lists(st.sampled_from(names), min_size=1, max_size=2, unique=True))
        text += f"- visit: {{name: s{index}, inputs: {inputs}, copies: {data.draw(st.integers(0, 2))}}}\n"
        names.append(f"s{index}")
    tight, roomy = ([token.path for token in run(text, [LINE] * 3, queue_bytes=size)] for size in (1, 1 << 20))
    assert tight == roomy


def test_a_message_that_passes_both_branches_comes_out_once():
    note = sr.Text("hello")
    assert list(run("[number, {visit: {name: a}}, {visit: {name: b, inputs: number}}]", [note])) == [note]


def test_a_slow_reader_holds_the_source_back():
    read = []
    outputs = iter(run("[number, visit]", (read.append(n) or LINE for n in itertools.count()), queue_bytes=2000))
    next(outputs)
    time.sleep(0.3)
    assert 2 < len(read) < 60
    outputs.close()
    assert not stage_threads()


def test_output_flows_while_the_source_waits():
    answered = threading.Event()

    def source():
        yield LINE
        assert answered.wait(10)
        yield LINE

    assert [answered.set() or token.path[0] for token in run("[number, visit]", source())] == [0, 1]


def test_a_failure_names_its_stage_after_the_earlier_output_and_stops_everything():
    seen = []
    with pytest.raises(sr.StageError, match="stage 'visit' failed: ValueError: bad token") as caught:
        seen.extend(token.path[0] for token in run("[number, {visit: {fail_at: 3}}]", itertools.repeat(LINE)))
    assert seen == [0, 1, 2]
    assert isinstance(caught.value.__cause__, ValueError)
    assert not stage_threads()


class Quick(sr.Stage, Brisk):
    """Notes the thread that it runs on."""

    name, takes, makes = "quick", (sr.Readouts,), (Token,)
    fail_at: int = -1

    def start(self, context):
        self._numbers = itertools.count()

    def process(self, message):
        if (number := next(self._numbers)) == self.fail_at:
            raise ValueError("bad line")
        time.sleep(0.02 * (len(message) > 1))
        yield Token((number, len(message), threading.current_thread().name))


def once_started(messages):
    time.sleep(0.3)
    yield from messages


def test_a_few_readouts_stay_on_the_senders_thread_and_overtake_nothing():
    many, note = sr.Readouts(LINE.headers.repeat(2), np.zeros((2, 2, 1 << 17), np.complex64)), sr.Text("between")
    outputs = run("[quick]", once_started([LINE, many, note, LINE]), Quick)
    expected = [(0, 1, "source"), (1, 2, "quick"), note, (2, 1, "source")]
    assert [getattr(output, "path", output) for output in outputs] == expected


def test_a_stage_that_fails_on_the_senders_thread_is_named_and_fed_no_more():
    seen = []
    with pytest.raises(sr.StageError, match="stage 'quick' failed: ValueError: bad line"):
        seen.extend(t.path[0] for t in run("[{quick: {fail_at: 2}}]", once_started(itertools.repeat(LINE)), Quick))
    assert seen == [0, 1]
    assert not stage_threads()


def test_a_failure_cancels_a_long_solve_downstream():
    stopped = threading.Event()
    progress = []

    class Spin(sr.Stage):
        name, takes, makes = "spin", (Token,), (Token,)

        def process(self, message):
            try:
                for step in itertools.count():
                    sr.checkpoint(step, 10**9)
                    time.sleep(0.01)
            finally:
                stopped.set()

    with pytest.raises(sr.StageError, match="bad token"):
        list(run("[number, {visit: {fail_at: 1}}, spin]", [LINE] * 2, Spin, on_progress=lambda *a: progress.append(a)))
    assert stopped.wait(5)
    assert progress[1] == ("spin", 1, 10**9)


@pytest.mark.parametrize(
    ("body", "message"),
    [(lambda: [LINE], "yielded Readouts"), (lambda: None, "must yield"), (lambda: exit(3), "SystemExit")],
)
def test_a_stage_that_breaks_its_contract_is_named(body, message):
    class Broken(Number):
        name = "broken"

        def process(self, message):
            return body()

    with pytest.raises(sr.StageError, match=f"stage 'broken'.*{message}"):
        list(run("[broken]", [LINE], Broken))


def test_stages_are_timed_and_a_given_executor_is_used_and_left_running():
    with ThreadPoolExecutor(1) as executor:
        running = run("[number, visit]", [LINE] * 5, executor=executor)
        assert len(list(running)) == 5
        assert executor._threads
        assert executor.submit(int).result() == 0
    assert running.timings["visit"].messages == 5
    assert running.timings["visit"].job_seconds > running.timings["number"].job_seconds == 0


def test_methods_fan_out_and_meet_in_a_metric():
    graph = """
    - readout
    - buffer
    - combine: {name: plain, method: rss}
    - combine: {name: weighted, method: adaptive, inputs: buffer}
    - measure: {inputs: [weighted, plain], reference: plain, methods: [nrmse: {fit_gain: false, threshold: 0}]}
    """
    outputs = list(sr.Run(plan_of(graph), sr.simulate(matrix=32, slices=2).scan(), wanted=(sr.Image, sr.Measurement)))
    assert [(output.label, output.counters.slice) for output in outputs[::3]] == [("plain", 0), ("plain", 1)]
    plain, weighted, measurement = outputs[:3]
    assert (plain.series, weighted.series) == (0, 1)
    assert (
        measurement.value == weighted.meta["Metric.nrmse"] == pytest.approx(distance(weighted.data, plain.data), 1e-4)
    )


def test_shared_arrays_cannot_be_changed_in_place():
    class Vandal(sr.Reconstructor):
        name = "vandal"

        def reconstruct(self, kspace, calibration):
            kspace.data[:] = 0

    with pytest.raises(sr.StageError, match="read-only"):
        sr.reconstruct(
            sr.simulate(matrix=32, acceleration=2).scan(), settings={"reconstruct.method": "vandal"}, plugins=[Vandal]
        )


@pytest.mark.parametrize(("result", "message"), [(lambda data: data[0], "shape"), (lambda data: data * np.nan, "NaN")])
def test_a_methods_result_is_checked(result, message):
    class Wrong(sr.Reconstructor):
        name = "wrong"

        def reconstruct(self, kspace, calibration):
            return result(kspace.data)

    with pytest.raises(sr.StageError, match=f"reconstructor 'wrong'.*{message}"):
        sr.reconstruct(
            sr.simulate(matrix=32, acceleration=2).scan(), settings={"reconstruct.method": "wrong"}, plugins=[Wrong]
        )
