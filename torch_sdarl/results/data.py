"""What results hold. Text and files are made from these; ``Fit`` and ``FitPath`` add the verbs."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..losses import Loss
from ..numerics import HOST
from ..optim.records import Iteration, StopReason
from .model import SparseLinear


def feature_name(names: Sequence[str] | None, column: int) -> str:
    return f"x{column}" if names is None else names[column]


class GridScore(NamedTuple):
    """The mean held-out score of one size under one ridge."""

    sparsity: int
    l2: float
    score: float
    standard_error: float


@dataclass(frozen=True, eq=False, repr=False)
class FitData:
    """See :class:`Fit`."""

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
    deviations: list[float] | None = None
    grid: list[GridScore] | None = None
    origin: dict[str, Any] | None = None
    has_offset: bool = False
    dropped: int = 0
    from_host: bool = False
    simpler_size: int | None = None

    @property
    def converged(self) -> bool:
        """Whether the search ended at a support that it cannot improve; if not, see ``stop_reason``."""
        return self.stop_reason is StopReason.CONVERGED

    @property
    def support(self) -> Tensor:
        """The sorted int64 columns in use, ``always_include`` among them; on the host if X was."""
        return self.model.support.to(HOST) if self.from_host else self.model.support

    @property
    def coef(self) -> Tensor:
        """The coefficients, (p,) or (p, outputs), zero off the support."""
        return self.model.dense_weight()

    @property
    def standardized_coef(self) -> Tensor:
        """``coef`` times each column's standard deviation on the training rows."""
        if self.deviations is None:
            raise ValueError("this fit was saved without its columns' deviations; fit it again")
        coef = self.coef
        deviations = torch.tensor(self.deviations, dtype=coef.dtype, device=HOST).to(coef.device)
        coef[self.model.support] *= deviations.view(-1, *[1] * (coef.ndim - 1))
        return coef

    @property
    def intercept(self) -> Tensor:
        """0-d, or (outputs,)."""
        return self.model.bias.detach()

    @property
    def features(self) -> list[str]:
        """The names of the support; ``"x12"`` for column 12 if X had none."""
        return [feature_name(self.feature_names, column) for column in self.support.tolist()]

    @property
    def outputs(self) -> list[Any]:
        """The class, or else the position, of each column of ``coef``; empty if that is a vector."""
        if self.intercept.ndim == 0:
            return []
        return list(range(len(self.intercept))) if self.classes is None else self.classes.tolist()

    @property
    def features_by_output(self) -> dict[Any, dict[str, float]]:
        """For each class or target, its features and their coefficients, the strongest first."""
        if not self.outputs:
            raise ValueError("this fit has a single output; use features and coef")
        names = self.features
        weight = self.model.weight.detach().to(HOST).double().numpy()
        found = {}
        for output, own in zip(self.outputs, weight.T, strict=True):
            strength = np.abs(own) * (self.deviations or 1)
            order = np.argsort(-strength, kind="stable")
            found[output] = {names[row]: float(own[row]) for row in order if own[row]}
        return found


F = TypeVar("F", bound=FitData)


@dataclass(frozen=True, eq=False, repr=False)
class PathData(Mapping[int, F], Generic[F]):
    """See :class:`FitPath`."""

    fits: dict[int, F]
    criterion: str
    scores: dict[int, float]
    standard_errors: dict[int, float] | None
    best_sparsity: int

    @property
    def best(self) -> F:
        """The fit of the chosen size."""
        return self.fits[self.best_sparsity]

    @property
    def grid(self) -> list[GridScore] | None:
        return self.best.grid

    @property
    def sparsities(self) -> list[int]:
        return list(self.fits)

    def __getitem__(self, sparsity: int) -> F:
        sparsity = sparsity.item() if hasattr(sparsity, "item") else sparsity
        if sparsity not in self.fits:
            raise KeyError(f"the path has no size {sparsity!r}; its sizes are {self.sparsities}")
        return self.fits[sparsity]

    def __iter__(self) -> Iterator[int]:
        return iter(self.fits)

    def __len__(self) -> int:
        return len(self.fits)
