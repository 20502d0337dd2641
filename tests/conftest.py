import os
from pathlib import Path

import pytest
import torch

from manitorch.core import devices
from tests import helpers

os.environ["MANITORCH_COMPILE"] = "wait"  # or a reference might be compared with itself
collect_ignore = ["second_device.py"]  # it cannot be imported under the oldest torch


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where manifolds live: cuda, simulated, ...")
    parser.addoption("--dtype", default="float32", choices=("float32", "float64"))
    parser.addoption("--no-skips", action="store_true", help="count a skipped test as failed")


def pytest_configure(config):
    device = config.getoption("--device")
    if device == "simulated":
        from tests import second_device

        device = second_device.DEVICE
    helpers.PLACE["device"] = torch.empty(0, device=device).device
    helpers.PLACE["dtype"] = getattr(torch, config.getoption("--dtype"))


def pytest_generate_tests(metafunc):
    if "implementation" in metafunc.fixturenames:
        on_cpu = helpers.PLACE["device"].type == "cpu"
        metafunc.parametrize(
            "implementation", ["kernel", "torch"] if on_cpu else ["torch"], indirect=True
        )


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and item.config.getoption("--no-skips"):
        report.outcome, report.longrepr = "failed", f"not allowed to skip: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("MANITORCH_DATA", helpers.ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("needs the data of docs/data.md; set MANITORCH_DATA to its folder")
    return folder.resolve()


@pytest.fixture(scope="session")
def simulated():
    """The module of the simulated device."""
    if not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"):
        pytest.skip("the simulated device needs a later torch")
    from tests import second_device

    return second_device


@pytest.fixture
def implementation(request, monkeypatch):
    """Runs a test with the CPU kernels, and with the torch code that other devices use."""
    if request.param == "torch":
        monkeypatch.setattr(devices, "_HOSTS", ())


@pytest.fixture(params=["numba", "torch", "pytorch3d"])
def backend(request):
    if request.param == "pytorch3d":
        pytest.importorskip("pytorch3d", reason="runs in make test-pytorch3d")
    if request.param == "numba" and helpers.PLACE["device"].type != "cpu":
        pytest.skip("the numba back end is for the CPU")
    return request.param
