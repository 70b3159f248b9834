"""Our readers and writers against the `ismrmrd` package and recorded Gadgetron traffic."""

from dataclasses import replace

import h5py
import ismrmrd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image as Picture

import stream_recon as sr
from stream_recon.formats import wire
from stream_recon.formats.header_reader import parse_header
from stream_recon.model.records import WAVEFORM_HEADER
from support import decoded, joined, lines_of, random_complex


def test_records_are_the_reference_librarys():
    assert ismrmrd.hdf5.acquisition_header_dtype == sr.READOUT_HEADER
    assert ismrmrd.hdf5.image_header_dtype == sr.IMAGE_HEADER
    assert ismrmrd.hdf5.waveform_header_dtype == WAVEFORM_HEADER


@pytest.mark.parametrize("chunk", [1, 1000, 1 << 30])
def test_recorded_client_traffic_survives_decoding_and_encoding(shared, chunk):
    content = shared("gadgetron/captures/20_ext_acquisitions.c2s.bin").read_bytes()
    messages = decoded(content, chunk)
    assert sum(len(message) for message in messages if isinstance(message, sr.Readouts)) == 26
    assert sum(isinstance(message, sr.Waveform) for message in messages) == 2
    again = np.frombuffer(b"".join(map(wire.encode, messages)), np.uint8)
    # Only the padding in the waveforms' C headers may differ.
    assert np.count_nonzero(again != np.frombuffer(content, np.uint8)) <= 2 * 8


def test_recorded_images_decode_to_what_gadgetrons_client_stored(shared):
    image, _ = decoded(shared("gadgetron/captures/10_grappa_complex_pf_ae.s2c.bin").read_bytes())
    (stored,) = sr.read_images(shared("gadgetron/captures/10_grappa_complex_pf_ae.out.h5"))
    assert np.array_equal(image.data, stored.data)
    assert image.meta == stored.meta
    assert image.meta["GADGETRON_DataRole"] == "Image"


def test_a_message_larger_than_the_buffer():
    image = sr.Image(random_complex((1, 3, 512, 700)))
    assert np.array_equal(decoded(wire.encode(image) + wire.encode(wire.CLOSE))[0].data, image.data)


@settings(max_examples=200)
@given(st.integers(0, 700), st.binary(min_size=1, max_size=4), st.integers(0, 1500))
def test_damaged_streams_raise_only_our_errors(position, damage, length):
    messages = [
        lines_of(sr.simulate(matrix=8, coils=1, noise=0).scan())[0],
        sr.Image(np.ones((1, 1, 2, 2))),
        wire.CLOSE,
    ]
    content = bytearray(b"".join(map(wire.encode, messages)))
    content[position : position + len(damage)] = damage
    try:
        assert decoded(bytes(content[:length]))[-1] is wire.CLOSE
    except sr.StreamReconError as error:
        assert str(error)


def test_the_reference_library_reads_our_scans_and_we_read_its(tmp_path, scan_file):
    ours = joined(lines_of(sr.open_scan(scan_file))[16:])
    with ismrmrd.Dataset(scan_file, mode="r") as source, ismrmrd.Dataset(tmp_path / "copy.h5", "other") as copy:
        assert ismrmrd.xsd.CreateFromDocument(source.read_xml_header()).encoding[0].reconSpace.matrixSize.x == 48
        copy.write_xml_header(source.read_xml_header())
        for number in range(16, source.number_of_acquisitions()):
            copy.append_acquisition(source.read_acquisition(number))
    theirs = joined(lines_of(sr.open_scan(tmp_path / "copy.h5")))
    assert np.array_equal(theirs.data, ours.data)
    assert np.array_equal(theirs.headers, ours.headers)


def test_the_reference_library_reads_our_images_and_text_stays_text(tmp_path):
    image = sr.Image(random_complex((1, 2, 3, 4)), meta={"Note": "<b>&é\x00", "Many": [1, 2]})
    sr.save(tmp_path / "out.h5", [image.with_header(image_series_index=7), image, sr.Image(np.ones((1, 1, 5, 5)))])
    with ismrmrd.Dataset(tmp_path / "out.h5", mode="r") as file:
        assert sorted(file.list()) == ["image_0", "image_0_1", "image_7"]
        stored = file.read_image("image_7", 0)
    assert np.array_equal(stored.data, image.data)
    assert stored.meta == {"Note": "<b>&é?", "Many": ["1", "2"]}


