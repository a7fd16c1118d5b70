"""scikit-learn estimators over :func:`torch_sdarl.fit`."""

from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any, Self

import numpy as np
import torch
from torch import nn

from . import api
from .errors import require
from .inputs.arrays import as_labels, as_numbers, as_weights, by_row
from .inputs.options import Options
from .inputs.task import is_survival
from .losses import OrdinalLoss, as_loss
from .numerics import HOST, widened
from .results.predictor import linear_predictor, origin_of, warn_of_offset
from .tables.frames import declared_order, is_frame, named_columns
from .tables.missing import in_use
from .tables.rows import aligned, labels_of

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin  # noqa: E402
from sklearn.feature_selection import SelectorMixin  # noqa: E402
from sklearn.utils import Tags, check_random_state, get_tags  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import check_is_fitted, check_X_y, validate_data  # noqa: E402

__all__ = ["SDARLClassifier", "SDARLRegressor", "SDARLSelector"]

# The selector reads whole numbers as labels up to this many distinct values, and as amounts beyond.
_MOST_LABELS = 20
_SPARSE = ("csr", "csc", "coo")


# Dataclasses write the plain constructors that scikit-learn demands, with each parameter declared once.
@dataclass(repr=False, eq=False)
class _Estimator(BaseEstimator):
    sparsity: int | None = None
    _: KW_ONLY
    loss: str | nn.Module = "auto"
    criterion: str | None = None
    cv: Any = None
    max_sparsity: int | None = None
    l2: float | str = Options.l2
    fit_intercept: bool = True
    standardize: bool = True
    bounds: Any = None
    groups: Any = None
    always_include: Any = None
    weight_kind: str = Options.weight_kind
    refine: bool = True
    restarts: int = 0
    per_output: bool = False
    random_state: Any = 0
    device: torch.device | str | None = None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.required = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "result_")

    def _validate(self, X: Any, y: Any, **checks: Any) -> tuple[Any, Any]:
        """Return X and y as ``fit`` takes them. Frames stay, since they hold labels, names and categories."""
        # A fit that fails must not leave the last model beside the new feature names.
        self.__dict__.pop("result_", None)
        several, labelled = get_tags(self).target_tags.multi_output, _has_labels(y)
        if is_frame(X):
            validate_data(self, X, y, skip_check_array=True)
        else:
            X = validate_data(self, X, accept_sparse=_SPARSE, ensure_min_samples=2)
        if not labelled:
            y = check_X_y(
                np.zeros((len(X) if is_frame(X) else X.shape[0], 1)),
                y,
                multi_output=several,
                estimator=self,
                **checks,
            )[1]
        if isinstance(self.sparsity, Integral) and not is_frame(X) and self.sparsity > X.shape[1]:
            raise ValueError(f"sparsity is {self.sparsity}, but X has only n_features={X.shape[1]}")
        return X, y

    def _fit(self, X: Any, y: Any, loss: str | nn.Module, **rows: Any) -> Self:
        keywords = self.get_params(deep=False) | {"loss": loss, **rows}
        seed = keywords.pop("random_state")
        keywords["seed"] = seed if isinstance(seed, Integral) else check_random_state(seed).randint(2**31 - 1)
        result = api.fit(X, y, progress=False, **keywords)
        coef, intercept = (widened(t, HOST).numpy().copy() for t in (result.coef, result.intercept))
        if coef.ndim == 1 and (result.classes is not None or np.shape(y)[1:] == (1,)):
            coef, intercept = coef[:, None], intercept[None]
        self.coef_, self.intercept_ = np.ascontiguousarray(coef.T), intercept[()]
        self.support_ = np.isin(np.arange(X.shape[1]), result.support.tolist())
        if is_frame(X) and result.model.in_features != X.shape[1]:  # Some columns became several.
            used = {
                part
                for source in origin_of(result).sources
                for part in (source.name, str(source.name).rpartition("[")[0])
            }
            self.support_ = np.array([str(name) in used for name in getattr(X, "column_names", X.columns)])
        self.sparsity_, self.result_ = result.sparsity, result
        return self

    def _linear(self, X: Any, offset: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=_SPARSE[:2], reset=False, skip_check_array=is_frame(X))
        if is_frame(X):
            eta = linear_predictor(self.result_, X, offset).numpy()
            return eta.reshape(len(eta), *self.coef_.shape[:-1])
        if origin_of(self.result_).levels or X.shape[1] != self.coef_.shape[-1]:
            raise ValueError(
                "the estimator was fitted on a frame with text or lists, so X must be such a frame"
            )
        eta = X[:, self.support_] @ self.coef_[..., self.support_].T + self.intercept_
        warn_of_offset(self.result_, offset)
        if offset is None:
            return eta
        offset = as_numbers(by_row(offset, "offset", len(eta)), "offset")
        if offset.ndim == 2 and offset.shape != eta.shape:
            raise ValueError(f"offset has shape {offset.shape}, but the predictor has {eta.shape}")
        return (eta.T + offset.T).T


