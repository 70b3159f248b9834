"""The built-in plugins keep the contract, and each check catches a plugin that does not."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import stream_recon as sr
from stream_recon import testing
from stream_recon.graph.contracts import KINDS
from stream_recon.graph.registry import Registry
from stream_recon_combiners import RootSumOfSquares
from stream_recon_grappa import Grappa, Tikhonov
from support import plan_of

REGISTRY = Registry()
SCAN = testing.small_scan(slices=2)
FRAMES = "noise, readout, buffer"
CALIBRATED = f"{FRAMES}, calibrate: {{method: tikhonov}}"
FILLED = f"{CALIBRATED}, reconstruct: {{method: grappa}}"
IMAGES = f"{FILLED}, combine: {{method: rss}}"
# Each native stage: the stages before it, parameters that make it do something, and its scan's settings.
STAGES = {
    "noise": ("", "{}", {}),
    "readout": ("noise", "{}", {}),
    "buffer": ("noise, readout", "{}", {}),
    "compress": (FRAMES, "{coils: 3}", {}),
    "choose": (FRAMES, "{}", {}),
    "undersample": (FRAMES, "{acceleration: 2, reference_lines: 8}", {"acceleration": 1}),
    "calibrate": (FRAMES, "{method: tikhonov}", {}),
    "reconstruct": (CALIBRATED, "{method: grappa}", {}),
    "unmix": (CALIBRATED, "{method: grappa}", {}),
    "partial-fourier": (FILLED, "{fill: pocs}", {}),
    "combine": (FILLED, "{method: adaptive, output: [magnitude, complex]}", {}),
    "measure": (IMAGES, "{methods: [effective-acceleration]}", {}),
    "finish": (IMAGES, "{upright: true}", {}),
    "to-integer": (f"{IMAGES}, finish", "{}", {}),
    "dump": (FRAMES, "{file: frames.dump, overwrite: true}", {}),
}
BUILT_IN = [
    (base.kind, name)
    for base in KINDS
    for name, component in REGISTRY.components(base.kind).items()
    if base.kind != "stage" or component.__module__.startswith("stream_recon.stages")
]


def with_asymmetric_echo(scan):
    def cut(batch):
        if sr.has_flag(batch.headers, sr.Flag.NOISE).any():
            return batch
        headers = batch.headers.copy()
        headers["number_of_samples"] -= 16
        headers["center_sample"] -= 16
        return sr.Readouts(headers, batch.data[..., 16:])

    return replace(scan, messages=[cut(batch) for batch in scan.messages])


@pytest.mark.parametrize(("kind", "name"), BUILT_IN)
def test_built_in_plugins_keep_the_contract(kind, name, tmp_path, monkeypatch):
    if kind != "stage":
        testing.check_contract(REGISTRY.find(kind, name)(), testing.small_scan())
        return
    monkeypatch.chdir(tmp_path)
    before, parameters, settings = STAGES[name]
    stage = plan_of(f"[{before}{', ' if before else ''}{name}: {parameters}]").stages[-1].stage
    scan = testing.small_scan(slices=2, **settings)
    testing.check_contract(
        stage, with_asymmetric_echo(scan) if name == "partial-fourier" else scan, after=f"[{before}]"
    )


def reconstructor(change):
    class Changed(Grappa):
        def reconstruct(self, kspace, calibration):
            return change(super().reconstruct(kspace, calibration), kspace, calibration)

    return Changed()


def combiner(function, phase=False):
    class Changed(sr.Combiner):
        name = "changed"
        keeps_phase = phase

        def combine(self, coil_images, prepared):
            return function(coil_images)

    return Changed()


def metric(function):
    class Changed(sr.Metric):
        name = "changed"

        def measure(self, image, reference):
            return function(image)

    return Changed()


def stage(kind, function):
    class Changed(sr.Stage):
        name = "changed"
        takes = makes = (kind,)

        def process(self, message):
            if (changed := function(message)) is not None:
                yield replace(message, data=changed) if isinstance(changed, np.ndarray) else changed

    return Changed()


class AbsoluteRidge(Tikhonov):
    def solve(self, fit):
        return np.linalg.solve(fit.gram / fit.scale**2 + 1e-6 * np.eye(fit.unknowns), fit.cross / fit.scale**2)


class NoKernel(Tikhonov):
    def calibrate(self, training):
        return sr.Calibration()


class Remembers(Grappa):
    def reconstruct(self, kspace, calibration):
        self._first = getattr(self, "_first", super().reconstruct(kspace, calibration))
        return self._first


class WrongShortcut(RootSumOfSquares):
    def combine_kspace(self, kspace, shape, prepared):
        return np.ones(shape, np.float32)


def halve(array):
    array *= 0.5
    return array


def outer_line_lost(filled, kspace, calibration):
    filled[:, :, 0] = 0
    return filled


BROKEN = [
    ("shapes", "keep every axis", reconstructor(lambda filled, *_: filled[:, 0])),
    ("shapes", "complex128, not complex64", reconstructor(lambda filled, *_: filled.astype(complex))),
    ("shapes", "NaN", reconstructor(lambda filled, *_: filled * np.nan)),
    ("shapes", "still zero", reconstructor(lambda _, kspace, __: kspace.data.copy())),
    ("shapes", "raised ZeroDivisionError", reconstructor(lambda *_: 1 / 0)),
    ("shapes", "return the GrappaKernel", NoKernel()),
    ("shapes", "keeps_phase = False", combiner(lambda images: abs(images[0]), phase=True)),
    ("shapes", "combine_kspace", WrongShortcut()),
    ("shapes", "return a real number", metric(lambda image: None)),
    ("shapes", "yielded none", stage(sr.Image, lambda image: None)),
    ("shapes", "not among the messages", stage(sr.Image, lambda image: sr.Measurement("a", 1))),
    ("shapes", "a frame's `data`", stage(sr.KSpace, lambda frame: frame.data[:, :, ::2])),
    ("inputs", "read-only", reconstructor(lambda _, kspace, __: halve(kspace.data))),
    ("inputs", "work on a copy", reconstructor(lambda filled, _, kernel: (halve(kernel.weights), filled)[1])),
    ("inputs", "work on a copy", combiner(lambda images: abs(halve(images)[0]))),
    ("inputs", "work on a copy", stage(sr.Image, lambda image: image.meta.update(seen=1) or image)),
    ("acquired", "kspace.mask", reconstructor(outer_line_lost)),
    ("acquired", "kspace.mask", stage(sr.KSpace, lambda frame: replace(frame, data=frame.data * 2, filled=True))),
    ("scale", "relative to the data", AbsoluteRidge()),
    ("scale", "relative to the data", combiner(lambda images: abs(images[0]) + np.float32(1e-8))),
    ("scale", "relative to the data", metric(lambda image: float((image > 0.5).mean()))),
    ("scale", "relative to the data", stage(sr.Image, lambda image: np.minimum(image.data, 4095))),
    ("batching", "keep no state", Remembers()),
    ("batching", "where a batch ends", stage(sr.Readouts, lambda batch: batch.data - batch.data.mean())),
]


@pytest.mark.parametrize(("check", "advice", "plugin"), BROKEN, ids=[f"{case[0]}: {case[1]}" for case in BROKEN])
def test_each_check_catches_what_it_is_for_and_nothing_else(check, advice, plugin):
    with pytest.raises(testing.ContractError) as caught:
        testing.check_contract(plugin, SCAN)
    assert list(caught.value.broken) == [check]
    assert advice in str(caught.value)


def test_a_check_can_be_skipped_but_not_by_mistake():
    testing.check_contract(reconstructor(outer_line_lost), skip=["acquired"])
    with pytest.raises(sr.PluginError, match="did you mean 'acquired'"):
        testing.check_contract(Grappa(), skip=["aquired"])
    with pytest.raises(sr.PluginError, match="an instance"):
        testing.check_contract(Grappa)
    with pytest.raises(sr.PluginError, match=r"nothing .* reaches it"):
        testing.check_contract(stage(sr.Waveform, lambda waveform: waveform))


def test_the_harness_gives_a_stage_its_usual_input_or_plain_messages():
    doubling = stage(sr.Image, lambda image: image.data * 2)
    (doubled,) = [message for message in testing.run_stage(doubling) if isinstance(message, sr.Image)]
    assert np.array_equal(doubled.data, 2 * sr.reconstruct(testing.small_scan(), "grappa")[0].data)
    text, image = testing.run_stage(doubling, [sr.Text("hello"), sr.Image(np.ones((1, 1, 2, 2)))])
    assert (text.text, image.data.sum()) == ("hello", 8)


def test_it_imports_without_pytest():
    subprocess.run(
        [sys.executable, "-c", "import sys; sys.modules['pytest'] = None; import stream_recon.testing"], check=True
    )
