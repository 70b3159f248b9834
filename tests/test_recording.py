"""Recording streams on a server, and replaying them."""

import errno
import json
import os
import shutil
import stat
from pathlib import Path

import numpy as np
import pytest

import stream_recon as sr
from stream_recon.api.scans import pipeline_request
from stream_recon.formats.header_reader import parse_header
from stream_recon.formats.wire import CLOSE, Control, Id, encode, text_message
from stream_recon.server.logs import ScanLog
from support import decoded, distance, edited, exchanged, flagged, lines_of, pixels, rss_image

SCAN = sr.simulate(matrix=32, coils=4, acceleration=2, reference_lines=12, slices=2).scan()
LINES = lines_of(SCAN)
NOISE = [line for line in LINES if flagged(line, sr.Flag.NOISE)]
STORED = Path(__file__).parent / "stored/20260101T000000.000000Z-00000000.v1.mrd"
SETTINGS = {"calibrate.weight": 0.5}
SCALED = (Path(__file__).parents[1] / "pipelines/grappa.yaml").read_text().replace("- finish", "- finish: {scale: 3}")


def stream_of(request=None, lines=LINES, xml=SCAN.header.xml):
    pipeline, settings = request or (None, None)
    messages = [pipeline, text_message(Id.HEADER, xml), settings, *lines, CLOSE]
    return b"".join(encode(message) for message in messages if message is not None)


def identified(own, noise=""):
    needs = f"<dependencyType>Noise</dependencyType><measurementID>{noise}</measurementID>"
    content = (
        f"<measurementID>{own}</measurementID>"
        + f"<measurementDependency>{needs}</measurementDependency>" * bool(noise)
    )
    section = f"<measurementInformation>{content}</measurementInformation>"
    return parse_header(SCAN.header.xml.replace("<acquisitionSystem", f"{section}<acquisitionSystem", 1)).xml


def recorded(folder, *streams, quota="1G", **options):
    """The replies to the last stream, and its recording."""
    with sr.Server(port=0, recorder=sr.Recorder(folder, quota), **options) as server:
        replies = [decoded(exchanged(server.port, stream)) for stream in streams]
    return replies[-1], max(folder.glob("*.mrd"))


def stack(messages):
    return np.array([message.pixels for message in messages if isinstance(message, sr.Image)])


def texts(messages):
    return [message.text for message in messages if isinstance(message, Control)]


def test_a_stream_is_kept_as_it_came_and_replays_with_its_settings(tmp_path):
    stream = stream_of(pipeline_request("grappa", SETTINGS), [text_message(Id.TEXT, "ERROR in the client"), *LINES])
    replies, path = recorded(tmp_path / "new/kept", encode(CLOSE), stream)
    assert path.read_bytes() == stream
    assert [stat.S_IMODE(item.stat().st_mode) for item in (path.parent, *path.parent.iterdir())] == [
        0o700,
        0o600,
        0o600,
    ]
    assert len(stack(replies)) == 2 and distance(stack(replies), pixels(SCAN)) > 1e-3
    assert np.array_equal(stack(sr.reconstruct(path)), stack(replies))
    assert np.array_equal(pixels(path, "grappa"), pixels(SCAN))
    assert distance(stack(sr.reconstruct(path, settings={"finish.scale": 2})), 2 * stack(replies)) < 1e-6
    Path(f"{path}.jsonl").unlink()
    assert np.array_equal(stack(sr.reconstruct(path)), stack(replies))


@pytest.mark.parametrize("named", [False, True])
def test_a_replay_needs_neither_the_servers_pipelines_nor_its_noise_store(tmp_path, named):
    (own := tmp_path / "own").mkdir()
    (own / "site.yaml").write_text(SCALED)
    noise = stream_of(lines=[edited(line, 2 * line.data) for line in NOISE], xml=identified("n1"))
    scan = stream_of(pipeline_request("site") if named else None, xml=identified("s1", "n1"))
    options = {"pipeline_folders": [own]} if named else {"pipeline": own / "site.yaml"}
    replies, path = recorded(tmp_path / "kept", noise, scan, noise_store=sr.NoiseStore(own / "noise"), **options)
    shutil.rmtree(own)
    assert distance(stack(replies), 1.5 * pixels(SCAN)) < 1e-5
    assert np.array_equal(stack(sr.reconstruct(path)), stack(replies))


def test_noise_that_the_server_lacked_is_not_used_in_a_replay(tmp_path):
    replies, path = recorded(tmp_path / "kept", stream_of(xml=identified("s2", "late")))
    sr.reconstruct(sr.Scan(parse_header(identified("late")), [edited(line, 2 * line.data) for line in NOISE]))
    assert np.array_equal(stack(sr.reconstruct(path)), stack(replies))


class Fails(sr.Stage):
    name, takes, makes = "fails", (sr.KSpace,), (sr.Image,)

    def process(self, message):
        raise ValueError("on purpose")


def test_the_servers_fallback_is_replayed(tmp_path):
    stream = stream_of((text_message(Id.PIPELINE_TEXT, "[readout, buffer, fails]"), None))
    replies, path = recorded(tmp_path / "kept", stream, plugins=[Fails], fallback="grappa")
    assert np.array_equal(stack(replies), pixels(SCAN))
    assert np.array_equal(stack(sr.reconstruct(path, plugins=[Fails])), stack(replies))


def test_a_refused_scan_is_recorded_to_its_end(tmp_path):
    stream = stream_of(pipeline_request("misspelt.xml"))
    replies, path = recorded(tmp_path / "kept", stream)
    assert texts(replies)[0].startswith("ERROR") and path.read_bytes() == stream
    with pytest.raises(sr.PipelineError, match=r"misspelt.*-p chooses another"):
        sr.reconstruct(path)
    assert np.array_equal(pixels(path, "grappa"), pixels(SCAN))


