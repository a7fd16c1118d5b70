"""Losses: modules of the linear predictor."""

from collections.abc import Hashable

from torch import nn

from ..families import FAMILIES, unknown_family
from .base import Loss
from .cox import CoxLoss
from .module import ModuleLoss
from .ordinal import OrdinalLoss


def is_built_in(loss: Loss) -> bool:
    """Tell whether the loss is one of ours as it stands; a subclass may have changed anything."""
    return type(loss) is FAMILIES.get(loss.name)


def formula_of(loss: Loss) -> Hashable | None:
    """Return a value that is equal for losses with the same formula for a row; None if that is not known."""
    if not (is_built_in(loss) and loss.rowwise):
        return None
    attributes = vars(loss).items()
    settings = [item for item in attributes if isinstance(item[1], float | int | str)]
    return type(loss), *sorted(settings)


def as_loss(loss: str | nn.Module) -> Loss:
    """Return the loss for a name or a module, which is left unchanged."""
    if isinstance(loss, str):
        if loss not in FAMILIES:
            raise ValueError(unknown_family(loss))
        return FAMILIES[loss]()
    if not isinstance(loss, nn.Module):
        raise TypeError(
            f"loss must be a name or an nn.Module instance, such as nn.MSELoss(), but is {loss!r}"
        )
    if isinstance(loss, Loss):
        kind = type(loss)
        if (
            kind.pointwise is not Loss.pointwise
            or kind.total is not Loss.total
            or kind.forward is Loss.forward
        ):
            return loss
    return ModuleLoss(loss)


def predicts_like(loss: Loss) -> Loss | None:
    """Return a built-in loss with the same :meth:`Loss.mean`, which a file can name, or None."""
    if isinstance(loss, ModuleLoss):
        return loss.like
    if is_built_in(loss):
        return loss
    if isinstance(loss, OrdinalLoss) and type(loss).mean is OrdinalLoss.mean:
        return OrdinalLoss(loss.thresholds)
    if isinstance(loss, CoxLoss) and type(loss).mean is CoxLoss.mean:
        return CoxLoss(loss.ties, loss.centre)
    for family in FAMILIES.values():
        if type(loss).mean is family.mean and loss.categorical == family.categorical:
            return family()
    return None
