import numpy as np
import pytest

import stream_recon as sr
from stream_recon.graph.loading import read_pipeline_text
from stream_recon.graph.registry import Registry
from support import distance, pixels, plan_of

SCAN = sr.simulate(matrix=32, coils=4, slices=2).scan()


def gadget(classname, name="", tag="gadget", **properties):
    written = "".join(f'<property name="{key}" value="{value}"/>' for key, value in properties.items())
    return f"<{tag}>{f'<name>{name}</name>' * bool(name)}<classname>{classname}</classname>{written}</{tag}>\n"


def chain(*nodes):
    return f"<configuration><version>2</version>\n<stream>\n{''.join(nodes)}</stream></configuration>"


def images_of(text, scan=SCAN):
    return list(sr.Run(plan_of(text), scan, wanted=(sr.Image,)))


NATIVE = [gadget("noise"), gadget("readout"), gadget("buffer"), gadget("combine", method="rss", output="[magnitude]")]


def test_our_stages_in_xml_and_gadgets_in_yaml():
    assert np.array_equal([image.pixels for image in images_of(chain(*NATIVE))], pixels(SCAN, "fft"))
    mixed = images_of("[NoiseAdjustGadget, readout, buffer, combine: {method: rss}]")
    assert distance([image.pixels for image in mixed], pixels(SCAN, "fft")) < 1e-5


def test_version_1_with_a_namespace_child_properties_and_chained_references():
    text = """<?xml version="1.0"?>
    <gadgetronStreamConfiguration xmlns="urn:gadgetron"><reader><slot>1008</slot></reader><ignored/>
      <gadget><name>A</name><classname>finish</classname><property><name>scale</name><value>scale@B</value></property></gadget>
      <gadget><name>B</name><classname>finish</classname><property name="scale" value="scale@C"/></gadget>
      <gadget><name>C</name><classname>finish</classname><property name="scale" value=" 2.5 "/></gadget>
    </gadgetronStreamConfiguration>"""
    assert [(item.name, item.stage.scale) for item in plan_of(text).stages] == [("A", 2.5), ("B", 2.5), ("C", 2.5)]


def test_a_dangling_reference_on_an_unnamed_gadget_is_empty():
    assert plan_of(chain(gadget("NoiseSummaryGadget", noise_file="a@b"))).stages[0].stage.noise_file == ""


def test_a_misspelt_property_is_a_warning_and_an_inert_one_is_not():
    text = chain(gadget("NoiseAdjustGadget", perform_noise_ajust="false", perform_timing="true"))
    (warning,) = sr.Run(plan_of(text), SCAN, wanted=(sr.Text,))
    assert "line 3" in warning.text and "did you mean 'perform_noise_adjust'" in warning.text


def test_parallel_streams_are_merged_in_order():
    streams = f'<stream key="a">{gadget("finish", scale=2)}</stream><stream key="b"/>'
    node = f"<parallel>{gadget('ImageFanout', tag='branch')}{streams}{gadget('UnorderedMerge', tag='merge')}</parallel>"
    first, second = pixels(SCAN, "fft")
    assert np.array_equal(
        [image.pixels for image in images_of(chain(*NATIVE, node))], [2 * first, first, 2 * second, second]
    )


@pytest.mark.parametrize("tag", ['parallelprocess workers="0"', "puredistributed"])
def test_pure_streams_run_in_order(tag):
    node = f"<{tag}><purestream>{gadget('finish', scale=3)}</purestream></{tag.split()[0]}>"
    assert np.array_equal([image.pixels for image in images_of(chain(*NATIVE, node))], 3 * pixels(SCAN, "fft"))