@pytest.mark.parametrize("in_notes", [False, True])
def test_a_recorded_pipeline_is_not_trusted(tmp_path, monkeypatch, in_notes):
    (tmp_path / "marks.py").write_text(f"open({str(tmp_path / 'imported')!r}, 'w').close()")
    monkeypatch.syspath_prepend(tmp_path)
    node = '<external><execute name="marks" target="f" type="python"/><configuration/></external>'
    chain = f"<configuration><version>2</version><stream>{node}</stream></configuration>"
    (path := tmp_path / "scan.mrd").write_bytes(
        stream_of(None if in_notes else (text_message(Id.PIPELINE_TEXT, chain), None))
    )
    if in_notes:
        note = {"release": sr.__version__, "pipeline": chain, "fallback": None}
        Path(f"{path}.jsonl").write_text(json.dumps(note) + "\n")
    with pytest.raises(sr.PipelineError, match="--allow-"):
        sr.reconstruct(path)
    assert not (tmp_path / "imported").exists()


@pytest.mark.parametrize("tail", [b"", bytes(5000)])
def test_a_cut_recording_gives_its_complete_images(tmp_path, tail):
    """A power cut can leave zeros at the end of a file."""
    replies, path = recorded(tmp_path / "kept", stream_of(pipeline_request("grappa", SETTINGS)))
    path.write_bytes(path.read_bytes()[:-9000] + tail)
    with Path(f"{path}.jsonl").open("a") as notes:
        notes.write('{"noise": "cut of')
    with pytest.raises(sr.TruncatedError) as cut:
        sr.reconstruct(path)
    assert np.array_equal(stack(cut.value.images), stack(replies)[:1])


def test_the_stored_recording_of_version_1_replays(tmp_path):
    """Its client named the server's own 'site', which scales by 3, and noise of complex variance 4."""
    kspace = np.concatenate([batch.data for batch in sr.open_scan(STORED).messages]).transpose(1, 0, 2)
    assert kspace.shape == (2, 8, 8)
    assert distance(stack(sr.reconstruct(STORED)), 3 * rss_image(kspace) / np.sqrt(4 / 2)) < 1e-5
    later = shutil.copy(STORED, tmp_path / STORED.name.replace("v1", "v2"))
    with pytest.raises(sr.DataError, match="format version 2; this release reads 1"):
        sr.reconstruct(later)


def test_the_oldest_finished_recordings_give_way(tmp_path):
    recorder, warnings = sr.Recorder(tmp_path, 64_000), []
    strangers = [tmp_path / name for name in ("0.mrd", STORED.name.replace("v1", "v2"), f"{STORED.name}.bak")]
    for path in strangers:
        path.write_bytes(bytes(100_000))
    (link := tmp_path / STORED.name).symlink_to(strangers[0])

    def record(fill, size):
        recording = recorder.open(ScanLog("scan"), warnings.append)
        recording.write(fill * size)
        recording.note(b"{}\n")
        return recording

    def kept():
        files = sorted(set(tmp_path.iterdir()) - {*strangers, link})
        assert sum(path.stat().st_size for path in files) <= 64_000
        return b"".join(path.read_bytes()[:1] for path in files)

    under_way = record(b"a", 15_000)
    os.utime(max(tmp_path.glob("*.v1.mrd")), (0, 0))
    for fill in (b"b", b"c", b"d", b"e"):
        record(fill, 15_000).close()
    assert (kept(), warnings) == (b"a{c{d{e{", [])
    record(b"f", 60_000).close()
    assert kept() == b"a{f" and len(warnings) == 1 and "--record-quota" in warnings[0]
    under_way.write(b"a" * 500)
    under_way.close()
    assert not under_way.failed and all(path.exists() for path in (*strangers, link))


def test_recordings_at_once_share_the_quota(tmp_path, caplog):
    recordings = [sr.Recorder(tmp_path, 64_000).open(ScanLog("scan"), str) for _ in range(4)]
    for recording in recordings * 200:
        recording.write(bytes(100))
    for recording in recordings:
        recording.close()
    assert 60_000 <= sum(path.stat().st_size for path in tmp_path.iterdir()) <= 64_000
    assert "--record-quota" not in caplog.text
    sr.Recorder(tmp_path, "1000PB")
    assert "lower --record-quota" in caplog.text


def test_a_full_disk_is_reported_and_the_scan_goes_on(tmp_path, monkeypatch, caplog):
    def write(descriptor, data, real=os.write):
        if stat.S_ISREG(os.fstat(descriptor).st_mode) and os.fstat(descriptor).st_size + len(data) > 20_000:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return real(descriptor, data)

    monkeypatch.setattr(os, "write", write)
    replies, _ = recorded(tmp_path / "kept", stream_of(pipeline_request("grappa")))
    assert np.array_equal(stack(replies), pixels(SCAN))
    (warning,) = [text for text in texts(replies) if "No space left" in text]
    assert warning.startswith("WARNING") and "No space left" in caplog.text


def test_a_folder_that_others_use_is_left_as_it_is(tmp_path):
    tmp_path.chmod(0o755)
    sr.Recorder(tmp_path)
    assert stat.S_IMODE(tmp_path.stat().st_mode) == 0o700
    (tmp_path / "theirs").touch()
    tmp_path.chmod(0o755)
    with pytest.raises(sr.OutputError, match="chmod 700"):
        sr.Recorder(tmp_path)
    assert stat.S_IMODE(tmp_path.stat().st_mode) == 0o755