def test_png_has_the_images_rows_and_columns(tmp_path):
    data = np.zeros((1, 1, 6, 10), np.float32)
    data[..., 1, 7] = 1e-9
    sr.save(tmp_path / "out.png", [sr.Image(data)])
    with Picture.open(tmp_path / "out.png") as picture:
        assert np.array_equal(np.asarray(picture), 255 * (data[0, 0] > 0))


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    def images():
        yield sr.Image(np.ones((1, 1, 2, 2)))
        raise sr.DataError("broken")

    (tmp_path / "out.h5").write_text("old")
    with pytest.raises(sr.DataError):
        sr.save(tmp_path / "out.h5", images(), overwrite=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_the_standards_example_header(shared):
    content = shared("data/header_example.xml").read_bytes()
    ours, theirs = parse_header(content).encodings[0], ismrmrd.xsd.CreateFromDocument(content).encoding[0]
    size, limit = theirs.encodedSpace.matrixSize, theirs.encodingLimits.kspace_encoding_step_1
    assert ours.encoded.matrix == (size.z, size.y, size.x)
    assert ours.limits["ky"] == sr.Limit(limit.minimum, limit.maximum, limit.center)


@pytest.mark.parametrize(
    "save",
    [
        lambda xml: xml.encode("utf-16"),
        lambda xml: xml.encode("utf-8-sig") + b"\0",
        lambda xml: xml.replace("<encoding>", "<unknown>Müller</unknown><encoding>").encode("latin-1"),
        lambda xml: xml.replace("<x>32</x>", "<x> 31.9996 </x>"),
    ],
)
def test_headers_are_parsed_leniently(save):
    header = sr.simulate(matrix=32).scan().header
    assert replace(parse_header(save(header.xml)), xml="") == replace(header, xml="")


@pytest.mark.parametrize(
    ("xml", "message"),
    [
        ("<a>", "not valid XML"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "not valid XML"),
        ("<a/>", "no <encoding>"),
        ("<a><encoding/></a>", "no encodedSpace/matrixSize/y"),
        ("<a><encoding><encodedSpace><matrixSize><z>nan</z></matrixSize></encodedSpace></encoding></a>", "a number"),
    ],
)
def test_bad_headers_are_explained(xml, message):
    with pytest.raises(sr.DataError, match=message):
        parse_header(xml)


def test_a_readout_of_the_wrong_length_is_named(tmp_path, scan_file):
    (tmp_path / "bad.h5").write_bytes(scan_file.read_bytes())
    with h5py.File(tmp_path / "bad.h5", "r+") as file:
        record = file["dataset/data"][20]
        record["data"] = record["data"][:10]
        file["dataset/data"][20] = record
    with pytest.raises(sr.DataError, match="readout 20 holds 5 samples"):
        sr.reconstruct(tmp_path / "bad.h5")


@pytest.mark.parametrize(
    ("declared", "stored", "name", "warns"),
    [
        ("ISO-8859-2", "Łódź^Żak".encode("iso8859-2"), "Łódź^Żak", False),
        ("Shift_JIS", "山田^太郎".encode("shift-jis"), "山田^太郎", False),
        ("ISO-8859-1", "Šimek^Jörg".encode("cp1252"), "Šimek^Jörg", False),
        ("ISO-8859-1", "Müller".encode(), "Müller", False),
        ("ascii", "Müller".encode(), "Müller", False),
        ("UTF-8", "Łódź^".encode() + "Jörg".encode("latin-1"), "Łódź^Jörg", True),
        ("no-such", "Müller".encode(), "Müller", True),
    ],
)
def test_names_survive_the_headers_encoding_and_a_guess_is_told(declared, stored, name, warns, caplog):
    body = sr.simulate(matrix=32).scan().header.xml.partition("?>")[2].encode()
    subject = b"<subjectInformation><patientName>%b</patientName></subjectInformation><encoding>" % stored
    header = parse_header(
        f'<?xml version="1.0" encoding="{declared}"?>'.encode() + body.replace(b"<encoding>", subject)
    )
    assert header.fields["subjectInformation/patientName"] == name
    assert parse_header(header.xml.encode()) == header
    assert len(caplog.records) == warns


def test_a_black_series_is_written_with_a_warning(tmp_path, caplog):
    black, lit = (sr.Image(np.full((1, 1, 4, 4), value, np.uint16)) for value in (0, 1))
    sr.save(tmp_path / "some.h5", [black, lit, black])
    assert not caplog.records
    sr.save(tmp_path / "all.h5", [black, black])
    assert "every pixel of series 0 is zero" in caplog.text
