import os
import sys
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

import pytest
import torch

from tomoflow import backends
from tomoflow.backends import native

if "PYTEST_XDIST_WORKER" in os.environ:  # The workers already fill the cores.
    torch.set_num_threads(1)


def pytest_addoption(parser):
    parser.addoption(
        "--kernels", type=Path, help="a folder of kernels to test in place of the installed ones"
    )


def pytest_configure(config):
    if folder := config.getoption("--kernels"):
        built = {path.name.partition(".")[0][1:]: path for path in folder.glob("_*.so")}
        for name, path in built.items():
            spec = spec_from_file_location(f"tomoflow.backends._{name}", path)
            sys.modules[spec.name] = module_from_spec(spec)
            spec.loader.exec_module(sys.modules[spec.name])
        lanes = tuple(name for name in native.lanes() if name in built)
        assert lanes, f"no kernels in {folder}"
        native.lanes = lambda: lanes


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(params=backends.available())
def backend(request):
    with backends.use(request.param):
        yield request.param


@pytest.fixture
def data():
    """The folder that holds `cases/` and `real/`."""
    folder = Path(os.environ.get("TOMOFLOW_DATA", Path(__file__).parents[2] / "shared"))
    if not (folder / "cases").is_dir():
        pytest.skip(f"no scans in {folder}; set TOMOFLOW_DATA")
    return folder
