"""A real scheduler and two worker processes on loopback, against the same runs on threads."""

import importlib.util
import os
import shutil
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import dask
import distributed
import numpy as np
import psutil
import pytest

import stream_recon as sr
from stream_recon.cli.main import app
from stream_recon.graph.cluster.connection import TIMEOUT_VARIABLE
from stream_recon.graph.cluster.local import local_cluster
from support import distance, lines_of, plan_of, with_lines

PLUGIN = Path(__file__).with_name("cluster_plugin.py")
SLICES = sr.simulate(matrix=32, coils=4, acceleration=2, reference_lines=12, slices=4)
VOLUME = sr.simulate(matrix=24, partitions=16, coils=4, acceleration=2, reference_lines=12)
BOTH = pytest.mark.parametrize("simulation", [SLICES, VOLUME], ids=["slices", "planes"])


@pytest.fixture(scope="module")
def address():
    with dask.config.set({"distributed.scheduler.allowed-failures": 1}), local_cluster(2) as found:
        yield found


@pytest.fixture(scope="module")
def client(address):
    with distributed.Client(address, set_as_default=False) as connected:
        yield connected


@pytest.fixture(scope="module")
def cluster(address):
    with sr.open_executor(address) as executor:
        yield executor


@pytest.fixture
def probe(tmp_path):
    """Makes plans from a plugin file that is gone before any job starts."""

    def plan(template="[noise, readout, {}]", plugin=None, **parameters):
        copy = Path(shutil.copy(PLUGIN, tmp_path / "mine.py"))
        method = {"method": "probe", "check_aliasing": False, **parameters}
        stages = f"buffer, calibrate: {{method: levels}}, reconstruct: {method}, combine: {{method: rss}}"
        made = plan_of(template.replace("{}", stages), plugin or copy)
        copy.unlink()
        return made

    return plan


def results(plan, simulation, executor=None, **options):
    return list(sr.Run(plan, simulation.scan(), wanted=(sr.Image, sr.Text), executor=executor, **options))


def assert_same(got, expected):
    assert [type(message) for message in got] == [type(message) for message in expected]
    assert any(isinstance(message, sr.Image) for message in got)
    for ours, theirs in zip(got, expected, strict=True):
        if isinstance(ours, sr.Image):
            assert (ours.counters, ours.meta.get("Warnings")) == (theirs.counters, theirs.meta.get("Warnings"))
            assert ours.meta.keys() == theirs.meta.keys()
            assert distance(ours.data, theirs.data) < 1e-5
        else:
            assert ours.text == theirs.text


def last_meta(messages):
    return [message for message in messages if isinstance(message, sr.Image)][-1].meta


def signed_in(folder):
    return {int(path.stem): path.read_text() for path in folder.glob("*.pid")}


def wait_for(path):
    deadline = time.monotonic() + 30
    while not path.exists():
        assert time.monotonic() < deadline, f"{path.name} never appeared"
        time.sleep(0.01)


@contextmanager
def bare_scheduler():
    http = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "0.5s"}),
        distributed.LocalCluster(n_workers=0, host="127.0.0.1", protocol="tcp", scheduler_kwargs=http) as bare,
    ):
        yield bare


@pytest.mark.parametrize(
    ("pipeline", "simulation"),
    [("grappa", SLICES), ("sparse-pruno", VOLUME), ("Generic_Cartesian_Grappa.xml", SLICES)],
)
def test_shipped_pipelines_give_the_local_images_in_order(cluster, pipeline, simulation):
    plan = sr.plan_pipeline(pipeline, {"reconstruct.iterations": 3} if simulation is VOLUME else {})
    assert_same(results(plan, simulation, cluster), results(plan, simulation))


@BOTH
def test_a_plugin_file_runs_on_all_workers_at_once_and_on_one_thread_in_each(cluster, probe, tmp_path, simulation):
    got = results(probe(folder=str(tmp_path), meet=2), simulation, cluster)
    assert_same(got, results(probe(), simulation))
    assert list(signed_in(tmp_path).values()) == ["1 1"] * 2 and os.getpid() not in signed_in(tmp_path)
    assert last_meta(got)["reconstruct.answer"] == 42
    assert last_meta(got)["Warnings"].count("a warning from the probe") == 1


def test_frames_larger_than_a_queue_still_run_side_by_side(cluster, probe, tmp_path):
    large = sr.simulate(np.ones((13, 512, 512), np.complex64), acceleration=8, repetitions=2)
    results(probe(folder=str(tmp_path), meet=2), large, cluster)
    assert len(signed_in(tmp_path)) == 2


