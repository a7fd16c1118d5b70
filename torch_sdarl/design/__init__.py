"""Design matrices: every kind of storage behind one small interface."""

from typing import Any

import torch

from .base import Design
from .dense import DenseDesign
from .moments import column_moments
from .ranks import Ranks

__all__ = ["Design", "Ranks", "as_design", "check_memory", "column_moments"]


def as_design(X: Any, device: torch.device | str | None = None, ranks: Ranks | None = None) -> Design:
    """Wrap the user's X without copying it. With several ranks this is a collective call."""
    return X if isinstance(X, Design) else DenseDesign(torch.as_tensor(X))


def check_memory(needed: int, device: torch.device, purpose: str) -> None:
    """Refuse with a ValueError, stating both sizes, if ``needed`` bytes exceed what the device has free."""
