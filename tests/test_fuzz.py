"""Damaged input is used or refused with our own error: no other exception, no NaN image, no large allocation."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stream_recon as sr
from fuzzing.targets import MIB, TARGETS, Target

EXAMPLES = {"wire": 300, "header": 100, "yaml": 60, "chain": 100, "auto": 40, "gadgets": 30, "compound": 40}


@pytest.mark.parametrize("name", TARGETS)
def test_damaged_input_raises_only_our_errors(name):
    target, refused = TARGETS[name], set()

    @settings(max_examples=EXAMPLES[name])
    @given(st.randoms(use_true_random=True))
    def attempt(random):
        refused.add(target.check(target.mutated(random)) is not None)

    attempt()
    assert refused == {True, False}, "the damage should be neither always harmless nor always fatal"


def wrapped_bug(content):
    raise sr.StageError("buffer", "IndexError") from IndexError()


@pytest.mark.parametrize(
    ("parse", "fault"), [(wrapped_bug, sr.StageError), (lambda content: bytes(40 * MIB), AssertionError)]
)
def test_the_check_notices_faults(parse, fault):
    with pytest.raises(fault):
        Target(parse, list, bytes).check(b"")
