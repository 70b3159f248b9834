"""Running the generic chains on simulated scans."""

from pathlib import Path

import numpy as np

import stream_recon as sr
from stream_recon.graph.loading import load_pipeline_text
from stream_recon.graph.plan import make_plan
from stream_recon.graph.registry import Registry

GRAPPA = "GenericReconCartesianGrappaGadget"
UNFILTERED = {f"KSpaceFilter.filter{axis}": "None" for axis in ("RO", "E1", "E2")}


def simulated(**settings):
    """Without a noise scan, since whitening would shade the image differently from the `truth`."""
    usual = {"matrix": 48, "acceleration": 2, "reference_lines": 20, "noise": 0.001, "noise_samples": 0}
    return sr.simulate(**{**usual, **settings})


def chain(name="Grappa_Complex", *replacements):
    """The text of a shipped chain, with each (old, new) replaced."""
    text = Path(Registry().pipelines()[f"Generic_Cartesian_{name}.xml"]).read_text()
    for old, new in replacements:
        assert old in text
        text = text.replace(old, new)
    return text


def with_property(classname, **properties):
    line = f"<classname>{classname}</classname>"
    return line, line + "".join(f'<property name="{name}" value="{value}"/>' for name, value in properties.items())


def outputs(scan, text, settings=UNFILTERED, kind=sr.Image):
    registry = Registry()
    description = load_pipeline_text(text, "chain.xml", registry).with_settings(settings)
    return list(sr.Run(make_plan(description, registry), scan, wanted=(kind,)))


def truth(simulation, counters=None):
    return np.linalg.norm(simulation.coil_images(counters or sr.Counters()), axis=0)
