"""Answers to Gadgetron's queries."""

import os

from stream_recon.formats.wire import Control, Id
from stream_recon.version import __version__

# Clients decide what they may send from this, so it is the release whose protocol we speak.
COMPATIBLE_VERSION = "4.7.2"


def _memory_bytes() -> int:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 0


def respond(query: Control) -> Control:
    build = f"stream-recon {__version__}"
    facts = {
        "Version": COMPATIBLE_VERSION,
        "Git SHA1": build,
        "System Memory size": f"{_memory_bytes() >> 20} MB",
        "Python Support": "YES",
        **dict.fromkeys(("Julia Support", "Matlab Support", "CUDA Support"), "NO"),
    }
    answers = {
        "gadgetron::version": COMPATIBLE_VERSION,
        "gadgetron::build": build,
        "ismrmrd::version": "0.0.0-alpha",
        "gadgetron::info": "Gadgetron Version Info\n" + "".join(f"  -- {key:<19}: {facts[key]}\n" for key in facts),
        "gadgetron::info::memory": str(_memory_bytes()),
        "gadgetron::info::python": "1",
        **dict.fromkeys(("gadgetron::info::matlab", "gadgetron::info::cuda", "gadgetron::cuda::devices"), "0"),
        **dict.fromkeys(("gadgetron::cuda::driver", "gadgetron::cuda::runtime"), "N/A"),
        **dict.fromkeys(("gadgetron::cuda::memory", "gadgetron::cuda::capabilities"), ""),
    }
    return Control(Id.RESPONSE, answers.get(query.text, "Unknown query").encode(), query.correlation)
