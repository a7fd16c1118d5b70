"""What the scikit-learn estimators share: their parameters, their checks, and the call of ``fit``."""

import functools
import inspect
import os
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import nn

from . import api
from .errors import require
from .inputs.arrays import as_numbers, by_row
from .inputs.foreign import SIZE, unknown_keyword
from .inputs.options import Options
from .numerics import HOST, widened
from .results.fit import Fit
from .results.predictor import linear_predictor, origin_of, warn_of_offset
from .tables.frames import declared_order, is_frame, named_columns, refuse_lazy
from .tables.metadata import without_index
from .tables.rows import labels_of

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator  # noqa: E402
from sklearn.utils import Tags, check_random_state, get_tags  # noqa: E402
from sklearn.utils.validation import check_is_fitted, check_X_y, validate_data  # noqa: E402

E = TypeVar("E", bound="Estimator")

# The keywords of ``fit`` that are no parameters here, and what takes their place.
ELSEWHERE = {
    SIZE: "here that is sparsity",
    "seed": "here that is random_state",
    "sample_weight": "pass sample_weight to fit, with the rows",
    "offset": "pass offset to fit, with the rows",
    "cv_groups": "pass cv_groups to fit, with the rows",
    "strata": "pass strata to SDARLSelector's fit, with the rows",
    "feature_names": "an estimator takes its names from a data frame",
    "process_group": "a process group cannot be cloned, so use torch_sdarl.fit",
}
_SPARSE = ("csr", "csc", "coo")


# Dataclasses write the plain constructors that scikit-learn demands, with each parameter declared once.
# The defaults are attributes of the class, so a pickle from before a parameter existed has its default.
@dataclass(repr=False, eq=False)
class Estimator(BaseEstimator):
    """The base of the estimators in :mod:`torch_sdarl.sklearn`."""

    sparsity: int | None = None
    _: KW_ONLY
    loss: str | nn.Module = "auto"
    criterion: str | None = None
    cv: Any = None
    scoring: str | Callable[..., float] | None = Options.scoring
    one_standard_error: bool = Options.one_standard_error
    max_sparsity: int | None = None
    increment: int = Options.increment
    l2: float | str = Options.l2
    fit_intercept: bool = True
    standardize: bool = True
    bounds: Any = None
    groups: Any = None
    always_include: Any = None
    weight_kind: str = Options.weight_kind
    missing: str = Options.missing
    refine: bool = True
    initial_step: float | str = Options.initial_step
    line_search: bool = Options.line_search
    nu: float = Options.nu
    sigma: float = Options.sigma
    max_iter: int = Options.max_iter
    restarts: int = 0
    per_output: bool = False
    random_state: Any = 0
    device: torch.device | str | None = None
    log_dir: str | os.PathLike[str] | None = None
    checkpoint: str | os.PathLike[str] | None = None
    progress: bool | None = False

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing == "drop"
        tags.target_tags.required = True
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
        drops = self.missing == "drop"
        if is_frame(X):
            validate_data(self, X, y, skip_check_array=True)
        else:
            demands = {"accept_sparse": _SPARSE, "ensure_min_samples": 2, "ensure_all_finite": not drops}
            X = validate_data(self, X, **demands)
        if drops and y is not None:
            # scikit-learn refuses every gap in y, so its checks are left to fit.
            y = y if _has_labels(y) else by_row(y, "y", X.shape[0])
        elif not _has_labels(y):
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
        result = api.fit(X, y, seed=seed, **keywords)
        coef = widened(result.coef, HOST).numpy().copy()
        intercept = widened(result.intercept, HOST).numpy().copy()
        if coef.ndim == 1 and (result.classes is not None or row_shape(y) == (1,)):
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
        self.n_iter_ = len(result.history)
        self.result_ = result
        return self

    def _linear(self, X: Any, offset: Any) -> np.ndarray:
        check_is_fitted(self)
        refuse_lazy(X, "X")
        checks = {"accept_sparse": _SPARSE[:2], "ensure_all_finite": self.missing != "drop"}
        X = validate_data(self, X, reset=False, skip_check_array=is_frame(X), **checks)
        if is_frame(X):
            eta = linear_predictor(self.result_, X, offset).numpy()
            return eta.reshape(len(eta), *self.coef_.shape[:-1])
        if origin_of(self.result_).levels or X.shape[1] != self.coef_.shape[-1]:
            raise ValueError(
                "the estimator was fitted on a frame with text or lists, so X must be such a frame"
            )
        eta = X[:, self.support_] @ self.coef_[..., self.support_].T + self.intercept_
        if not np.isfinite(eta).all():
            row = np.argwhere(~np.isfinite(eta))[0, 0]
            raise ValueError(f"X has NaN or infinity at row {row}, in a column that the model uses")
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


def row_shape(y: Any) -> tuple[int, ...]:
    """Return the shape of one row of y."""
    return tuple(np.shape(without_index(y))[1:])


def _has_labels(y: Any) -> bool:
    """Tell whether y holds more than its values: row labels, names or an order."""
    return labels_of(y) is not None or bool(named_columns(y) or declared_order(y))


def explaining_keywords(kind: type[E]) -> type[E]:
    """Let an estimator's constructor answer an unknown keyword with our name for it."""
    construct = kind.__init__
    known = inspect.signature(kind).parameters

    @functools.wraps(construct)
    def checked(self: E, *arguments: Any, **keywords: Any) -> None:
        for name in sorted(keywords.keys() - known):
            raise unknown_keyword(name, known, ELSEWHERE, f"help({kind.__name__})")
        construct(self, *arguments, **keywords)

    kind.__init__ = checked  # type: ignore[method-assign]
    return kind
