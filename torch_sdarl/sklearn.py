"""scikit-learn estimators over :func:`torch_sdarl.fit`."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import nn

from .errors import require
from .estimator import Estimator, explaining_keywords, row_shape
from .inputs.arrays import as_labels, as_weights, by_row
from .inputs.default_loss import is_survival
from .losses import FAMILIES, as_loss
from .tables.metadata import without_index
from .tables.missing import gaps, in_use
from .tables.rows import aligned, labels_of

require("sklearn", "sklearn")

from sklearn.base import ClassifierMixin, RegressorMixin  # noqa: E402
from sklearn.feature_selection import SelectorMixin  # noqa: E402
from sklearn.utils import Tags  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import check_is_fitted  # noqa: E402

__all__ = ["SDARLClassifier", "SDARLRegressor", "SDARLSelector"]

# The selector reads whole numbers as labels up to this many distinct values, and as amounts beyond.
_MOST_LABELS = 20


def _in_use(y: Any, sample_weight: Any) -> np.ndarray:
    """Return y on the rows that have a value and a positive weight. ``fit`` judges those that lack one."""
    labels = by_row(without_index(y), "y", len(y))
    used = ~gaps(labels)
    if sample_weight is not None:
        weight = aligned(sample_weight, "sample_weight", labels_of(y))
        weight = by_row(without_index(weight), "sample_weight", len(y))
        used &= ~gaps(weight)
        used &= as_weights(in_use(weight, used), len(y)) > 0
    return as_labels(in_use(labels, used), "y")


@explaining_keywords
@dataclass(repr=False, eq=False, kw_only=True)
class SDARLRegressor(RegressorMixin, Estimator):
    """Best-subset regression.

    Parameters
    ----------
    sparsity : int, optional
        The number of features (or groups). Without it, ``criterion`` chooses.
    loss : str or nn.Module
        A family that predicts a mean, such as "squared", "huber", "poisson", "negative_binomial", "tweedie"
        or "gamma", or a module. The first two also take y (n, targets).
    criterion, cv, scoring, one_standard_error, max_sparsity, increment
        How a size is chosen, as in :func:`torch_sdarl.fit_path`.
    l2, fit_intercept, standardize, bounds, groups, always_include, weight_kind, missing, per_output
        The model and its rows, as in :func:`torch_sdarl.fit`. To predict new rows, use ``l2="cv"``.
    refine, restarts, initial_step, line_search, nu, sigma, max_iter
        The search, as in :func:`torch_sdarl.fit`.
    device, log_dir, checkpoint, progress
        As in :func:`torch_sdarl.fit`, but there is no progress bar by default.
    random_state : int, RandomState or None
        Seeds the folds and the restarts.

    Attributes
    ----------
    coef_ : ndarray, (p,) or (targets, p)
        A frame's text columns count here by their indicators, which ``result_.feature_names`` lists.
    feature_importances_ : ndarray, (p,)
        The sum of the absolute coefficients of each column of X, by which ``SelectFromModel`` can choose.
    intercept_ : float or ndarray, (targets,)
    support_ : ndarray of bool, (p,)
    sparsity_ : int
        The size, given or chosen.
    n_iter_ : int
        The iterations at that size.
    result_ : Fit
        Everything else: the history, the torch module, ``save``.

    Examples
    --------
    >>> import numpy as np
    >>> from torch_sdarl.sklearn import SDARLRegressor
    >>> X = np.random.default_rng(0).standard_normal((50, 4))
    >>> SDARLRegressor(sparsity=1).fit(X, 3 * X[:, 2] + 1).coef_.round(6)
    array([0., 0., 3., 0.])
    """

    loss: str | nn.Module = "squared"

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        # Tags must not raise, so an unknown loss is left for fit to refuse.
        loss = FAMILIES.get(self.loss) if isinstance(self.loss, str) else self.loss
        tags.target_tags.positive_only = getattr(loss, "non_negative", False)
        tags.target_tags.multi_output = getattr(loss, "multi_output", True)
        return tags

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, cv_groups: Any = None
    ) -> Self:
        """Choose features of X (n, p) for y, and fit their coefficients."""
        loss = as_loss(self.loss)
        if loss.categorical or loss.shift_invariant:
            other = "SDARLClassifier" if loss.categorical else "SDARLSelector or torch_sdarl.fit"
            raise ValueError(f"loss is {self.loss!r}, which does not predict a mean; use {other}")
        if self.loss == "squared" and is_survival(y):
            raise ValueError(
                "y holds a time and an event; use loss='cox' in SDARLSelector or torch_sdarl.fit"
            )
        X, y = self._validate(X, y, y_numeric=True)
        return self._fit(X, y, self.loss, sample_weight=sample_weight, offset=offset, cv_groups=cv_groups)

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """Return the predicted mean, shaped as the y of ``fit``."""
        eta = torch.from_numpy(self._linear(X, offset))
        return self.result_.family.mean(eta).detach().numpy()


@explaining_keywords
@dataclass(repr=False, eq=False, kw_only=True)
class SDARLClassifier(ClassifierMixin, Estimator):
    """Best-subset logistic regression; several classes share one support, unless ``per_output``.

    The parameters and attributes are those of :class:`SDARLRegressor`, but for these.

    Parameters
    ----------
    loss : str or nn.Module
        "auto" is "logistic" for two classes and "multinomial" for more. Also "ordinal", or a module
        that takes labels.
    class_weight : "balanced" or dict, optional
        A weight for each class, by label; "balanced" gives every class the same total weight.

    Attributes
    ----------
    classes_ : ndarray
    coef_ : ndarray, (1, p) or (classes, p)
    intercept_ : ndarray, (1,) or (classes,)

    Examples
    --------
    >>> import numpy as np
    >>> from torch_sdarl.sklearn import SDARLClassifier
    >>> X = np.random.default_rng(0).standard_normal((50, 4))
    >>> SDARLClassifier(sparsity=1).fit(X, np.where(X[:, 2] > 0, "yes", "no")).predict([[0, 0, 2, 0]])
    array(['yes'], dtype='<U3')
    """

    class_weight: Any = None

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, cv_groups: Any = None
    ) -> Self:
        """Choose features of X (n, p) for the labels y, and fit their coefficients."""
        if self.loss != "auto" and not as_loss(self.loss).categorical:
            raise ValueError(
                f"loss is {self.loss!r}, which does not take labels; use 'auto' or SDARLRegressor"
            )
        X, y = self._validate(X, y)
        labels = _in_use(y, sample_weight)
        check_classification_targets(labels)
        automatic = "logistic" if len(np.unique(labels)) <= 2 else "multinomial"
        rows = {"sample_weight": sample_weight, "offset": offset, "cv_groups": cv_groups}
        classes = self._fit(X, y, automatic if self.loss == "auto" else self.loss, **rows).result_.classes
        self.classes_ = np.asarray(classes, object if np.asarray(without_index(y)).dtype == object else None)
        return self

    def decision_function(self, X: Any, offset: Any = None) -> np.ndarray:
        """Return the log odds of ``classes_[1]``, (n,), or a score for each of more classes."""
        scores = self._linear(X, offset)
        if self.result_.family.ordered:
            scores = self.predict_log_proba(X, offset)
        if scores.shape[1] == 2:
            return scores[:, 1] - scores[:, 0]
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict_proba(self, X: Any, offset: Any = None) -> np.ndarray:
        """Return the probabilities, (n, classes), in the order of ``classes_``."""
        eta = torch.from_numpy(self._linear(X, offset)).squeeze(1)
        return self.result_.family.mean(eta).detach().numpy()

    def predict_log_proba(self, X: Any, offset: Any = None) -> np.ndarray:
        """Return the logarithm of :meth:`predict_proba`."""
        with np.errstate(divide="ignore"):
            return np.log(self.predict_proba(X, offset))

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """Return the most probable label of each row."""
        scores = self.decision_function(X, offset)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]


@explaining_keywords
@dataclass(repr=False, eq=False, kw_only=True)
class SDARLSelector(SelectorMixin, Estimator):
    """Keeps the columns of the best subset, for another model to use.

    The parameters and attributes are those of :class:`SDARLRegressor`, but for these.

    Parameters
    ----------
    loss : str or nn.Module
        Any loss, "cox" included. "auto" is "logistic" for two distinct values, "multinomial" for text or
        for up to 20 distinct whole numbers, and otherwise "squared"; ``result_.family`` shows which.
    class_weight : "balanced" or dict, optional
        A weight for each class, by label; "balanced" gives every class the same total weight.

    Examples
    --------
    >>> import numpy as np
    >>> from torch_sdarl.sklearn import SDARLSelector
    >>> X = np.random.default_rng(0).standard_normal((50, 4))
    >>> SDARLSelector(sparsity=2).fit(X, X[:, 0] - X[:, 3]).get_support(indices=True)
    array([0, 3])
    """

    class_weight: Any = None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        offset: Any = None,
        cv_groups: Any = None,
        strata: Any = None,
    ) -> Self:
        """Choose features of X (n, p) for y."""
        X, y = self._validate(X, y)
        rows = {"sample_weight": sample_weight, "offset": offset, "cv_groups": cv_groups, "strata": strata}
        return self._fit(X, y, _infer(y, sample_weight) if self.loss == "auto" else self.loss, **rows)

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return self.support_


def _infer(y: Any, sample_weight: Any) -> str:
    if is_survival(y):
        return "cox"
    if row_shape(y) > (1,):
        return "squared"
    values = np.unique(_in_use(y, sample_weight))
    if len(values) <= 2:
        return "logistic"
    if values.dtype.kind not in "iuf":
        return "multinomial"
    few_whole_numbers = len(values) <= _MOST_LABELS and not (values % 1).any()
    return "multinomial" if few_whole_numbers else "squared"
