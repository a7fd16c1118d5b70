import math
import os
from importlib import import_module
from pathlib import Path

import pytest
import torch

# Looking for doctests in it would register its device.
collect_ignore = ["simulated.py"]
# No test may reach for a hub.
os.environ["HF_HUB_OFFLINE"] = "1"
# The problems are small, and the test workers would fight over cores.
torch.set_num_threads(1)


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("TORCH_SDARL_DATA")
    if not folder:
        pytest.skip("set TORCH_SDARL_DATA to the folder of public data sets")
    return Path(folder)


@pytest.fixture(autouse=True)
def no_pictures_on_the_way(monkeypatch):
    """What a log holds must not depend on how fast the machine is."""
    monkeypatch.setattr("torch_sdarl.board.logger.PAUSE", math.inf)


def pytest_addoption(parser):
    parser.addoption(
        "--simulated", action="store_true", help="run only the device tests, on a simulated device"
    )
    parser.addoption("--draws", type=int, default=64, help="how many random combinations to check")


def pytest_configure(config):
    if config.getoption("simulated"):  # Autograd counts the devices when it first runs.
        import_module("tests.simulated")


def pytest_generate_tests(metafunc):
    if "draw" in metafunc.fixturenames:
        metafunc.parametrize("draw", range(metafunc.config.getoption("draws")))
    if metafunc.config.getoption("simulated"):
        wide, narrow = ["sim"], ["sim without float64"]
    else:
        wide, narrow = (
            ["cpu", *["cuda"] * torch.cuda.is_available()],
            ["mps"] * torch.backends.mps.is_available(),
        )
    if "device" in metafunc.fixturenames:
        wanted = metafunc.definition.get_closest_marker("float32")
        metafunc.parametrize("device", wide + narrow * bool(wanted), indirect=True)


def pytest_collection_modifyitems(config, items):
    """The simulated device lasts for the process, so it has a run of its own."""
    if config.getoption("simulated"):
        items[:] = [
            item for item in items if {"device", "simulated"} & set(getattr(item, "fixturenames", ()))
        ]
    else:
        items[:] = [item for item in items if "simulated" not in getattr(item, "fixturenames", ())]


@pytest.fixture
def simulated():
    from tests import simulated

    simulated.reset()
    return simulated


@pytest.fixture
def device(request, monkeypatch):
    """Each device at hand. It does all the work that it can, though the tests' problems are small."""
    monkeypatch.setattr("torch_sdarl.design.base.SHORT", 0)
    if not request.param.startswith("sim"):
        return torch.device(request.param)
    simulated = request.getfixturevalue("simulated")
    simulated.reset(float64=request.param == "sim")
    return simulated.DEVICE
