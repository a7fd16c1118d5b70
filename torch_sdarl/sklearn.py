"""scikit-learn estimators over :func:`torch_sdarl.fit`."""

import inspect
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any, Self

import numpy as np
import torch
from torch import nn

from . import api
from .errors import require
from .inputs.arrays import as_labels, as_numbers, as_weights, by_row
from .inputs.default_loss import is_survival
from .inputs.options import Options
from .losses import FAMILIES, as_loss
from .numerics import HOST, widened
from .results.fit import Fit
from .results.predictor import linear_predictor, origin_of, warn_of_offset
from .tables.frames import declared_order, is_frame, named_columns, refuse_lazy
from .tables.metadata import without_index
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

    @property
    def coef_(self) -> np.ndarray:
        if "coef_" not in vars(self):
            raise AttributeError(f"{type(self).__name__} has no attribute 'coef_' until it is fitted")
        coef = vars(self)["coef_"]
        # scikit-learn's selectors take coef_ for one value a column of X without checking its length, and
        # turn to feature_importances_ only if it is absent. No tag or hook tells them otherwise.
        if coef.shape[-1] != self.n_features_in_ and _asked_by_selector():
            raise AttributeError(
                "coef_ counts a category by its indicators, so a selector must use feature_importances_"
            )
        return coef

    @coef_.setter
    def coef_(self, coef: np.ndarray) -> None:
        self.__dict__["coef_"] = coef

    def _validate(self, X: Any, y: Any, **checks: Any) -> tuple[Any, Any]:
        """Return X and y as ``fit`` takes them. Frames stay, since they hold labels, names and categories."""
        # A fit that fails must not leave the last model beside the new feature names.
        self.__dict__.pop("result_", None)
        refuse_lazy(X, "X")
        refuse_lazy(y, "y")
        if is_frame(X):
            validate_data(self, X, y, skip_check_array=True)
        else:
            X = validate_data(self, X, accept_sparse=_SPARSE, ensure_min_samples=2)
        if not _has_labels(y):
            several = get_tags(self).target_tags.multi_output
            # Only y is left to check, but scikit-learn checks it only beside an X.
            placeholder = np.zeros((X.shape[0], 1))
            _, y = check_X_y(placeholder, y, multi_output=several, estimator=self, **checks)
        too_many = isinstance(self.sparsity, Integral) and self.sparsity > X.shape[1]
        if too_many and not is_frame(X):
            raise ValueError(f"sparsity is {self.sparsity}, but X has only n_features={X.shape[1]}")
        return X, y

    def _fit(self, X: Any, y: Any, loss: str | nn.Module, **rows: Any) -> Self:
        keywords = self.get_params(deep=False) | {"loss": loss, **rows}
        seed = keywords.pop("random_state")
        if not isinstance(seed, Integral):
            seed = check_random_state(seed).randint(2**31 - 1)
        result = api.fit(X, y, progress=False, seed=seed, **keywords)
        coef = widened(result.coef, HOST).numpy().copy()
        intercept = widened(result.intercept, HOST).numpy().copy()
        if coef.ndim == 1 and (result.classes is not None or _outputs(y) == (1,)):
            coef = coef[:, None]
            intercept = intercept[None]
        self.coef_ = np.ascontiguousarray(coef.T)
        self.intercept_ = intercept[()]
        owners = _owners(result, X)
        self.support_ = np.isin(np.arange(X.shape[1]), owners)
        sizes = np.abs(coef).reshape(len(coef), -1).sum(1)
        self.feature_importances_ = np.zeros(X.shape[1])
        np.add.at(self.feature_importances_, owners, sizes[result.support.tolist()])
        self.sparsity_ = result.sparsity
        self.result_ = result
        return self

    def _linear(self, X: Any, offset: Any) -> np.ndarray:
        check_is_fitted(self)
        refuse_lazy(X, "X")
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
        offset = by_row(without_index(offset), "offset", len(eta))
        offset = as_numbers(offset, "offset")
        if offset.ndim == 2 and offset.shape != eta.shape:
            raise ValueError(f"offset has shape {offset.shape}, but the predictor has {eta.shape}")
        return (eta.T + offset.T).T


def _asked_by_selector() -> bool:
    """Tell whether the property that calls this was read by one of scikit-learn's feature selectors."""
    frame: Any = inspect.currentframe()
    reader = frame.f_back.f_back
    return reader is not None and reader.f_globals.get("__name__") == "sklearn.feature_selection._base"


def _owners(result: Fit, X: Any) -> np.ndarray:
    """Return the column of X behind each one of the support. A category or a list becomes several."""
    support = np.array(result.support.tolist(), dtype=np.int64)
    if not is_frame(X) or result.feature_names is None:
        return support
    names = [str(name) for name in getattr(X, "column_names", X.columns)]
    if names == list(result.feature_names):
        return support
    places = {name: place for place, name in enumerate(names)}
    owners = []
    for source in origin_of(result).sources:
        name = str(source.name)
        list_name = name.rpartition("[")[0]
        owners.append(places[name if name in places else list_name])
    return np.array(owners, dtype=np.int64)


def _outputs(y: Any) -> tuple[int, ...]:
    """Return the shape of one row of y."""
    return tuple(np.shape(without_index(y))[1:])


def _has_labels(y: Any) -> bool:
    """Tell whether y holds more than its values: row labels, names or an order."""
    return labels_of(y) is not None or bool(named_columns(y) or declared_order(y))


def _in_use(y: Any, sample_weight: Any) -> np.ndarray:
    """Return y on the rows of positive weight."""
    weight = None
    if sample_weight is not None:
        weight = as_weights(aligned(sample_weight, "sample_weight", labels_of(y)), len(y))
    labels = by_row(without_index(y), "y", len(y))
    return as_labels(in_use(labels, weight), "y")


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
    feature_importances_ : ndarray, (p,)
        The sum of the absolute coefficients of each column of X, by which ``SelectFromModel`` can choose.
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
    if _outputs(y) > (1,):
        return "squared"
    values = np.unique(_in_use(y, sample_weight))
    if len(values) <= 2:
        return "logistic"
    if values.dtype.kind not in "iuf":
        return "multinomial"
    few_whole_numbers = len(values) <= _MOST_LABELS and not (values % 1).any()
    return "multinomial" if few_whole_numbers else "squared"