def _has_labels(y: Any) -> bool:
    """Tell whether y holds more than its values: row labels, names or an order."""
    return labels_of(y) is not None or bool(named_columns(y) or declared_order(y))


def _in_use(y: Any, sample_weight: Any) -> np.ndarray:
    """Return y on the rows of positive weight."""
    weight = (
        None
        if sample_weight is None
        else as_weights(aligned(sample_weight, "sample_weight", labels_of(y)), len(y))
    )
    return as_labels(in_use(by_row(y, "y", len(y)), weight), "y")


@dataclass(repr=False, eq=False, kw_only=True)
class SDARLRegressor(RegressorMixin, _Estimator):
    """Best-subset regression.

    Parameters
    ----------
    sparsity : int, optional
        The number of features (or groups). Without it, ``criterion`` chooses.
    loss : str or nn.Module
        "squared", "huber", "poisson", "gamma" or a module. The first two also take y (n, targets).
    criterion, cv, max_sparsity
        How a size is chosen, as in :func:`torch_sdarl.fit`.
    l2, fit_intercept, standardize, bounds, groups, always_include, weight_kind, refine, restarts, per_output,
    device
        As in :func:`torch_sdarl.fit`. To predict new rows, use ``l2="cv"``.
    random_state : int, RandomState or None
        Seeds the folds and the restarts.

    Attributes
    ----------
    coef_ : ndarray, (p,) or (targets, p)
        A frame's text columns count here by their indicators, which ``result_.feature_names`` lists.
    intercept_ : float or ndarray, (targets,)
    support_ : ndarray of bool, (p,)
    sparsity_ : int
        The size, given or chosen.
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
        name = getattr(self.loss, "name", self.loss)
        tags.target_tags.positive_only = name in ("poisson", "gamma")
        tags.target_tags.multi_output = not tags.target_tags.positive_only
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


@dataclass(repr=False, eq=False, kw_only=True)
class SDARLClassifier(ClassifierMixin, _Estimator):
    """Best-subset logistic regression; several classes share one support, unless ``per_output``.

    The parameters and attributes are those of :class:`SDARLRegressor`, but for these.

    Parameters
    ----------
    loss : str or nn.Module
        "auto" is "logistic" for two classes and "multinomial" for more. Also "ordinal", or a module
        that takes labels.
    class_weight : "balanced" or dict, optional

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
        check_classification_targets(labels := _in_use(y, sample_weight))
        automatic = "logistic" if len(np.unique(labels)) <= 2 else "multinomial"
        rows = {"sample_weight": sample_weight, "offset": offset, "cv_groups": cv_groups}
        classes = self._fit(X, y, automatic if self.loss == "auto" else self.loss, **rows).result_.classes
        self.classes_ = np.asarray(classes, object if np.asarray(y).dtype == object else None)
        return self

    def decision_function(self, X: Any, offset: Any = None) -> np.ndarray:
        """Return the log odds of ``classes_[1]``, (n,), or a score for each of more classes."""
        scores = self._linear(X, offset)
        if isinstance(self.result_.family, OrdinalLoss):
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


class SDARLSelector(SelectorMixin, _Estimator):
    """Keeps the columns of the best subset, for another model to use.

    The parameters and attributes are those of :class:`SDARLRegressor`, but for this one.

    Parameters
    ----------
    loss : str or nn.Module
        Any loss, "cox" included. "auto" is "logistic" for two distinct values, "multinomial" for text or
        for up to 20 distinct whole numbers, and otherwise "squared"; ``result_.family`` shows which.

    Examples
    --------
    >>> import numpy as np
    >>> from torch_sdarl.sklearn import SDARLSelector
    >>> X = np.random.default_rng(0).standard_normal((50, 4))
    >>> SDARLSelector(sparsity=2).fit(X, X[:, 0] - X[:, 3]).get_support(indices=True)
    array([0, 3])
    """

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
    if np.shape(y)[1:] > (1,):
        return "squared"
    values = np.unique(_in_use(y, sample_weight))
    if len(values) <= 2:
        return "logistic"
    labels = values.dtype.kind not in "iuf" or (len(values) <= _MOST_LABELS and not (values % 1).any())
    return "multinomial" if labels else "squared"
