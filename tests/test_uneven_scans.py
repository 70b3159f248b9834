"""The stock chains on scans whose frames differ in their lines, or lack some."""

import numpy as np
import pytest

import stream_recon as sr
from generic_support import chain, outputs, simulated, truth
from support import counter, edited, error, flagged, lines_of, pixels, warnings_of, with_encoding, with_lines

GENERIC = "Generic_Cartesian_Grappa.xml"


def assert_true_images(simulation, scan, count):
    images = outputs(scan, chain())
    assert len(images) == count
    assert max(error(image.data, truth(simulation, image.counters)) for image in images) < 0.05


@pytest.mark.parametrize(("mode", "averages", "contrasts"), [("interleaved", 2, 2), ("other", 3, 1), (None, 3, 1)])
def test_averages_that_fill_each_others_gaps_make_an_even_reference(mode, averages, contrasts):
    simulation = simulated(acceleration=1, reference="none", averages=averages, contrasts=contrasts)
    scan = with_encoding(simulation.scan(), acceleration=(1, 2), calibration_mode=mode)
    lines = [line for line in lines_of(scan) if (counter(line, "ky") + counter(line, "average")) % 2 == 0]
    assert_true_images(simulation, with_lines(scan, lines), averages * contrasts)


def test_extra_reference_lines_may_come_in_the_first_average_alone():
    simulation = simulated(averages=2)
    scan = simulation.scan()
    lines = [x for x in lines_of(scan) if not (counter(x, "average") and flagged(x, sr.Flag.CALIBRATION_ONLY))]
    assert_true_images(simulation, with_lines(scan, lines), 2)


@pytest.mark.parametrize("name", [GENERIC, "grappa_float_cpu.xml"])
def test_a_line_with_both_calibration_flags_is_also_for_the_image(name):
    scan = simulated().scan()
    lines = [
        edited(line, add=sr.Flag.CALIBRATION_ONLY) if flagged(line, sr.Flag.CALIBRATION_AND_IMAGING) else line
        for line in lines_of(scan)
    ]
    assert np.array_equal(pixels(with_lines(scan, lines), name), pixels(simulated().scan(), name))


def test_the_reference_of_another_slice_is_refused():
    scan = simulated(slices=3, reference="separate").scan()
    lines = [x for x in lines_of(scan) if counter(x, "slice") != (2 if flagged(x, sr.Flag.CALIBRATION_ONLY) else 0)]
    with pytest.raises(sr.StageError, match="slice 1 would be calibrated with the reference lines of slice 0"):
        pixels(with_lines(scan, lines), GENERIC)


@pytest.mark.parametrize(
    ("name", "kept", "problem"),
    [
        (GENERIC, lambda line: counter(line, "slice") != 1, "are blank"),
        (GENERIC, lambda line: counter(line, "ky") < 20, "do not reach the centre"),
        ("default.xml", lambda line: counter(line, "ky") < 20, "do not reach the centre"),
        ("default.xml", lambda line: counter(line, "ky") % 2, "is aliased"),
        ("default.xml", lambda line: counter(line, "ky") > 12, None),
    ],
)
def test_images_of_incomplete_frames_come_with_one_warning(name, kept, problem):
    scan = simulated(acceleration=1, reference="none", slices=3).scan()
    warnings = warnings_of(with_lines(scan, filter(kept, lines_of(scan))), name)
    assert [problem in text for text in warnings] == [True] * bool(problem)


@pytest.mark.parametrize(("lines", "count"), [(8, 1), (16, 0)])
def test_a_reference_that_barely_holds_the_kernel_gives_a_warning(lines, count):
    warnings = warnings_of(simulated(reference_lines=lines, repetitions=2).scan(), GENERIC)
    assert ["may stay aliased" in text for text in warnings] == [True] * count


def test_real_time_grappa_warns_of_the_lines_that_it_overwrites():
    scan = simulated().scan()
    lines = lines_of(scan)
    first_echoes = [edited(line, clear=sr.Flag.LAST_IN_SLICE) for line in lines]
    both = with_lines(scan, [*first_echoes, *(edited(line, contrast=1) for line in lines)])
    assert ["only the last copy" in text for text in warnings_of(both, "grappa_cpu.xml")] == [True]
    assert not warnings_of(simulated(repetitions=2).scan(), "grappa_cpu.xml")


@pytest.mark.parametrize("chain", ["default.xml", "Generic_Cartesian_Grappa.xml", "grappa_cpu.xml"])
def test_epi_is_refused_by_name(shared, chain):
    with pytest.raises(sr.StageError, match=r"(?i)\bepi\b"):
        sr.reconstruct(shared("data/siemens_epi.dat"), chain)
