"""Losses: modules of the linear predictor."""

from torch import nn

from .base import Loss
from .logistic import LogisticLoss
from .squared import SquaredLoss

FAMILIES: dict[str, type[Loss]] = {family.name: family for family in (SquaredLoss, LogisticLoss)}


def as_loss(loss: str | nn.Module) -> Loss:
    """Return the loss for a name or a module."""
    return loss if isinstance(loss, Loss) else FAMILIES[loss]()
