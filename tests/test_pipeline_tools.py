"""The schema and the drawings that `pipelines` prints."""

import json
import re
from dataclasses import replace

import pytest
import yaml
from typer.testing import CliRunner

import stream_recon as sr
from conftest import unavailable
from stream_recon.cli.main import app
from stream_recon.graph import drawing
from stream_recon.graph.registry import Registry
from support import plan_of

BRANCHES = "[buffer, combine: {name: end, method: rss}, combine: {method: adaptive, inputs: buffer}, finish]"


def printed(*arguments):
    return CliRunner().invoke(app, ["pipelines", *map(str, arguments)], catch_exceptions=False).stdout


@pytest.fixture(scope="module")
def validator():
    try:
        from jsonschema import Draft202012Validator
    except ImportError:
        unavailable("jsonschema is not installed; it is in the extra 'dev'")
    return Draft202012Validator(json.loads(printed("--schema")))


def test_the_schema_is_valid_and_takes_every_shipped_pipeline(validator):
    validator.check_schema(validator.schema)
    shipped = [path.read_text() for path in Registry().pipelines().values() if path.suffix == ".yaml"]
    written_out = [sr.plan_pipeline(name).text for name in ("retrospective", "Generic_Cartesian_Grappa.xml")]
    for text in shipped + written_out:
        validator.validate(yaml.safe_load(text))


@pytest.mark.parametrize(
    "text",
    [
        "[buffer, combine: {method: adaptive, window: 5, output: phase}, measure: {methods: effective-acceleration}]",
        "{description: a, fallback: fft, any_input: true, stages: [noise: , buffer: {inputs: source}]}",
    ],
)
def test_the_schema_takes_the_short_forms_that_the_loader_takes(validator, text):
    assert plan_of(text).stages
    validator.validate(yaml.safe_load(text))


@pytest.mark.parametrize(
    "stage",
    [
        "bufer",
        "calibrate",
        "compress: {coil: 3}",
        "compress: {coils: 0}",
        "calibrate: {method: grappa}",
        "calibrate: {method: tikhonov, weight: -1}",
        "calibrate: {method: least-squares, weight: 1}",
        "combine: {method: rss, output: colour}",
        "measure: {methods: [difference: {gain: 0}]}",
        "{compress: {}, choose: {}}",
    ],
)
def test_the_schema_refuses_what_the_loader_refuses(validator, stage):
    with pytest.raises(sr.PipelineError):
        plan_of(f"[buffer, {stage}]")
    assert not validator.is_valid(yaml.safe_load(f"[buffer, {stage}]"))


def test_each_drawing_shows_the_same_graph(tmp_path):
    (path := tmp_path / "a.yaml").write_text(BRANCHES)
    end, combine = "end (combine: rss)", "combine (adaptive)"
    edges = {("source", "buffer"), ("buffer", end), ("buffer", combine), (combine, "finish")}
    for form in ("dot", "mermaid"):
        text = printed(path, "--graph", form)
        labels = dict(re.findall(r'(n\d+) ?\[(?:label=)?"(.*)"\]', text))
        drawn = {(labels[start], labels[stop]) for start, stop in re.findall(r"(n\d+) --?> (n\d+)", text)}
        assert drawn == edges | {(end, "output"), ("finish", "output")}
    assert re.search(r"^output +<- end, finish$", printed(path, "--graph", "text"), re.MULTILINE)


def test_names_are_escaped():
    plan, name = plan_of("[noise]"), 'a"]\\<b>\n&#'
    plan = replace(plan, stages=(replace(plan.stages[0], name=name),), ends=(name,))
    assert r'n1 [label="a\"]\\<b> &amp;# (noise)"]' in drawing.as_dot(plan)
    assert 'n1["a#34;#93;#92;#60;b#62;#10;#38;#35; (noise)"]' in drawing.as_mermaid(plan)