def test_the_chains_of_a_distributed_node_run_side_by_side(cluster, probe, tmp_path):
    plan = probe("[noise, readout, distribute: {methods: [{}]}]", folder=str(tmp_path), meet=2)
    got = [message for message in results(plan, SLICES, cluster) if isinstance(message, sr.Image)]
    assert_same(got, [message for message in results(probe(), SLICES) if isinstance(message, sr.Image)])
    assert len(signed_in(tmp_path)) == 2 and os.getpid() not in signed_in(tmp_path)


def test_a_plugin_module_that_workers_cannot_import_travels_too(address, cluster, probe, monkeypatch):
    spec = importlib.util.spec_from_file_location("only_here", PLUGIN)
    monkeypatch.setitem(sys.modules, "only_here", module := importlib.util.module_from_spec(spec))
    spec.loader.exec_module(module)
    with pytest.raises(sr.StageError, match=r"a worker cannot load this job: .*only_here"):
        results(probe(plugin=module), SLICES, cluster)
    with sr.open_executor(address, plugins=[module]) as executor:
        assert_same(results(probe(plugin=module), SLICES, executor), results(probe(), SLICES))


def test_frames_come_back_with_the_references_that_they_share(cluster):
    series = sr.simulate(matrix=32, coils=4, acceleration=2, reference="separate", repetitions=3)
    plan = plan_of("[buffer, calibrate: {method: tikhonov}, reconstruct: {method: grappa}]")
    here, there = (list(sr.Run(plan, series.scan(), wanted=(sr.KSpace,), executor=on)) for on in (None, cluster))
    assert len({id(frame.reference) for frame in there}) == len({id(frame.reference) for frame in here}) < len(there)


@pytest.mark.parametrize(("act", "reason"), [("tell", "changes variables outside itself"), ("lock", "cannot pickle")])
def test_planes_that_cannot_travel_are_solved_here(cluster, probe, caplog, act, reason):
    got, expected = results(probe(act=act), VOLUME, cluster), results(probe(act=act), VOLUME)
    assert_same(got, expected)
    assert last_meta(got)["reconstruct.seen"] == last_meta(expected)["reconstruct.seen"]
    assert reason in caplog.text


@BOTH
@pytest.mark.parametrize("act", ["refuse", "odd", "exit"])
def test_errors_read_as_they_do_on_threads(cluster, probe, simulation, act):
    texts = []
    for executor in (None, cluster):
        with pytest.raises(sr.StageError) as raised:
            results(probe(act=act), simulation, executor)
        texts.append(str(raised.value))
    assert texts[0] == texts[1]


@BOTH
def test_cancelling_stops_the_task_on_its_worker(cluster, probe, tmp_path, simulation):
    run = sr.Run(probe(folder=str(tmp_path), act="spin"), simulation.scan(), executor=cluster)
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(list, run)
        wait_for(tmp_path / "spinning")
        run.cancel()
        assert isinstance(running.exception(), sr.CancelledError)
    wait_for(tmp_path / "cancelled")


def test_a_stalled_job_holds_the_source_back(cluster, probe, tmp_path):
    scan = sr.simulate(matrix=32, coils=4, acceleration=2, reference_lines=12, slices=60).scan()
    lines, read = lines_of(scan), []
    source = replace(with_lines(scan, lines), messages=(read.append(line) or line for line in lines))
    run = sr.Run(probe(folder=str(tmp_path), act="spin"), source, executor=cluster, queue_bytes=1 << 15)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(list, run)
        wait_for(tmp_path / "spinning")
        time.sleep(0.5)
        run.cancel()
    assert len(read) < len(lines) / 2


def test_the_command_and_the_python_call_take_a_scheduler(address, client, scan_file, tmp_path):
    def tasks():
        return client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)

    local, before = sr.reconstruct(scan_file), tasks()
    app(["run", str(scan_file), "-o", str(tmp_path / "out.h5"), "--scheduler", address], standalone_mode=False)
    assert (between := tasks()) > before
    assert_same(sr.reconstruct(scan_file, scheduler=address), local)
    assert tasks() > between
    assert distance(np.stack([i.data for i in sr.read_images(tmp_path / "out.h5")]), [i.data for i in local]) < 1e-5


