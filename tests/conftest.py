import os
import shutil
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import stream_recon as sr

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

SHARED = Path(os.environ.get("STREAM_RECON_SHARED") or Path(__file__).parents[2] / "shared")


def unavailable(reason):
    """In CI everything must be there."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture(scope="session", autouse=True)
def private_noise_store(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("STREAM_RECON_NOISE_STORE", str(tmp_path_factory.mktemp("noise")))
        yield


@pytest.fixture(scope="session")
def shared():
    def find(name):
        if not (SHARED / name).exists():
            unavailable(f"{name} is not in {SHARED}; set STREAM_RECON_SHARED to the folder of reference material")
        return SHARED / name

    return find


@pytest.fixture(scope="session")
def program():
    def find(name, package):
        return shutil.which(name) or unavailable(f"{name} is not installed; it is in Debian's {package}")

    return find


@pytest.fixture(scope="module")
def server():
    with sr.Server(port=0) as running:
        yield running


@pytest.fixture(scope="session")
def scan_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("scan") / "scan.h5"
    sr.save(path, sr.simulate(matrix=48, acceleration=2, reference_lines=16, slices=3).scan())
    return path
