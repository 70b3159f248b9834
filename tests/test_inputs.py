"""ISMRMRD files and streams, header overrides, external references and files that are cut short."""

import itertools
import subprocess
import sys
import time
from dataclasses import replace

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stream_recon as sr
from stream_recon.formats.header_writer import schema
from stream_recon.formats.wire import CLOSE, Id, encode, text_message
from support import command, decoded, distance, edited, error, flagged, joined, lines_of, pixels, with_lines


def simulated(**settings):
    return sr.simulate(**{"matrix": 32, "coils": 4, "noise_samples": 512, **settings}).scan()


def stream_parts(scan):
    return [encode(text_message(Id.HEADER, scan.header.xml)), *map(encode, lines_of(scan)), encode(CLOSE)]


def save_groups(path, groups):
    with h5py.File(path, "w") as file:
        for number, (name, scan) in enumerate(groups.items()):
            sr.save(part := path.with_name(f"part{number}.h5"), scan)
            with h5py.File(part) as source:
                source.copy("dataset", file, name)
    return path


def split_noise(scan):
    lines = lines_of(scan)
    return [with_lines(scan, [n for n in lines if flagged(n, sr.Flag.NOISE) == wanted]) for wanted in (True, False)]


def piped(content, *arguments):
    arguments = [sys.executable, "-m", "stream_recon", *map(str, arguments)]
    return subprocess.run(arguments, input=content, capture_output=True, timeout=100)


@pytest.mark.parametrize("group", ["2024-05-01-120000", "study/raw"])
def test_any_group_name(tmp_path, group):
    assert np.array_equal(pixels(save_groups(tmp_path / "scan.dat", {group: simulated()})), pixels(simulated()))


def test_the_last_measurement_is_the_default_and_others_can_be_chosen(tmp_path):
    scans = {f"dataset_{number}": simulated(seed=number) for number in (10, 1, 2)}
    path = save_groups(tmp_path / "scan.h5", scans)
    assert "using measurement dataset_10 of dataset_1, dataset_2, dataset_10" in sr.open_scan(path).notes[0]
    for measurement, name in [(None, "dataset_10"), ("dataset_1", "dataset_1"), (2, "dataset_2")]:
        assert np.array_equal(pixels(path, measurement=measurement), pixels(scans[name]))
    with pytest.raises(sr.DataError, match="it holds: dataset_1, dataset_2, dataset_10"):
        sr.open_scan(path, measurement="other")


@pytest.mark.parametrize("container", ["hdf5", "stream"])
def test_an_earlier_measurement_gives_its_noise_by_coil_name(tmp_path, container):
    def labels(order):
        return {f"coilLabel[{n}].coilName": f"coil {coil}" for n, coil in enumerate(order)}

    noise, data = split_noise(simulated())
    order = [2, 0, 3, 1]
    noise = with_lines(noise, [edited(line, line.data[:, order]) for line in lines_of(noise)])
    noise = sr.open_scan(noise, header={**labels(order), "measurementInformation.measurementID": "first"})
    needs = {"dependencyType": "Noise", "measurementDependency.measurementID": "first"}
    data = sr.open_scan(data, header={**labels(range(4)), **needs})
    path = tmp_path / "scan.mrd"
    if container == "hdf5":
        save_groups(path, {"dataset_1": noise, "dataset_2": data})
    else:
        path.write_bytes(b"".join(stream_parts(noise) + stream_parts(data)))
    assert distance(pixels(path), pixels(simulated())) < 1e-5
    assert not sr.open_scan(path).header.noise_dependency
    assert distance(pixels(data, noise_file=path), pixels(simulated())) < 1e-5


def test_a_stream_goes_through_a_pipe_with_nothing_else_on_standard_output():
    scan = simulated(slices=2)
    content = encode(text_message(Id.PIPELINE_NAME, "ignored.xml")) + b"".join(stream_parts(scan))
    result = piped(content, "run", "-", "-o", "-", "-p", "retrospective")
    images = [message for message in decoded(result.stdout) if isinstance(message, sr.Image)]
    assert b"nrmse = " in result.stderr and result.stdout.endswith(encode(CLOSE))
    expected = sr.reconstruct(scan, "retrospective")
    assert np.array_equal([image.data for image in images], [image.data for image in expected])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"\x03\x00\xff\x00\x00\x00<ism", "ends at byte 10"),
        (encode(text_message(Id.TEXT, "hello")) + encode(CLOSE), "no header"),
        (b"\x93NUMPY\x01", "damaged"),
        (b"PK\x03\x04", "damaged"),
        (b"MATLAB 5.0", "damaged"),
    ],
)
def test_unreadable_files_are_explained(tmp_path, content, message):
    (tmp_path / "scan").write_bytes(content)
    with pytest.raises(sr.DataError, match=message):
        sr.reconstruct(tmp_path / "scan")


