"""Some models' predictions for the same rows, beside the truth."""

import copy
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..losses import Loss
from ..numerics import HOST


def on_host(loss: Loss) -> Loss:
    """Return a copy of a loss whose tensors are on the host."""
    return copy.deepcopy(loss).to(HOST)


@dataclass(frozen=True, eq=False)
class Predictions:
    """All of it is on the host, in float64.

    Attributes
    ----------
    loss : Loss
        As fitted.
    eta : (models, n) or (models, n, outputs)
        The predictors, with any offset.
    truth : (n,) or (n, outputs)
        Numbers; for a classifier, int64 positions among its classes, or else proportions.
    y : Tensor
        The same as the loss takes it.
    own_losses : tuple of Loss
        Each model's, where they differ in what they estimated beside the predictor.
    """

    loss: Loss
    eta: Tensor
    truth: Tensor
    y: Tensor
    own_losses: tuple[Loss, ...] = ()

    @classmethod
    def of(cls, loss: Loss, eta: Tensor, truth: Tensor, n_classes: int | None) -> "Predictions":
        """Check and encode the truth for new rows."""
        loss = on_host(loss)
        return cls(loss, eta, truth, loss.new_target(truth, n_classes))

    @cached_property
    def means(self) -> Tensor:
        """The predicted means, (models, n, outputs)."""
        means = torch.stack([self.loss.mean(each).detach() for each in self.eta])
        return means.reshape(*self.eta.shape[:2], -1)

    @cached_property
    def residuals(self) -> Tensor:
        return self.means - self.truth.reshape(self.means.shape[1:])

    @cached_property
    def log_probabilities(self) -> Tensor:
        """(models, n, classes). Probabilities themselves would round to 0 and 1, and tie."""
        return torch.stack([self.loss.log_probabilities(each).detach() for each in self.eta])

    @cached_property
    def likeliest(self) -> Tensor:
        return self.log_probabilities.argmax(2)

    def share_of(self, classes: Tensor | int) -> Tensor:
        """Return how far each row belongs to a class: 0, 1 or a proportion."""
        if not self.truth.is_floating_point():
            return (self.truth == classes).double()
        return classes * self.truth + (1 - classes) * (1 - self.truth)

    def judged_classes(self) -> list[int]:
        """Return the classes that a metric of one class is averaged over; of two, the second alone."""
        if self.log_probabilities.shape[2] == 2:
            return [1]
        return torch.cat([self.truth, self.likeliest.flatten()]).unique().tolist()

    def evidence_for(self, position: int) -> Tensor:
        """Return what ranks the rows for a class, (models, n)."""
        logs = self.log_probabilities
        if logs.shape[2] == 2:
            return logs[..., 1] - logs[..., 0]
        return logs[..., position]