def test_each_job_of_a_distributed_stream_has_its_own_gadgets():
    distributor = gadget("AcquisitionDistributor", tag="distributor", parallel_dimension="slice")
    text = chain(
        NATIVE[0], f"<distributed>{distributor}<stream>{''.join(NATIVE[1:])}{gadget('finish')}</stream></distributed>"
    )
    images = images_of(text)
    assert np.array_equal([image.pixels for image in images], pixels(SCAN, "fft"))
    assert [int(image.header["image_index"]) for image in images] == [1, 1]
    assert plan_of(plan_of(text).text).text == plan_of(text).text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (chain(gadget("noise"), gadget("EPIReconXGadget")), "line 4: the gadget 'EPIReconXGadget' is not supported"),
        (chain(gadget("NoiseAdjustGadet")), "did you mean 'NoiseAdjustGadget'"),
        (chain(gadget("NoiseAdjustGadget", perform_noise_adjust="maybe")), "line 3.*perform_noise_adjust"),
        (chain(gadget("finish", "A", scale="scale@A")), "cycle"),
        (chain(gadget("finish", "A", scale="scale@B")), "leads to no property"),
        (chain('<gadget><classname>noise</classname><property name="a"><name>a</name></property></gadget>'), "either"),
        (chain("<gadgett/>"), "<gadgett> is not a node"),
        (chain('<external><execute type="matlab" name="x"/></external>'), "'matlab' are not supported"),
        (chain(f"<parallel>{gadget('Other', tag='branch')}</parallel>"), "branch 'Other' is not supported"),
        ("<configuration><stream/></configuration>", "version"),
        ("<html/>", "not the root of a Gadgetron chain"),
        ("<configuration>", "not valid XML"),
        ("<a>" * 100, "nested too deeply"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "not valid XML"),
    ],
)
def test_mistakes_are_refused_before_any_data_flows(text, message):
    with pytest.raises(sr.PipelineError, match=message):
        plan_of(text)


@pytest.mark.parametrize(
    ("declared", "encoding"), [("UTF-8", "utf-8-sig"), ("UTF-16", "utf-16"), ("ISO-8859-1", "latin-1")]
)
def test_chain_files_in_their_declared_encoding(tmp_path, server, declared, encoding):
    path = tmp_path / "mine.xml"
    path.write_bytes(f'<?xml version="1.0" encoding="{declared}"?>\r\n<!-- Größe -->{chain(*NATIVE)}'.encode(encoding))
    assert "Größe" in read_pipeline_text(path)
    assert np.array_equal([image.pixels for image in sr.send(SCAN, path, port=server.port)], pixels(SCAN, path))


def test_shipped_chains_load_with_or_without_their_extension_and_without_warnings():
    chains = [name for name in Registry().pipelines() if name.endswith(".xml")]
    assert "default.xml" in chains
    for name in chains:
        plan = sr.plan_pipeline(name)
        assert plan.text == sr.plan_pipeline(name.removesuffix(".xml")).text
        assert not plan.description.notes


@pytest.mark.parametrize(
    ("need", "allowing", "refusing"),
    [
        (sr.Need("module", "site.gadgets"), sr.Trust(modules=("site",)), sr.Trust(modules=("site.gadget",))),
        (sr.Need("address", "127.0.0.1:1"), sr.Trust(addresses=("127.0.0.1:1",)), sr.Trust(addresses=("127.0.0.1:2",))),
        (sr.Need("program"), sr.Trust(child_processes=True), sr.Trust()),
    ],
)
def test_a_client_gets_only_what_the_operator_allowed_even_in_a_nested_stage(tmp_path, need, allowing, refusing):
    class Needy(sr.Stage):
        name, takes, makes = "needy", (), ()

        def needs(self):
            return [need]

        def process(self, message):
            yield message

    (path := tmp_path / "needy.yaml").write_text("[distribute: {methods: [needy, buffer, combine: {method: rss}]}]")
    with sr.Server(port=0, plugins=[Needy], trust=allowing) as server:
        assert len(list(sr.send(SCAN, path, port=server.port))) == 2
    with (
        sr.Server(port=0, plugins=[Needy], trust=refusing) as server,
        pytest.raises(sr.ProtocolError, match="--allow-"),
    ):
        list(sr.send(SCAN, path, port=server.port))
    assert len(sr.reconstruct(SCAN, path, plugins=[Needy])) == 2
