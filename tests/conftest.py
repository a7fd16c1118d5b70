import os
from pathlib import Path

import pytest
import torch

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


@pytest.fixture(
    params=[
        "cpu",
        pytest.param(
            "cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
        ),
    ]
)
def device(request):
    return torch.device(request.param)
