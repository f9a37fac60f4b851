import os
from pathlib import Path

import pytest
import torch

from tomoflow import backends

if "PYTEST_XDIST_WORKER" in os.environ:  # The workers already fill the cores.
    torch.set_num_threads(1)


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
