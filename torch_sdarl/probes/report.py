"""What ``fit_probes`` returns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import overload

import numpy as np

from ..errors import suggestion
from ..results.path import FitPath

METHODS = ("sdarl", "mean_difference", "shuffled", "standardized_mean_difference", "dense")
# repr shows this many labels, and a row this many features.
MOST_LABELS = 20
MOST_FEATURES = 4


@dataclass(frozen=True)
class ProbeScore:
    """One probe's results on the held-out rows. A metric that is undefined there is None.

    Attributes
    ----------
    label : str
    sparsity : int
    method : str
        ``"sdarl"``, or a reference that :func:`fit_probes` describes. ``"dense"`` is the same at every size.
    accuracy, f1, auc, log_loss : float or None
        The positive class is the later in sorted order, predicted where its probability exceeds one half.
    support : tuple of int
        The columns used.
    """

    label: str
    sparsity: int
    method: str
    accuracy: float | None
    f1: float | None
    auc: float | None
    log_loss: float | None
    support: tuple[int, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Probes(Sequence[FitPath]):
    """A :class:`FitPath` for each label, by position or by name: ``probes["spam"][4]`` is a fit.

    Attributes
    ----------
    paths : list of FitPath
    labels : list of str
    scores : list of ProbeScore
        A record for each label, size and method; empty without ``held_out``. ``pandas.DataFrame`` takes it.
    held_out_rows : ndarray or None
        The sorted rows of X that were held out, if any were.
    """

    paths: list[FitPath]
    labels: list[str]
    scores: list[ProbeScore]
    held_out_rows: np.ndarray | None

    @overload
    def __getitem__(self, label: int | str) -> FitPath: ...
    @overload
    def __getitem__(self, label: slice) -> list[FitPath]: ...
    def __getitem__(self, label: int | str | slice) -> FitPath | list[FitPath]:
        return self.paths[self._position(label) if isinstance(label, str) else label]

    def __len__(self) -> int:
        return len(self.paths)

    def __contains__(self, item: object) -> bool:
        return item in (self.labels if isinstance(item, str) else self.paths)

    def score(self, label: int | str, sparsity: int, method: str = "sdarl") -> ProbeScore:
        """Return one record of ``scores``."""
        if not self.scores:
            raise ValueError("there are no held-out scores; pass held_out to fit_probes")
        name = self.labels[self._position(label) if isinstance(label, str) else label]
        for record in self.scores:
            if (record.label, record.sparsity, record.method) == (name, sparsity, method):
                return record
        raise KeyError(
            f"no score for {method!r} at size {sparsity}; there are {METHODS} at {list(self[name])}"
        )

    def _position(self, label: str) -> int:
        if label not in self.labels:
            raise KeyError(f"no label is named {label!r}; {suggestion(label, self.labels)}")
        return self.labels.index(label)

    def __str__(self) -> str:
        return self._table(self.labels)

    def __repr__(self) -> str:
        hidden = len(self) - MOST_LABELS
        more = f"\n... and {hidden} more labels, which print() shows" if hidden > 0 else ""
        return self._table(self.labels[:MOST_LABELS]) + more

    def _table(self, labels: list[str]) -> str:
        rows = list(self._scored(set(labels)) if self.scores else self._trained(labels))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)

    def _scored(self, labels: set[str]) -> Iterator[list[str]]:
        yield ["label", "k", "method", "accuracy", "F1", "AUC", "log loss", "features"]
        for record in self.scores:
            dense = record.method == "dense"
            if record.label in labels and not (dense and record.sparsity < max(self.paths[0])):
                values = (record.accuracy, record.f1, record.auc, record.log_loss)
                numbers = ["-" if value is None else f"{value:.4f}" for value in values]
                yield [
                    record.label,
                    "all" if dense else str(record.sparsity),
                    record.method,
                    *numbers,
                    f"all {len(record.support):,}" if dense else self._named(record.support),
                ]

    def _trained(self, labels: list[str]) -> Iterator[list[str]]:
        yield ["label", "k", "training loss", "features"]
        for label, path in zip(labels, self.paths, strict=False):
            for size, fit in path.items():
                yield [label, str(size), f"{fit.loss:.4g}", self._named(fit.support.tolist())]

    def _named(self, support: Sequence[int]) -> str:
        names = self.paths[0].best.feature_names
        shown = [str(column) if names is None else names[column] for column in support[:MOST_FEATURES]]
        return ", ".join(shown) + (
            f" and {len(support) - len(shown)} more" if len(support) > len(shown) else ""
        )