def test_a_server_uses_its_own_cluster_and_no_client_can_name_one(address, cluster):
    with sr.Server(port=0, executor=cluster) as server:
        images = list(sr.send(SLICES.scan(), "grappa", port=server.port))
        assert (
            distance(np.stack([i.data for i in images]), [i.data for i in sr.reconstruct(SLICES.scan(), "grappa")])
            < 1e-5
        )
        with pytest.raises(sr.ProtocolError, match="scheduler"):
            list(sr.send(SLICES.scan(), "grappa", port=server.port, settings={"reconstruct.scheduler": address}))


def test_a_local_cluster_listens_on_loopback_only(client):
    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    assert set(client.run(os.getpid).values()) <= {process.pid for process in processes}
    sockets = [found for process in processes for found in process.net_connections() if found.status == "LISTEN"]
    assert {found.laddr.ip for found in sockets} == {"127.0.0.1"}


@pytest.mark.parametrize(("version", "problem"), [("0.0.1", "has stream-recon 0.0.1"), (None, "cannot import")])
def test_a_worker_with_another_version_or_none_is_refused(address, client, cluster, probe, version, problem):
    def install(version):
        sys.modules["stream_recon.version"] = version and type(sys)("version")
        if version:
            sys.modules["stream_recon.version"].__version__ = version

    client.run(install, version)
    try:
        with pytest.raises(sr.ClusterError, match=f"the worker tcp://127.0.0.1:.* {problem}"):
            sr.reconstruct(SLICES.scan(), scheduler=address)
        with pytest.raises(sr.StageError, match=f"a worker {problem}"):
            results(probe(), SLICES, cluster)
    finally:
        client.run(install, sr.__version__)


@BOTH
def test_a_worker_killed_in_mid_scan_changes_nothing(cluster, client, probe, tmp_path, simulation):
    got = results(probe(folder=str(tmp_path), act="die once"), simulation, cluster)
    assert (tmp_path / "died").exists()
    assert_same(got, results(probe(), simulation))
    client.wait_for_workers(2, 60)


def test_a_job_that_kills_every_worker_ends_the_run(cluster, client, probe, tmp_path):
    with pytest.raises(sr.StageError, match="2 workers died in turn"):
        results(probe(folder=str(tmp_path), act="die"), SLICES, cluster)
    client.wait_for_workers(2, 60)


def test_an_absent_or_empty_cluster_is_refused(monkeypatch):
    monkeypatch.setenv(TIMEOUT_VARIABLE, "0.3")
    with socket.socket() as closed, socket.create_server(("127.0.0.1", 0)) as silent:
        closed.bind(("127.0.0.1", 0))
        for place in (closed, silent):
            with pytest.raises(sr.ClusterError, match="cannot reach a Dask scheduler"):
                sr.reconstruct(SLICES.scan(), scheduler=f"127.0.0.1:{place.getsockname()[1]}")
    monkeypatch.setenv(TIMEOUT_VARIABLE, "1")
    with bare_scheduler() as bare, pytest.raises(sr.ClusterError, match="has no workers"):
        sr.reconstruct(SLICES.scan(), scheduler=bare.scheduler_address)


@pytest.mark.parametrize(("loss", "problem"), [("scheduler", "was lost"), ("workers", "are gone")])
def test_a_cluster_that_goes_in_mid_scan_ends_the_run(monkeypatch, probe, tmp_path, loss, problem):
    monkeypatch.setenv(TIMEOUT_VARIABLE, "1")

    async def start(address):
        return await distributed.Worker(address, nthreads=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")

    with bare_scheduler() as bare, ThreadPoolExecutor(1) as pool:
        worker = bare.sync(start, bare.scheduler_address)
        with sr.open_executor(bare.scheduler_address) as executor:
            running = pool.submit(results, probe(folder=str(tmp_path), act="spin"), VOLUME, executor)
            wait_for(tmp_path / "spinning")
            bare.sync(bare.scheduler.close) if loss == "scheduler" else bare.sync(worker.close, executor_wait=False)
            assert problem in str(running.exception())
        bare.sync(worker.close, executor_wait=False)


def test_the_choice_of_a_cluster_is_checked(monkeypatch):
    with pytest.raises(sr.ClusterError, match="not both"):
        sr.reconstruct(SLICES.scan(), scheduler="unused", workers=2)
    with pytest.raises(sr.ClusterError, match="at least 1 worker"):
        sr.reconstruct(SLICES.scan(), workers=0)
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(sr.ClusterError, match=r"pip install 'stream-recon\[dask\]'"):
        sr.reconstruct(SLICES.scan(), workers=2)
