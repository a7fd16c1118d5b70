import pytest
import torch

from tests.activations.models import tiny


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def gpt2():
    return tiny("gpt2")