def test_overrides_repair_a_header_here_and_on_a_server(tmp_path, server):
    scan = simulated()
    xml = scan.header.xml.replace("cartesian", "radial").replace("<y>32</y>", "<y>many</y>", 1)
    sr.save(path := tmp_path / "scan.h5", replace(scan, header=replace(scan.header, xml=xml)))
    repairs = {"trajectory": "Cartesian", "encoding[0]/encodedSpace/matrixSize/y": 32}
    assert np.array_equal(pixels(path, header=repairs), pixels(scan))
    options = [word for key, value in repairs.items() for word in ("--header", f"{key}={value}")]
    assert command("send", path, "-o", tmp_path / "out.h5", "--port", server.port, *options).returncode == 0
    assert np.array_equal(sr.read_images(tmp_path / "out.h5")[0].pixels, pixels(scan)[0])
    (tmp_path / "header.xml").write_text(scan.header.xml, "utf-16")
    assert np.array_equal(pixels(path, header_file=tmp_path / "header.xml"), pixels(scan))


def test_overrides_stay_text_and_fit_the_schema():
    changes = {"patientName": "<Müller & Co>", "calibrationMode": "separate", "userParameters.Lines": 24, "TE": 1e-3}
    xml = sr.open_scan(simulated(), header={**changes, "receiverChannels": None}).header.xml
    header = schema().CreateFromDocument(xml)
    assert header.subjectInformation.patientName == "<Müller & Co>"
    assert header.userParameters.userParameterLong[0].value == 24
    assert header.acquisitionSystemInformation.receiverChannels is None
    assert xml.index("subjectInformation") < xml.index("<encoding>") < xml.index("<TE>") < xml.index("userParameters")


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("reconSpace.matrixSise.y", 4, "did you mean 'reconSpace.matrixSize.y'"),
        ("matrixSize.y", 4, "could be"),
        ("reconSpace.matrixSize.y", "1.5", "not a whole number"),
        ("trajectory", "straight", "not one of cartesian"),
        ("encoding[2].trajectory", "epi", "no number 2"),
        ("reconSpace", 4, "name one of its parts"),
        ("", 4, "unknown element"),
    ],
)
def test_bad_overrides_are_explained(key, value, message):
    with pytest.raises(sr.DataError, match=message):
        sr.open_scan(simulated(), header={key: value})


@pytest.mark.parametrize("kind", ["full", "embedded", "separate", "array"])
@pytest.mark.parametrize("own", ["none", "embedded"])
def test_an_external_reference_unaliases_every_frame(tmp_path, kind, own):
    settings = {"matrix": 48, "coils": 8, "slices": 1 if kind == "array" else 2, "oversampling": 1, "noise": 1e-3}
    scan = simulated(acceleration=2, reference=own, reference_lines=4, repetitions=2, **settings)
    source = simulated(**settings, **({} if kind in ("full", "array") else {"acceleration": 3, "reference": kind}))
    if kind == "array":
        np.save(path := tmp_path / "acs.npy", joined(lines_of(split_noise(source)[1])).data[14:34].swapaxes(0, 1))
    else:
        sr.save(path := tmp_path / "acs.h5", source)
    opened = sr.open_scan(scan, reference=path)
    assert "<calibrationMode>separate<" in opened.header.xml
    roles = [flagged(line, sr.Flag.CALIBRATION_ONLY) for line in lines_of(opened)]
    assert [role for role, _ in itertools.groupby(roles)] == [False, True, False]
    assert error(pixels(opened), pixels(simulated(repetitions=2, **settings))) < 0.02


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        (lambda: simulated(coils=2), "2 coils are not the scan's 4"),
        (lambda: sr.open_scan(simulated(), header={"encodedSpace.fieldOfView_mm.y": 999}), "field of view"),
        (lambda: split_noise(simulated())[0], "no lines"),
    ],
)
def test_a_reference_that_does_not_fit_is_refused(reference, message):
    with pytest.raises(sr.DataError, match=message):
        sr.reconstruct(simulated(acceleration=2, reference="none"), reference=reference())


def complete_frames(lines, count):
    def frames(some):
        return {sr.Counters(0, *(int(n.headers["idx"][k][0]) for k in sr.Counters._fields[1:])) for n in some}

    return frames(line for line in lines[:count] if not flagged(line, sr.Flag.NOISE)) - frames(lines[count:])


def assert_salvaged(path, scan, expected, pipeline="auto", message="cut short"):
    whole = {image.counters: image.data for image in sr.reconstruct(scan, pipeline)}
    with pytest.raises(sr.TruncatedError, match=message) as caught:
        sr.reconstruct(path, pipeline)
    assert sorted(image.counters for image in caught.value.images) == sorted(expected)
    assert all(np.array_equal(image.data, whole[image.counters]) for image in caught.value.images)


