import numpy as np
import pytest

import stream_recon as sr
from stream_recon.cli.dumps import dumping
from stream_recon.formats.wire import Id, text_message
from stream_recon.graph.registry import Registry
from stream_recon.server.requests import Planner
from support import centred_ifft, distance, pixels, plan_of

SIMULATION = sr.simulate(matrix=32, coils=4, acceleration=2, reference_lines=12)


def run(*dumps, pipeline="grappa", overwrite=False):
    plan = dumping(sr.plan_pipeline(pipeline), dumps, (), overwrite)
    return np.array([image.pixels for image in sr.Run(plan, SIMULATION.scan(), wanted=(sr.Image,))])


def last(path, kind):
    return [message for message in sr.read_dump(path) if isinstance(message, kind)][-1]


@pytest.mark.parametrize("pipeline", ["grappa", "Generic_Cartesian_Grappa.xml"])
def test_every_point_can_be_dumped_and_the_pixels_stay(tmp_path, pipeline):
    names = ["source", *(planned.name for planned in sr.plan_pipeline(pipeline).stages)]
    images = run(*(f"{name}={tmp_path / name}" for name in names), pipeline=pipeline)
    assert np.array_equal(images, pixels(SIMULATION.scan(), pipeline))
    assert all(list(sr.read_dump(tmp_path / name)) for name in names)
    assert np.array_equal(last(tmp_path / names[-1], sr.Image).pixels, images[-1])
    for read, sent in zip(sr.read_dump(tmp_path / "source"), SIMULATION, strict=True):
        assert np.array_equal(read.data, sent.data) and np.array_equal(read.headers, sent.headers)
    assert (tmp_path / "source").stat().st_mode & 0o777 == 0o600


def test_a_frame_comes_back_with_its_sampling_reference_and_kernel(tmp_path):
    (image,) = run(f"reconstruct={tmp_path / 'filled'}")
    frame = last(tmp_path / "filled", sr.KSpace)
    shown = np.linalg.norm(centred_ifft(frame.data[:, 0]), axis=0)
    assert distance(shown / shown.max(), image / image.max()) < 1e-5
    assert (frame.sampling.lattice, frame.sampling.readout, frame.counters) == (sr.Lattice(2), slice(0, 32), (0,) * 6)
    assert frame.reference.data.shape[0] == 4
    assert frame.calibration.__type__.endswith("GrappaKernel") and frame.calibration.weights.dtype == np.complex64


def test_only_a_dump_is_replaced_and_only_on_request(tmp_path):
    (scan := tmp_path / "scan").write_text("precious")
    with pytest.raises(sr.OutputError, match="not a dump"):
        run(f"buffer={scan}", overwrite=True)
    with pytest.raises(sr.StageError, match="not a dump"):
        list(sr.Run(plan_of(f"[dump: {{file: {scan}, overwrite: true}}]"), SIMULATION.scan()))
    assert scan.read_text() == "precious"
    run(f"buffer={tmp_path / 'a'}")
    with pytest.raises(sr.OutputError, match="exists"):
        run(f"finish={tmp_path / 'a'}")
    run(f"finish={tmp_path / 'a'}", overwrite=True)
    assert last(tmp_path / "a", sr.Image)


@pytest.mark.parametrize(
    ("dumps", "message"),
    [(["buffer"], "STAGE=FILE"), (["bufer=a"], "did you mean 'buffer'"), (["buffer=a", "noise=./a"], "named twice")],
)
def test_a_bad_request_is_explained(dumps, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(sr.StreamReconError, match=message):
        run(*dumps)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda content: content[:-4], "incomplete"),
        (lambda content: content[:-40], "cut short"),
        (lambda content: content.replace(b"dump 1", b"dump 2", 1), "version '2'"),
        (lambda content: content[1:], "not a stream-recon dump"),
    ],
)
def test_a_damaged_dump_is_named(tmp_path, change, message):
    run(f"source={tmp_path / 'a'}")
    (tmp_path / "a").write_bytes(change((tmp_path / "a").read_bytes()))
    with pytest.raises(sr.DataError, match=message):
        list(sr.read_dump(tmp_path / "a"))


@pytest.mark.parametrize("text", ["[dump: {file: FILE}]", "[distribute: {methods: [dump: {file: FILE}]}]"])
def test_a_client_cannot_make_the_server_write(server, tmp_path, text):
    (tmp_path / "dump.yaml").write_text(text.replace("FILE", str(tmp_path / "written")))
    with pytest.raises(sr.ProtocolError, match="would write a file"):
        list(sr.send(SIMULATION.scan(), tmp_path / "dump.yaml", port=server.port))
    assert not (tmp_path / "written").exists()


@pytest.mark.parametrize(
    ("text", "settings"),
    [("dumping", {}), ("{fallback: dumping, stages: [noise]}", {}), (None, {"file": "b"}), (None, {"overwrite": True})],
)
def test_a_client_cannot_borrow_or_change_the_operators_dump(tmp_path, text, settings):
    (tmp_path / "dumping.yaml").write_text("[dump: {file: a}]")
    registry = Registry(pipeline_folders=[tmp_path])
    planner = Planner(registry, plan_of("[dump: {file: a}]"), sr.Trust())
    assert planner.plan(None).stages[0].stage.file == "a"
    with pytest.raises(sr.PipelineError, match="would write a file"):
        planner.plan(text and text_message(Id.PIPELINE_TEXT, text), settings)


def test_a_failed_run_leaves_what_came_before(tmp_path):
    with pytest.raises(sr.StageError, match="aliased"):
        run(f"buffer={tmp_path / 'a'}", pipeline="fft")
    assert any(isinstance(message, sr.KSpace) for message in sr.read_dump(tmp_path / "a"))
