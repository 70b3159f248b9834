"""Small valid inputs, as bytes."""

import functools
import struct
from dataclasses import replace

import numpy as np

import stream_recon as sr
from stream_recon.formats.header_edits import edit_header
from stream_recon.formats.wire import CLOSE, Control, Id, encode, text_message
from stream_recon.graph.loading import read_pipeline_text
from stream_recon.graph.registry import Registry
from stream_recon.model.records import WAVEFORM_HEADER
from support import edited, lines_of, plan_of

_PROTOCOLS = (
    {"acceleration": 2, "reference_lines": 10},
    {"acceleration": 2, "reference_lines": 10, "reference": "separate"},
    {"slices": 2, "matrix": 8},
    {"partitions": 4, "matrix": 8},
)
_DETAILS = {
    "sequenceParameters.TE": 5,
    "multiband_factor": 1,
    "userParameters.EmbeddedRefLinesE1": 10,
    "userParameters.RetroGatedImages": 1,
}
_CHAIN = """<gadgetronStreamConfiguration xmlns="http://gadgetron.sf.net/gadgetron">
<gadget><name>A</name><classname>ExtractGadget</classname>
<property><name>extract_mask</name><value>1</value></property></gadget>
<gadget><name>B</name><classname>ExtractGadget</classname>
<property name="extract_mask" value="extract_mask@A"/></gadget>
<gadget><classname>PythonGadget</classname><property name="python_module" value="m"/>
<property name="python_class" value="C"/></gadget>
</gadgetronStreamConfiguration>"""
_NESTED_CHAIN = """<configuration><version>2</version><stream>
<distributed><distributor><classname>AcquisitionDistributor</classname></distributor>
<stream><gadget><classname>NoiseAdjustGadget</classname></gadget></stream></distributed>
<parallel><branch><classname>AcquisitionFanout</classname></branch><merge><classname>UnorderedMerge</classname></merge>
<stream><gadget><classname>noise</classname><property name="whiten" value="false"/></gadget></stream></parallel>
<external><execute name="m" target="t" type="python"/><configuration><a/></configuration><writers/></external>
</stream></configuration>"""
_ALIASES = "fallback: fft\nany_input: true\nstages:\n  - noise: &a {whiten: no}\n  - readout: {inputs: [noise, source]}"


@functools.cache
def _scans():
    return [sr.simulate(**{"matrix": 16, "coils": 3, "noise_samples": 32, **own}).scan() for own in _PROTOCOLS]


@functools.cache
def headers():
    return [edit_header(scan.header.xml, _DETAILS).encode() for scan in _scans()]


def _stream(pipeline, header, messages):
    return b"".join(map(encode, [pipeline, Control(Id.HEADER, header), *messages, CLOSE]))


def scans(*pipelines):
    names = [text_message(Id.PIPELINE_NAME, name) for name in pipelines]
    return [_stream(n, header, scan.messages) for n in names for scan, header in zip(_scans(), headers(), strict=True)]


@functools.cache
def compound_scans():
    """The Gadgetron chain cut in two at each gadget: what the first part makes, with the second as the pipeline."""
    text = read_pipeline_text(Registry().pipelines()["Generic_Cartesian_Grappa.xml"])
    head, *gadgets = text.replace("</stream>", "<gadget></stream>").split("<gadget>")
    streams = []
    for cut in range(4, len(gadgets) - 1):
        first, second = ("<gadget>".join([head, *part]) + gadgets[-1] for part in (gadgets[:cut], gadgets[cut:-1]))
        made = sr.Run(plan_of(first), _scans()[0], wanted=(sr.Bucket, sr.ReconData, sr.ImageArray, sr.Image))
        streams.append(_stream(text_message(Id.PIPELINE_TEXT, second), headers()[0], list(made)))
    return streams


def _compressed(line):
    import zfpy

    values = line.data[0].view(np.float32)
    nhlbi = struct.pack("<QfB", values.size, 1.0, 8) + values.astype(np.int8).tobytes()
    for flag, payload in (sr.Flag.NHLBI_COMPRESSED, nhlbi), (sr.Flag.ZFP_COMPRESSED, zfpy.compress_numpy(values, 0.1)):
        yield encode(edited(line, add=flag))[: -line.data.nbytes] + struct.pack("<I", len(payload)) + payload


@functools.cache
def traffic():
    """Every kind of message."""
    line = lines_of(_scans()[0])[-1]
    waveform = sr.Waveform(np.zeros((), WAVEFORM_HEADER), np.ones((2, 5), np.uint32))
    others = [
        *(Control(kind, b"gadgetron::version", 7) for kind in (Id.TEXT, Id.QUERY, Id.RESPONSE, Id.ERROR)),
        sr.DependencyReply({"status": "success"}),
        replace(line, trajectory=np.ones((1, line.data.shape[2], 2), np.float32)),
        sr.Bucket((line,), (line,), (waveform,)),
        waveform,
    ]
    return [*(body + encode(CLOSE) for body in [*map(encode, others), *_compressed(line)]), *compound_scans()]


@functools.cache
def pipelines(xml):
    shipped = [
        path.read_bytes() for name, path in sorted(Registry().pipelines().items()) if name.endswith(".xml") == xml
    ]
    return shipped + [text.encode() for text in ([_CHAIN, _NESTED_CHAIN] * 4 if xml else [_ALIASES])]