@given(
    share=st.floats(0.1, 0.999),
    acceleration=st.sampled_from([1, 2]),
    reference=st.sampled_from(["embedded", "separate"]),
    averages=st.sampled_from([1, 2]),
    interleaved=st.booleans(),
    end_flags=st.booleans(),
)
def test_a_cut_stream_gives_just_its_complete_images(tmp_path_factory, share, interleaved, end_flags, **settings):
    scan = simulated(slices=2, repetitions=2, reference_lines=12, **settings)
    lines = [edited(line, clear=0 if end_flags else sr.Flag.ANY_END) for line in lines_of(scan)]
    if interleaved and settings["reference"] == "embedded":
        names = ("repetition", "average", "kspace_encode_step_1")
        lines[2:] = sorted(lines[2:], key=lambda line: [int(line.headers["idx"][name][0]) for name in names])
    parts = stream_parts(scan := with_lines(scan, lines))
    ends = np.cumsum([len(part) for part in parts])
    (path := tmp_path_factory.mktemp("cut") / "scan").write_bytes(b"".join(parts)[: (size := int(share * ends[-1]))])
    assert_salvaged(path, scan, complete_frames(lines, (ends[1:-1] <= size).sum()), message=f"ends at byte {size}")


@pytest.mark.parametrize("pipeline", ["auto", "default.xml"])
@pytest.mark.parametrize(("lost", "slices"), [(0, 3), (1, 2), (33, 1)])
def test_one_lost_line_costs_its_frame_in_any_pipeline(tmp_path, pipeline, lost, slices):
    scan = simulated(slices=3)
    (tmp_path / "scan").write_bytes(b"".join(stream_parts(scan)[: -1 - lost]))
    assert_salvaged(tmp_path / "scan", scan, [sr.Counters(slice=n) for n in range(slices)], pipeline)


@pytest.mark.parametrize("share", [0.4, 0.65, 0.9])
def test_a_cut_hdf5_file_is_read_as_far_as_it_goes(tmp_path, share):
    scan = simulated(matrix=64, slices=8)
    sr.save(path := tmp_path / "scan.h5", scan)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    read = []
    with pytest.raises(sr.TruncatedError):
        read.extend(line for message in sr.open_scan(path).messages for line in message.data)
    lines = lines_of(scan)
    assert len(read) > (share - 0.15) * len(lines)
    assert all(np.array_equal(got, line.data[0]) for got, line in zip(read, lines, strict=False))
    assert_salvaged(path, scan, complete_frames(lines, len(read)), message=f"{len(read)} of its {len(lines)} readouts")


def test_a_header_that_went_with_the_end_can_be_supplied(tmp_path):
    scan = simulated(slices=4)
    sr.save(path := tmp_path / "scan.h5", scan)
    size = path.stat().st_size
    with h5py.File(path, "r+") as file:
        del file["dataset/xml"]
        file["dataset/xml"] = [scan.header.xml + " " * 100_000]
    path.write_bytes(path.read_bytes()[:size])
    with pytest.raises(sr.TruncatedError, match="before its header; --header-file"):
        sr.open_scan(path)
    (tmp_path / "header.xml").write_text(scan.header.xml)
    with pytest.raises(sr.TruncatedError) as caught:
        sr.reconstruct(path, header_file=tmp_path / "header.xml")
    assert np.array_equal([image.pixels for image in caught.value.images], pixels(scan))


def test_a_slow_pipeline_loses_no_complete_image(tmp_path, monkeypatch):
    class Slow(sr.Stage):
        name = "slow"
        takes = makes = (sr.KSpace,)

        def process(self, message):
            time.sleep(0.1)
            yield message

    monkeypatch.setattr("stream_recon.graph.runner.FAILURE_GRACE_SECONDS", 0.0)
    (tmp_path / "slow.yaml").write_text("[noise, readout, buffer, slow, combine: {method: rss}]")
    (tmp_path / "scan").write_bytes(b"".join(stream_parts(simulated(slices=4))[:-20]))
    with pytest.raises(sr.TruncatedError) as caught:
        sr.reconstruct(tmp_path / "scan", tmp_path / "slow.yaml", plugins=[Slow])
    assert len(caught.value.images) == 3


@pytest.mark.parametrize("how", ["run", "send"])
def test_commands_write_the_complete_images_and_then_fail(tmp_path, server, how):
    content = b"".join(stream_parts(scan := simulated(slices=3)))[:-5000]
    result = piped(content, how, "-", "-o", tmp_path / "out.h5", *["--port", server.port] * (how == "send"))
    assert result.returncode == 1
    assert f"error: standard input is cut short: it ends at byte {len(content)}" in result.stderr.decode()
    assert np.array_equal([image.pixels for image in sr.read_images(tmp_path / "out.h5")], pixels(scan)[:2])


def test_another_failure_of_a_cut_file_writes_nothing(tmp_path):
    content = b"".join(stream_parts(simulated(slices=3, acceleration=2, reference_lines=12)))[:-5000]
    result = piped(content, "run", "-", "-o", tmp_path / "out.h5", "-p", "fft")
    assert b"cut short" in result.stderr and b"aliased" in result.stderr
    assert result.returncode == 1 and not list(tmp_path.iterdir())
