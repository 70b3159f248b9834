"""What is checked before any data flows."""

import codecs

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stream_recon as sr
from stream_recon.graph.registry import Registry
from support import plan_of


class Maps(sr.Calibration):
    pass


class MapCalibrator(sr.Calibrator):
    name = "maps"
    produces = Maps

    def calibrate(self, training):
        return Maps()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("- noise\n- bufer", r"test.yaml, line 2: unknown stage 'bufer'; did you mean 'buffer'\?"),
        ("- buffer\n- grappa", "'grappa' is a reconstructor: name it in a 'reconstruct' stage"),
        ("- buffer:\n    refresh: 1\n    refersh: 2", r"line 3: stage 'buffer': .*did you mean 'refresh'\?"),
        ("- buffer\n- calibrate:\n    method: tikhonov\n    wieght: 1", r"line 4.*did you mean 'weight'\?"),
        ("- buffer\n- calibrate: {method: tikonov}", r"line 2.*did you mean 'tikhonov'\?"),
        ("- buffer\n- calibrate", "'method' must name a calibrator"),
        ("- buffer: {refresh: soon}", "line 1.*'refresh' cannot be 'soon'.*integer"),
        ("- buffer: {refresh: -1}", "greater than or equal to 0"),
        ("- buffer: {refresh: true}", "not a switch"),
        ("- noise: {bandwidth: .nan}", "finite"),
        ("- noise: {inputs: readout}\n- readout", "cycle: noise -> readout -> noise"),
        ("- noise\n- readout: {inputs: nois}", r"did you mean 'noise'\?"),
        ("- noise\n- combine: {method: rss}", "line 2.*needs KSpace, which nothing before it produces.*buffer"),
        ("- buffer\n- noise", "needs Readouts"),
        ("- buffer\n- reconstruct: {method: grappa}", "no 'calibrate' stage"),
        (
            "- buffer\n- calibrate: {method: maps}\n- reconstruct: {method: grappa}",
            "needs a GrappaKernel.*produces a Maps",
        ),
        ("- buffer\n- choose\n- calibrate: {method: maps, route: grapa}", r"did you mean 'grappa'\?"),
        ("- buffer\n- combine: {method: rss, output: phase}", "discards the phase"),
        ("- buffer\n- combine: {method: rss}\n- measure: {methods: [nrmse]}", "needs 'reference'"),
        ("- noise\n- noise", "line 2.*name is taken"),
        ("- noise: {whiten: true, whiten: false}", "given twice"),
        ("- noise:\n  whiten: true", "check the indentation"),
        ("- noise: [", "invalid YAML"),
        ("stagse: []", r"did you mean 'stages'\?"),
        ("", "a list of stages"),
        ("- noise: &a {whiten: *a}", "nested too deeply"),
        ("- noise: {whiten: !!python/name:os.getcwd ''}", "invalid YAML"),
    ],
)
def test_mistakes_are_named_with_their_place(text, message):
    with pytest.raises(sr.PipelineError, match=message):
        plan_of(text, MapCalibrator)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("calibrat.weight", r"did you mean 'calibrate'\?"),
        ("calibrate.wight", r"setting calibrate.wight.*'weight'"),
        ("weight", "stage.parameter"),
    ],
)
def test_bad_settings_are_named(setting, message):
    with pytest.raises(sr.PipelineError, match=message):
        sr.plan_pipeline("grappa", {setting: 1})


@pytest.mark.parametrize("name", Registry().pipelines())
def test_shipped_pipelines_resolve_to_text_that_loads_to_the_same(name):
    text = sr.plan_pipeline(name).text
    assert plan_of(text).text == text


@pytest.mark.parametrize("prefix, encoding", [(b"", "utf-8"), (codecs.BOM_UTF8, "utf-8"), (b"", "utf-16")])
def test_files_as_editors_save_them(tmp_path, prefix, encoding):
    text = "# Größe\r\n- buffer: {recalibrate: False}\r\n- calibrate: {method: tikhonov, weight: 1e-3}\r\n"
    (tmp_path / "mine.yaml").write_bytes(prefix + text.encode(encoding))
    buffer, calibrate = (planned.stage for planned in sr.plan_pipeline(tmp_path / "mine.yaml").stages)
    assert (buffer.recalibrate, calibrate.method.weight) == (False, 0.001)


WORDS = [*"-:{}[],\n&*!?'\"#", " ", "  ", ": ", "- ", "buffer", "noise", "name", "inputs", "method", "stages", "1", "~"]


@settings(max_examples=300)
@given(st.lists(st.sampled_from(WORDS), max_size=14))
def test_any_text_gives_a_plan_or_a_pipeline_error(words):
    try:
        assert plan_of("".join(words)).stages
    except sr.PipelineError as error:
        assert "test.yaml" in str(error)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_a_pipeline_saved_on_windows_is_the_same_pipeline(tmp_path, encoding):
    text = "# Müller\n- noise: {whiten: true, bandwidth: 0.5}\n- buffer: {max_waiting: 10}\n"
    typed = text.replace("true", "True").replace("0.5", "5e-1").replace("10", "010").replace("\n", "\r\n")
    (tmp_path / "saved.yaml").write_bytes(typed.encode(encoding))
    plan, plain = sr.plan_pipeline(tmp_path / "saved.yaml"), plan_of(text)
    assert [s.parameters for s in plan.description.stages] == [s.parameters for s in plain.description.stages]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("- noise\n# Müller".encode("latin-1"), "line 2: this is not UTF-8"),
        ("description:\xa0mine\nstages: [noise]".encode(), "a no-break space"),
        (b"- noise:\n\twhiten: true", "a tab"),
        (b"\r\n", "is empty"),
    ],
)
def test_what_an_editor_hides_is_named(tmp_path, content, message):
    (tmp_path / "saved.yaml").write_bytes(content)
    with pytest.raises(sr.PipelineError, match=message):
        sr.plan_pipeline(tmp_path / "saved.yaml")
