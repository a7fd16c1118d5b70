"""Any module of (predictor, y) as a loss."""

import copy
import warnings
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from .base import Loss
from .checks import refuse_rows
from .derivatives import noise, row_curvature
from .logistic import LogisticLoss
from .multinomial import MultinomialLoss
from .poisson import PoissonLoss
from .squared import SquaredLoss
from .traits import Traits, close, each_row, examine, holds


def _predicts_like(module: nn.Module) -> Loss:
    if isinstance(module, nn.BCELoss | nn.NLLLoss):
        raise ValueError(
            f"loss is {type(module).__name__}, which takes probabilities, but gets the linear predictor; "
            "use nn.BCEWithLogitsLoss or nn.CrossEntropyLoss"
        )
    if isinstance(module, nn.BCEWithLogitsLoss):
        return LogisticLoss()
    if isinstance(module, nn.CrossEntropyLoss):
        return MultinomialLoss()
    if isinstance(module, nn.PoissonNLLLoss) and module.log_input:
        return PoissonLoss()
    return SquaredLoss()


class ModuleLoss(Loss):
    """Wraps a module that maps (predictor, y) to a scalar.

    ``like`` is the built-in family that predicts the same way. It is None for ``nn.BCEWithLogitsLoss`` on
    several labels or on proportions, which predicts the sigmoid. All else is found by trial.
    """

    # The type of the y that the module took. An old pickle lacks it.
    _y_dtype: torch.dtype | None = None

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module
        self.like: Loss | None = _predicts_like(module)
        self.categorical = self.like.categorical
        self.rates = self.like.rates
        self.ratio = self.like.ratio
        self._outputs: int | None = None
        self._traits = Traits()
        self._same_as_like = False

    def for_response(self, y: np.ndarray) -> Self:
        if not isinstance(self.module, nn.BCEWithLogitsLoss):
            return self
        loss = type(self)(self.module)
        proportions = y.dtype.kind == "f" and ((y > 0) & (y < 1)).any()
        if y.ndim == 2 or proportions:
            loss.like = None
            loss.categorical = False
        return loss

    def forward(self, eta: Tensor, y: Tensor, weight: Tensor | None = None) -> Tensor:
        """Return the mean loss over rows, whatever the module's reduction."""
        if weight is not None:
            kept = weight > 0
            eta, y, weight = eta[kept], y[kept], weight[kept].to(eta.dtype)
        return self.total(eta, y, weight) / (len(y) if weight is None else weight.sum())

    def _call(self, eta: Tensor, y: Tensor) -> Tensor:
        return self.module(eta, y).reshape(())

    def _sum(self, eta: Tensor, y: Tensor) -> Tensor:
        value = self._call(eta, y).to(eta.dtype)
        return value if self._traits.reduction == "sum" else value * len(y)

    def total(self, eta: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        if self._same_as_like and self.like is not None:
            return self.like.total(eta, y, weight)
        if eta.ndim > (1 if self._outputs is None else 2):
            return torch.stack([self.total(each, y, weight) for each in eta])
        if not len(y):
            return eta.sum()
        if weight is None:
            return self._sum(eta, y)
        self._require_rows()
        if self._traits.maps_rows:
            return each_row(self._call, eta, y).to(eta.dtype) @ weight
        # One call for each distinct weight: slow if there are many, but it asks nothing of the module.
        weight, order = weight.sort(stable=True)
        values, counts = weight.unique_consecutive(return_counts=True)
        sizes = counts.tolist()
        parts = zip(eta[order].split(sizes), y[order].split(sizes), strict=True)
        return torch.stack([self._sum(*part) for part in parts]) @ values

    def curvature(self, eta: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        if self._same_as_like and self.like is not None:
            return self.like.curvature(eta, y, weight)
        curvature = row_curvature(lambda at: self.total(at, y, weight), eta, weight, self._traits.local)
        return curvature[..., 0, 0] if self.quadratic and self._outputs else curvature

    def output_curvature(self, eta: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        if self._same_as_like and self.like is not None:
            return self.like.output_curvature(eta, y, weight)
        return super().output_curvature(eta, y, weight)

    def row_losses(self, eta: Tensor, y: Tensor) -> Tensor | None:
        if self._same_as_like and self.like is not None:
            return self.like.row_losses(eta, y)
        return each_row(self._call, eta, y).to(eta.dtype) if self._traits.maps_rows else None

    def _require_rows(self) -> None:
        if self._traits.reduction is None:
            raise ValueError(
                f"{type(self.module).__name__} is not a mean or a sum over rows, so they cannot be weighted; "
                "leave out sample_weight and class_weight, or subclass torch_sdarl.Loss and define total"
            )

    def target(self, y: Tensor, n_classes: int | None) -> Tensor:
        for part in self.module.eval().modules():
            # Module.to reaches buffers and parameters, but not tensors kept as plain attributes.
            for name, value in list(vars(part).items()):
                if isinstance(value, Tensor):
                    setattr(
                        part, name, value.to(y.device, torch.float64 if value.is_floating_point() else None)
                    )
        if self.like is None:
            refuse_rows((y < 0) | (y > 1), y, "a value outside [0, 1]", "give 0/1 labels or proportions")
        else:
            y = self.like.target(y, n_classes)
        failures = []
        for outputs, candidate in self._layouts(y, n_classes):
            self._outputs = outputs
            try:
                with warnings.catch_warnings(action="ignore"):
                    self._check(self._trial_rows(candidate))
                self._y_dtype = candidate.dtype
                return candidate
            except ValueError as error:
                failures.append((outputs is not None and y.ndim == 1, error))
        raise min(failures, key=lambda failure: failure[0])[1]

    def new_target(self, y: Tensor, n_classes: int | None) -> Tensor:
        y = y if self.like is None else self.like.target(y, n_classes)
        return y.to(self._y_dtype or y.dtype)

    def _layouts(self, y: Tensor, n_classes: int | None) -> list[tuple[int | None, Tensor]]:
        """Return the predictor widths, each with its y, that the module may expect; the likeliest first."""
        if self.like is not None and self.categorical:
            return [(self.like.outputs(y, n_classes), y)]
        if y.ndim == 2:
            return [(y.shape[1], y), (None, y)]
        positions = (y == y.round()) & (y >= 0) & (y < len(y))
        if len(y) and bool(positions.all()):
            plain = [(None, y), (None, y.long())]
            count = int(y.max()) + 1
            classes = (count, y.long())
            # A module for vectors fails on a score for each class, but cross_entropy also accepts vectors.
            cheap = 1 < count < len(y) and count * len(y) <= 10**7
            return [classes, *plain] if cheap else [*plain, classes]
        return [(None, y)]

    @staticmethod
    def _trial_rows(y: Tensor) -> Tensor:
        # A rank with hardly any rows must still come to the same conclusions as the others.
        if len(y) > 2:
            return y
        return torch.cat([y, y.new_ones(3, *y.shape[1:])])

    def _zero(self, y: Tensor) -> Tensor:
        shape = (len(y),) if self._outputs is None else (len(y), self._outputs)
        return y.new_zeros(shape, dtype=torch.float64)

    def _check(self, y: Tensor) -> None:
        """Raise unless the module gives one finite, repeatable, differentiable number where fits start."""
        name = type(self.module).__name__
        zero = self._zero(y).requires_grad_()
        try:
            with torch.enable_grad():
                value = self.module(zero, y)
        except Exception as error:
            raise ValueError(
                f"the loss {name} failed on a float64 predictor of shape {tuple(zero.shape)} "
                f"and y of shape {tuple(y.shape)}: {error}"
            ) from error
        if not isinstance(value, Tensor) or value.numel() != 1:
            found = (
                f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else f"a {type(value).__name__}"
            )
            raise ValueError(
                f"the loss {name} must return a scalar tensor, but returned {found}; take the mean"
            )
        slope = torch.autograd.grad(value, zero, allow_unused=True)[0] if value.requires_grad else None
        if slope is None:
            raise ValueError(f"the loss {name} has no gradient in the predictor; use torch operations on it")
        if not (value.isfinite().all() and slope.isfinite().all()):
            raise ValueError(
                f"the loss {name} or its gradient is NaN or infinite at the start, a zero predictor"
            )
        if not close(self._call(zero.detach(), y), value.detach()):
            raise ValueError(f"the loss {name} gave two values for one predictor; it must be deterministic")

    def outputs(self, y: Tensor, n_classes: int | None) -> int | None:
        return self._outputs

    def adapted(self, y: Tensor, weight: Tensor | None) -> Self:
        loss = copy.copy(self)
        y = self._trial_rows(y)
        self._check(y)
        loss._traits = traits = examine(self._call, self._zero(y), y)
        loss.rowwise = traits.reduction is not None
        loss.quadratic = traits.quadratic
        loss.unknown_scale = traits.residual
        loss.unbounded = not (traits.residual or traits.quadratic)
        if weight is not None:
            loss._require_rows()
        # torch's own classifiers, without options, are ours, which are quicker and keep their digits.
        like = self.like
        eta = noise(self._zero(y), 0)
        if like is not None and type(self.module) in (nn.BCEWithLogitsLoss, nn.CrossEntropyLoss):
            plain = next(self.module.buffers(), None) is None

            def agrees() -> bool:
                return close(loss._sum(eta, y), like.total(eta, y, None))

            loss._same_as_like = plain and holds(agrees)
            loss.relative = loss._same_as_like and like.relative
        return loss

    def mean(self, eta: Tensor) -> Tensor:
        return eta.sigmoid() if self.like is None else self.like.mean(eta)

    def log_probabilities(self, eta: Tensor) -> Tensor:
        assert self.like is not None
        return self.like.log_probabilities(eta)
