"""Coverage-guided fuzzing with atheris: python fuzz/run.py TARGET FOLDER [libFuzzer's options]. See docs/limits.md."""

import logging
import random
import sys
from pathlib import Path

import atheris

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

# Plugins are imported on first use, which has to be in here to be instrumented.
with atheris.instrument_imports(include=["stream_recon", "stream_recon_gadgets", "stream_recon_grappa"]):
    from fuzzing.targets import TARGETS

    if len(sys.argv) < 3 or sys.argv[1] not in TARGETS:
        sys.exit(f"{__doc__}\nTargets: {', '.join(TARGETS)}")
    target, folder = TARGETS[sys.argv[1]], Path(sys.argv[2])
    (corpus := folder / "corpus").mkdir(parents=True, exist_ok=True)
    for number, content in enumerate(target.seeds()):
        (corpus / f"seed-{number}").write_bytes(content)
        target.check(content)


def mutate(content: bytes, most_bytes: int, seed: int) -> bytes:
    chooser = random.Random(seed)
    if chooser.randrange(3) == 0:
        return atheris.Mutate(content, most_bytes)
    return target.mutate(content, chooser)[:most_bytes]


def check(content: bytes) -> None:
    target.check(content)


logging.disable(logging.WARNING)
options = ["-timeout=20", "-max_len=200000", f"-artifact_prefix={folder}/", *sys.argv[3:]]
atheris.Setup([sys.argv[0], str(corpus), *options], check, custom_mutator=mutate)
atheris.Fuzz()
