"""Comparing pipelines: the scan that they get, the figures, and the files."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from skimage.metrics import structural_similarity

import stream_recon as sr
from manual import ROOT, examples
from stream_recon.report.lines import samplings_of
from stream_recon.report.matching import find_alignment
from stream_recon.report.running import Stack
from stream_recon.report.undersampling import undersampled
from support import command, counter, edited, error, flagged, line_mask, lines_of, phantom_kspace, rss_image, with_lines

QUICK = {"acceleration": 2, "reference_lines": 12, "replicas": 0}
ZERO_FILL = {"fft:combine.zero_fill": True}
CHAIN = "Generic_Cartesian_Grappa.xml"


def small(**options):
    return sr.simulate(**{"matrix": 32, "coils": 4, **options}).scan()


def fewer(scan, **pattern):
    return undersampled(scan, samplings_of(scan, sr.plan_pipeline("fft")), sr.Protocol(**pattern), False)


def pipeline_with(tmp_path, change, name="changed"):
    """`grappa`, and then `change` on the pixels of each image."""

    class Change(sr.Stage):
        name = "change"
        takes = makes = (sr.Image,)

        def process(self, message):
            yield replace(message, data=change(message.data))

    path = tmp_path / f"{name}.yaml"
    path.write_text(sr.plan_pipeline("grappa").text + "- change\n")
    return path, [Change]


@settings(max_examples=10)
@given(
    st.sampled_from(["uniform", "random", "variable-density", "poisson"]),
    st.integers(2, 4),
    st.sampled_from([1, 8]),
    st.integers(0, 3),
)
def test_the_undersampled_scan_is_what_a_scanner_would_send(pattern, acceleration, partitions, offset):
    shape = {"matrix": 8, "lines": 21, "coils": 2, "partitions": partitions, "slices": 2, "averages": 2, "noise": 0}
    asked = {"pattern": pattern, "acceleration": acceleration, "offset": offset, "reference_lines": 6}
    asked["acceleration_z"] = 2 if partitions > 1 else 1
    made, scanned = fewer(small(**shape), **asked), small(**shape, **asked)
    assert made.header.encodings == scanned.header.encodings
    for ours, theirs in zip(lines_of(made), lines_of(scanned), strict=True):
        assert ours.headers[["flags", "idx"]] == theirs.headers[["flags", "idx"]]
        assert np.array_equal(ours.data, theirs.data)


def test_the_pattern_lies_about_the_centre_of_k_space_whatever_the_counters():
    scan = small(noise=0)
    lines = [edited(line, kspace_encode_step_1=counter(line, "ky") - 5) for line in lines_of(scan)[5:]]
    limits = {"kspace_encoding_step_1.maximum": 26, "kspace_encoding_step_1.center": 11}
    kept = lines_of(fewer(sr.open_scan(with_lines(scan, lines), header=limits), acceleration=3, reference_lines=8))
    assert [counter(line, "ky") for line in kept] == np.flatnonzero(line_mask(32, 3, 8)[5:]).tolist()


def test_a_full_scans_own_reference_lines_are_not_handed_on():
    scan = small(noise=0)
    lines = lines_of(scan)
    prescan = [edited(line, 1j * line.data, add=sr.Flag.CALIBRATION_ONLY) for line in lines[4:28]]
    kept = lines_of(fewer(with_lines(scan, prescan + lines), acceleration=2, reference_lines=8))
    assert len(kept) == line_mask(32, 2, 8).sum()
    assert sum(flagged(line, sr.Flag.CALIBRATION) for line in kept) == 8


def test_the_figures_agree_with_an_independent_calculation():
    kspace = phantom_kspace(coils=4)[:, 0]
    comparison = sr.compare(kspace, "fft", acceleration=[3, 2], reference_lines=10, replicas=0, settings=ZERO_FILL)
    for trial, acceleration in zip(comparison.trials, (2, 3), strict=True):
        mask = line_mask(48, acceleration, 10)
        image, truth, figures = rss_image(kspace * mask[:, None]), rss_image(kspace), trial.results[0].figures
        inside = truth > 0.1 * np.percentile(truth, 99)
        image *= np.linalg.lstsq(image[inside, None], truth[inside], rcond=None)[0]
        expected = {
            "nrmse": error(image, truth),
            "nrmse_own": error(image, truth),
            "psnr": 10 * np.log10(truth.max() ** 2 / np.mean((image - truth) ** 2)),
            "ssim": structural_similarity(image, truth, data_range=truth.max()),
        }
        assert {name: figures[name] for name in expected} == pytest.approx(expected, rel=1e-3)
        assert trial.effective_acceleration == pytest.approx(48 / mask.sum())


@pytest.mark.parametrize("shape", [{"slices": 2, "contrasts": 2}, {"matrix": 24, "partitions": 12}])
def test_chains_are_compared_with_native_pipelines(shape):
    native, chain = sr.compare(small(**shape), ["grappa", CHAIN], **QUICK).results
    assert native.figures["nrmse"] < 0.05
    # Its filters take the chain further from the reference than undersampling does.
    assert chain.figures["nrmse_own"] < min(0.06, chain.figures["nrmse"])
    assert len(native.chosen["calibrate.weight"]) == len(native.pixels) == len(chain.pixels)


def test_images_without_counters_are_paired_in_the_order_acquired():
    scan = small(slices=2, repetitions=2, coils=8)
    (chain,) = sr.compare(scan, "grappa_cpu.xml", **QUICK).results
    assert chain.figures["nrmse"] < 0.2 and len(chain.pixels) == 4
    assert any("order acquired" in note for note in chain.notes)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda data: 1e6 * data.swapaxes(-1, -2)[..., ::-1], "transposed, then flipped along y"),
        (lambda data: np.roll(data[..., ::-1], 1, -1), "mirrored about the centre pixel along x"),
        (lambda data: np.pad(data, [(0, 0)] * 3 + [(16, 16)]), "cropped or padded from 64 x 32 to 32 x 32"),
    ],
)
def test_other_conventions_are_undone_and_named(change, said, tmp_path):
    path, plugins = pipeline_with(tmp_path, change)
    plain, changed = sr.compare(small(), ["grappa", path], plugins=plugins, **QUICK).results
    assert changed.figures["nrmse"] == pytest.approx(plain.figures["nrmse"], rel=1e-3)
    assert said in changed.warnings[-1] and not any("to match" in text for text in plain.warnings)


def test_a_finer_grid_is_interpolated_and_an_unlike_image_is_left_as_it_is():
    def blob(size):
        y, x = np.meshgrid(*[(np.arange(size) - size // 2) / size] * 2, indexing="ij")
        return np.exp(-60 * (y - 0.1) ** 2 - 200 * (x + 0.2) ** 2)

    def stack(pixels):
        return Stack((sr.Counters(),), pixels[None, None].astype(np.float32), (1, 200, 200))

    fine, target = stack(blob(64)), stack(blob(32))
    assert np.allclose(find_alignment(fine, target).apply(fine.pixels), target.pixels, atol=1e-3)
    noise = stack(np.random.default_rng(0).random((32, 32)))
    assert not find_alignment(noise, target).changes((1, 32, 32))


@pytest.mark.parametrize(
    ("change", "cause"),
    [(lambda data: data * np.nan, "NaN"), (np.zeros_like, "every pixel is zero"), (lambda data: 1 / 0, "ZeroDivision")],
)
def test_a_pipeline_that_fails_or_gives_nonsense_does_not_stop_the_others(change, cause, tmp_path):
    path, plugins = pipeline_with(tmp_path, change)
    comparison = sr.compare(small(), [path, "grappa"], plugins=plugins, **QUICK)
    assert comparison.failures == comparison.results[:1] and cause in comparison.results[0].error
    assert comparison.results[1].figures["nrmse"] < 0.05


def test_a_sweep_goes_to_the_pipelines_that_have_its_stage():
    sweep = {"calibrate.weight": [1e-3, 0.1, "auto"]}
    results = sr.compare(small(), ["grappa", "fft"], sweep=sweep, settings=ZERO_FILL, **QUICK).results
    labels = [f"grappa calibrate.weight={value}" for value in sweep["calibrate.weight"]]
    assert [result.label for result in results] == [*labels, "fft"]
    assert [result.chosen["calibrate.weight"] for result in results[:2]] == [[1e-3], [0.1]]
    assert len({result.figures["nrmse"] for result in results}) == 4


def test_an_accelerated_scan_is_taken_as_it_is(tmp_path):
    scan = small(acceleration=2, reference_lines=12)
    comparison = sr.compare(scan, ["fft", "grappa"], tmp_path / "r.html", replicas=2)
    result, maps = comparison.results[1], sr.noise_maps(scan, "grappa", replicas=2)
    assert not comparison.has_reference and comparison.base_label == "grappa" and "nrmse" not in result.figures
    (image,) = sr.reconstruct(scan, "grappa")
    assert np.allclose(result.pixels, image.data) and result.figures["held_out_error"] == image.meta["HeldOutError"]
    g_factor = next(item.data for item in maps if item.meta["Map"] == "g-factor")
    inside = result.g_factor > 0
    assert 0.2 < inside.mean() < 0.9 and np.allclose(result.g_factor[inside], g_factor[inside])
    with pytest.raises(sr.DataError, match="only a fully sampled scan"):
        sr.compare(scan, "grappa", acceleration=4)


def test_scans_without_counters_and_external_references():
    scan = small()
    expected = sr.compare(scan, "grappa", **QUICK).results[0].figures["nrmse"]
    bare = with_lines(scan, [edited(line, kspace_encode_step_1=0) for line in lines_of(scan)])
    comparison = sr.compare(bare, "grappa", settings={"buffer.number_lines": True}, **QUICK)
    assert comparison.results[0].figures["nrmse"] == pytest.approx(expected)
    (trial,) = sr.compare(scan, "grappa", acceleration=2, replicas=0, reference=small(seed=1)).trials
    assert trial.effective_acceleration == 2 and trial.results[0].figures["nrmse"] < 0.05


@pytest.mark.parametrize(
    ("pipelines", "options", "cause"),
    [
        (["grappa", "grapa"], {}, "grapa"),
        (["grappa", "grappa"], {}, "twice"),
        ([], {}, "at least one pipeline"),
        ("grappa", {"settings": {"calibrat.weight": 1}}, "calibrat"),
        ("grappa", {"settings": {"pruno:calibrate.weight": 1}}, "pruno"),
        ("grappa", {"sweep": {"calibrate.weight": [1, -1]}}, "weight=-1"),
        ("grappa", {"sweep": {"calibrate.weight": "auto"}}, "list of different values"),
        ("grappa", {"sweep": {"calibrate.weight": [1]}, "settings": {"calibrate.weight": 2}}, "both set and swept"),
        ("grappa", {"sweep": {"calibrate.weight": range(1, 102)}}, "at most 100"),
        ("grappa", {"acceleration": [2, 0]}, "acceleration"),
        ("grappa", {"pattern": "spiral"}, "pattern"),
        ("grappa", {"replicas": -1}, "replicas"),
        ("grappa", {"output": "report.pdf"}, "ends in .html"),
        ("grappa", {"output": "nowhere/report.html"}, "does not exist"),
    ],
)
def test_mistakes_are_refused_before_the_input_is_opened(pipelines, options, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(sr.StreamReconError, match=cause):
        sr.compare("absent.h5", pipelines, **{"output": "report.html", **options})
    assert not list(tmp_path.iterdir())


def test_no_file_is_replaced_unasked_or_left_half_written(tmp_path):
    page, table = tmp_path / "r.html", tmp_path / "r.csv"
    table.write_text("mine")
    with pytest.raises(sr.OutputError, match=r"r\.csv already exists"):
        sr.compare(small(), "grappa", page, **QUICK)

    def interrupt(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sr.compare(small(), "grappa", page, overwrite=True, on_result=interrupt, **QUICK)
    with pytest.raises(sr.OutputError, match="is the input"):
        sr.compare(table, "grappa", page, overwrite=True)
    assert list(tmp_path.iterdir()) == [table] and table.read_text() == "mine"
    sr.compare(small(), "grappa", page, overwrite=True, **QUICK)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["r.csv", "r.html", "r.json"]
    assert "nrmse" in table.read_text()


def test_the_patient_stays_out_of_the_files(tmp_path):
    header = {"patientName": "Doe^Jane", "patientID": "778899", "measurementID": "45387_778899_55_12"}
    header |= {"measurementDependency.dependencyType": "Noise", "measurementDependency.measurementID": "45387_778899_5"}
    header["measurementInformation.measurementID"] = header.pop("measurementID")
    (folder := tmp_path / "Jane").mkdir()
    sr.save(folder / "Doe^Jane.h5", sr.open_scan(small(noise_samples=0), header=header))
    comparison = sr.compare(folder / "Doe^Jane.h5", ["grappa", "default_optimized.xml"], tmp_path / "r.html", **QUICK)
    assert comparison.source == "[withheld].h5"
    assert any("[withheld]" in text for result in comparison.results for text in (*result.warnings, *result.notes))
    for suffix in ("html", "json", "csv"):
        text = (tmp_path / f"r.{suffix}").read_text()
        assert "Doe^" not in text and "^Jane" not in text and "/Jane/" not in text and "_778899" not in text


def test_the_command_reports_a_failure_and_still_writes_valid_tables(tmp_path):
    np.save(tmp_path / "k.npy", phantom_kspace(matrix=32, coils=4)[:, 0].T)
    (tmp_path / "=1+1.yaml").write_text(sr.plan_pipeline("fft").text)
    arguments = "k.npy --axes kx,ky,coil -p grappa -p =1+1.yaml -R 1,2 --reference-lines 12 --replicas 0 -o r.html"
    done = command("compare", *arguments.split(), "--sweep", "calibrate.weight=1e-2,auto", cwd=tmp_path)
    assert done.returncode == 1 and "error: 1 of 6 runs failed" in done.stderr and "Traceback" not in done.stderr
    document = json.loads((tmp_path / "r.json").read_text(), parse_constant=pytest.fail)
    rows = document["rows"]
    assert document["format_version"] == 1 and [row["status"] for row in rows] == ["ok"] * 5 + ["failed"]
    assert (rows[0]["nrmse"], rows[0]["psnr"]) == (0, None) and "aliased" in rows[5]["error"]
    with (tmp_path / "r.csv").open(newline="") as file:
        table = list(csv.DictReader(file))
    assert [row["pipeline"] for row in table[:3]] == ["grappa", "grappa", "'=1+1.yaml"]
    assert float(table[4]["nrmse"]) == rows[4]["nrmse"] > 0


def test_a_cut_input_gives_its_complete_frames_and_says_so(tmp_path):
    path = tmp_path / "scan.stream"
    sr.save(path, small(slices=2))
    path.write_bytes(path.read_bytes()[:-20_000])
    comparison = sr.compare(path, "grappa", **QUICK)
    assert "cut short" in comparison.cut and len(comparison.results[0].pixels) == 1


@pytest.mark.parametrize(
    "code", [each.text for each in examples(ROOT / "docs/compare.md") if each.language == "python"]
)
def test_the_manuals_example_runs(code, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(code, {})
    assert "calibrate.weight=auto" in capsys.readouterr().out and (tmp_path / "sweep.html").exists()


def test_real_scans(shared):
    gre = sr.compare(shared("data/siemens_gre.dat"), "grappa", acceleration=2, replicas=0)
    assert gre.results[0].figures["nrmse"] < 0.15
    skyra = sr.compare(shared("data/skyra_r3.h5"), ["grappa", CHAIN], replicas=0)
    assert skyra.trials[0].effective_acceleration == pytest.approx(106 / 68)
    assert error(skyra.results[1].pixels, skyra.results[0].pixels) < 0.05
