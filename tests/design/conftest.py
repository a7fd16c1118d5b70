import pytest

from torch_sdarl.design import dense, entries, moments, sparse, sweeps


@pytest.fixture
def small_tiles(monkeypatch):
    """Make a small matrix take many tiles, chunks and batches."""
    monkeypatch.setattr(dense, "CPU_TILE", 2**11)
    monkeypatch.setattr(dense, "GPU_TILE", 2**11)
    monkeypatch.setattr(dense, "RUN", 8)
    for module in (entries, sparse, sweeps):
        monkeypatch.setattr(module, "CHUNK", 301)
    for module in (moments, sparse):
        monkeypatch.setattr(module, "BATCH", 1000)
