"""The result of a fit at one size."""

import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..losses import Loss
from ..numerics import HOST, plain_math
from ..optim.records import Iteration, StopReason
from . import text
from .model import SparseLinear
from .predictor import linear_predictor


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
        The maximum likelihood estimate does not exist on this support, so ``l2="auto"`` leaves a ridge.
    stop_reason : StopReason
    history : list of Iteration
    classes : ndarray or None
        The user's labels, in the order of ``predict_proba``'s columns.
    feature_names : sequence of str or None
        A name for each column of X, if X or the caller gave any.
    options : dict
        The plain keywords of the call, defaults included.
    metadata : dict
        JSON values of your own, saved with the fit.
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
    metadata: dict[str, Any] = field(default_factory=dict)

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
        return self.model.dense_weight()

    @property
    def intercept(self) -> Tensor:
        """0-d, or (outputs,)."""
        return self.model.bias.detach()

    @property
    def features(self) -> list[str]:
        """The names of the support; ``"x12"`` for column 12 if X had none."""
        return [text.feature_name(self.feature_names, column) for column in self.support.tolist()]

    def decision_function(self, X: Any, offset: Any = None) -> Any:
        """Return the linear predictor, (n,) or (n, outputs). See :meth:`predict` for the arguments."""
        with plain_math():
            return self._like(X, linear_predictor(self.model, self.feature_names, X, offset))

    def predict(self, X: Any, offset: Any = None) -> Any:
        """Return the likeliest of the user's labels for each row, or the mean.

        Parameters
        ----------
        X : (n, p)
            In any storage that ``fit`` takes. A data frame's columns are matched by name.
        offset : (n,), optional
            Added to the linear predictor, as in the fit.

        Returns
        -------
        Tensor or ndarray
            A tensor on X's device if X is a tensor, unless the labels are text; otherwise an array.
        """
        mean = self._mean(X, offset)
        if self.classes is None:
            return self._like(X, mean)
        labels = self.classes[mean.argmax(1).to(HOST).numpy()]
        return (
            torch.from_numpy(labels).to(X.device)
            if isinstance(X, Tensor) and labels.dtype.kind in "biuf"
            else labels
        )

    def predict_proba(self, X: Any, offset: Any = None) -> Any:
        """Return the probabilities (n, classes), in the order of ``classes``. See :meth:`predict`."""
        if self.classes is None:
            raise ValueError(
                f"predict_proba needs a classifier, but the loss is {self.family.name}; use predict"
            )
        return self._like(X, self._mean(X, offset))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole fit to one file, atomically; :func:`torch_sdarl.load` reads it."""
        from .storage import save

        save(self, path)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the chosen features with their columns and coefficients."""
        text.write_csv(self, path)

    def __repr__(self) -> str:
        return text.describe_fit(self)

    def _mean(self, X: Any, offset: Any) -> Tensor:
        with plain_math():
            return self.family.mean(linear_predictor(self.model, self.feature_names, X, offset))

    def _like(self, X: Any, values: Tensor) -> Any:
        """Return float64 values as the kind of array that X is, as precise as X or the model."""
        wide = any(str(getattr(each, "dtype", "")).endswith("float64") for each in (X, self.model.weight))
        values = values if wide else values.float()
        if not values.isfinite().all():
            row = int((~values.isfinite()).nonzero()[0, 0])
            raise ValueError(
                f"the prediction overflows at row {row}, which lies far outside the training data"
            )
        return values if isinstance(X, Tensor) else values.to(HOST).numpy()
