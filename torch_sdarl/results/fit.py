"""The result of a fit at one size."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from ..losses import Loss
from ..optim.records import Iteration, StopReason
from .model import SparseLinear


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted best-subset model.

    Attributes
    ----------
    model : SparseLinear
        Returns the linear predictor, in X's own units.
    family : Loss
        The loss module, with anything else that it estimated.
    sparsity : int
        The number of features (or groups) chosen, without ``always_include``.
    loss : float
        Mean training loss, without the ridge term.
    l2 : float
        The ridge in force for the coefficients.
    separable : bool
        The maximum likelihood estimate does not exist on this support, so ``l2="auto"`` left a small ridge.
    stop_reason : StopReason
    history : list of Iteration
    classes : ndarray or None
        The user's labels, in the order of ``predict_proba``'s columns.
    feature_names : sequence of str or None
        A name for each column of X, if X or the caller gave any.
    options : dict
        The plain keywords of the call, defaults included.
    """

    model: SparseLinear
    family: Loss
    sparsity: int
    loss: float
    l2: float
    separable: bool
    stop_reason: StopReason
    history: list[Iteration]
    classes: np.ndarray | None
    feature_names: list[str] | None
    options: dict[str, Any]

    @property
    def converged(self) -> bool:
        return self.stop_reason is StopReason.CONVERGED

    @property
    def support(self) -> Tensor:
        """The sorted int64 columns in use, ``always_include`` among them."""
        return self.model.support

    @property
    def coef(self) -> Tensor:
        """The coefficients, (p,) or (p, outputs), zero off the support."""
        weight = self.model.weight.detach()
        return weight.new_zeros(self.model.in_features, *weight.shape[1:]).index_copy_(0, self.support, weight)

    @property
    def intercept(self) -> Tensor:
        return self.model.bias.detach()
