"""The result of a fit at one size."""

import os
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..numerics import HOST, has_float64, plain_math
from . import export, text
from .data import FitData
from .display import Blocks, Displayed
from .packing import save_fit
from .predictor import linear_predictor
from .scores import Scores, score


@dataclass(frozen=True, eq=False, repr=False)
class Fit(FitData, Displayed):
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
        Why the search ended.
    history : list of Iteration
        A record of each move of the search.
    classes : ndarray or None
        The user's labels, in the order of ``predict_proba``'s columns.
    feature_names : sequence of str or None
        A name for each column of X, if X or the caller gave any.
    options : dict
        The plain keywords of the call, defaults included.
    metadata : dict
        JSON values of your own, saved with the fit.
    deviations : list of float or None
        The standard deviation of each column in ``support``, behind ``standardized_coef``.
    grid : list or None
        With ``l2="cv"``, a record of ``sparsity``, ``l2``, ``score`` and ``standard_error`` for all that was
        tried. ``pandas.DataFrame`` takes it.
    origin : dict or None
        For a fit on a table: which of its columns, and which of their categories, the support came from.
    has_offset : bool
        It was fitted with an offset, and so warns if it predicts without one.
    dropped : int
        How many rows ``missing="drop"`` left out.
    simpler_size : int or None
        If cross-validation chose the size: the smallest within one standard error, if that is at most half.
    """

    def decision_function(self, X: Any, offset: Any = None) -> Any:
        """Return the linear predictor, (n,) or (n, outputs). See :meth:`predict` for the arguments."""
        with plain_math():
            return self._like(X, linear_predictor(self, X, offset))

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
            # Relative risks have no scale, and may well lie beyond float32's range.
            wide = self.family.partial and bool((mean.log().abs() > 87).any())
            return self._like(X, mean, wide)
        labels = self.classes[mean.argmax(1).to(HOST).numpy()]
        return (
            self._on_device(X, torch.from_numpy(labels))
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

    def score(
        self,
        X: Any,
        y: Any = None,
        *,
        sample_weight: Any = None,
        offset: Any = None,
        strata: Any = None,
    ) -> Scores:
        """Return the metrics that suit the family, on rows that the fit has not seen.

        The arguments are read as :func:`torch_sdarl.fit` reads them. If the fit had ``missing="drop"``, rows
        that lack a value are left out here too.

        Returns
        -------
        Scores
            With ``auc``, ``accuracy`` and others for classes, ``r2`` and others for numbers, and
            ``concordance`` for Cox. It prints them with their standard errors.

        Examples
        --------
        >>> import torch_sdarl as ts
        >>> X, y, _ = ts.datasets.make_linear(300, 50, 3)
        >>> round(ts.fit(X[:200], y[:200], sparsity=3).score(X[200:], y[200:]).r2, 2)
        1.0
        """
        with plain_math():
            return score(self, X, y, sample_weight=sample_weight, offset=offset, strata=strata)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole fit to one file, atomically; :func:`torch_sdarl.load` reads it."""
        save_fit(self, path)

    def to_frame(self) -> Any:
        """Return a pandas table of all that a prediction needs, with a row for each feature.

        Its columns are ``feature``, ``column``, ``coef``, ``intercept`` and ``standardized_coef``. With
        several outputs the last three come for each, as in ``coef[cat]``; an ordinal model adds its
        thresholds.
        """
        return export.to_frame(self._table())

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the table of :meth:`to_frame`."""
        export.write_csv(self._table(), path)

    def _table(self) -> export.Columns:
        return export.model_table(self, export.coefficients(self))

    def _blocks(self) -> Blocks:
        return text.describe_fit(self)

    def _mean(self, X: Any, offset: Any) -> Tensor:
        with plain_math():
            return self.family.mean(linear_predictor(self, X, offset))

    def _like(self, X: Any, values: Tensor, wide: bool = False) -> Any:
        """Return float64 values as the kind of array that X is, as precise as X or the model."""
        dtypes = getattr(X, "dtype", ""), self.model.weight.dtype
        wide |= any(str(dtype).endswith("float64") for dtype in dtypes)
        values = values if wide else values.float()
        if not values.isfinite().all():
            row = int((~values.isfinite()).nonzero()[0, 0])
            raise ValueError(
                f"the prediction overflows at row {row}, which lies far outside the training data"
            )
        return self._on_device(X, values) if isinstance(X, Tensor) else values.to(HOST).numpy()

    def _on_device(self, X: Tensor, values: Tensor) -> Tensor:
        narrowed = values.dtype == torch.float64 and values.device != X.device and not has_float64(X.device)
        return (values.float() if narrowed else values).to(X.device)
