"""What ``fit_probes`` returns."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, overload

import numpy as np
import torch

from ..errors import require, suggestion
from ..results.archive import write_archive
from ..results.data import feature_name
from ..results.display import Blocks, Displayed, Rows, plain, printable
from ..results.packing import pack_path
from ..results.path import FitPath
from ..results.storage import unpack_path

METHODS = ("sdarl", "mean_difference", "shuffled", "standardized_mean_difference", "dense")
# Each metric's heading. The loss is left out of a table that has the log loss.
METRICS = {
    "accuracy": "accuracy",
    "f1": "F1",
    "auc": "AUC",
    "log_loss": "log loss",
    "r2": "R2",
    "rmse": "RMSE",
    "loss": "loss",
}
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
        For classes. Of two, the later in sorted order is positive; of more, F1 and AUC are means over them.
    support : tuple of int
        The columns used.
    r2, rmse : float or None
        For numbers.
    loss : float or None
        The mean of the loss that was fitted.
    """

    label: str
    sparsity: int
    method: str
    accuracy: float | None = None
    f1: float | None = None
    auc: float | None = None
    log_loss: float | None = None
    support: tuple[int, ...] = ()
    r2: float | None = None
    rmse: float | None = None
    loss: float | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Probes(Sequence[FitPath], Displayed):
    """A :class:`FitPath` for each label, by position or by name: ``probes["spam"][4]`` is a fit.

    Attributes
    ----------
    paths : list of FitPath
    labels : list of str
    scores : list of ProbeScore
        A record for each label, size and method; empty without ``held_out``.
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

    @property
    def metrics(self) -> list[str]:
        """The fields of ``scores`` that suit the loss."""
        return list(METRICS)[:4] if self.paths[0].best.classes is not None else list(METRICS)[4:]

    def to_frame(self) -> Any:
        """Return a pandas table of the scores, or else of the training losses, with features by name."""
        names = self.paths[0].best.feature_names
        rows = [
            {key: getattr(record, key) for key in ("label", "sparsity", "method", *self.metrics)}
            | {
                "features": None
                if record.method == "dense"
                else [feature_name(names, j) for j in record.support]
            }
            for record in self.scores
        ] or [
            {"label": label, "sparsity": size, "training_loss": fit.loss, "features": fit.features}
            for label, path in zip(self.labels, self.paths, strict=True)
            for size, fit in path.items()
        ]
        return require("pandas", "io").DataFrame(rows)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the paths and the scores to one file, atomically; :func:`torch_sdarl.load` reads it."""
        arrays = {} if self.held_out_rows is None else {"held_out_rows": self.held_out_rows}
        packed = list(map(pack_path, self.paths))
        for number, (_, own) in enumerate(packed):
            arrays.update((f"{number}.{key}", array) for key, array in own.items())
        # The dense probes' support, which is nearly every column, is kept once.
        supports = {each: number for number, each in enumerate({record.support: 0 for record in self.scores})}
        header = {
            "labels": self.labels,
            "feature_names": self.paths[0].best.feature_names,
            "paths": [own | {"feature_names": None} for own, _ in packed],
            "supports": list(supports),
            "scores": [vars(record) | {"support": supports[record.support]} for record in self.scores],
        }
        write_archive(path, "probes", header, arrays)

    def _position(self, label: str) -> int:
        # Every label also answers to the name that it would have without one of its own.
        for names in (self.labels, [f"y{place}" for place in range(len(self))]):
            if label in names:
                return names.index(label)
        raise KeyError(f"no label is named {label!r}; {suggestion(label, self.labels)}")

    def __str__(self) -> str:
        return plain([self._table(self.labels)])

    def _blocks(self) -> Blocks:
        hidden = len(self) - MOST_LABELS
        return [
            self._table(self.labels[:MOST_LABELS]),
            *[f"... and {hidden} more labels, which print() shows"] * (hidden > 0),
        ]

    def _table(self, labels: list[str]) -> Rows:
        rows = list(self._scored(set(labels)) if self.scores else self._trained(labels))
        return Rows(rows, range(len(rows[0])))

    def _scored(self, labels: set[str]) -> Iterator[list[str]]:
        yield ["label", "k", "method", *(METRICS[key] for key in self.metrics), "features"]
        for record in self.scores:
            dense = record.method == "dense"
            if record.label in labels and not (dense and record.sparsity < max(self.paths[0])):
                yield [
                    record.label,
                    "all" if dense else str(record.sparsity),
                    record.method,
                    *self.cells(record),
                ]

    def cells(self, record: ProbeScore) -> list[str]:
        """Return a record's metrics and features as text."""
        values = (getattr(record, key) for key in self.metrics)
        numbers = [
            "-" if v is None else f"{v:.4f}" if v == 0 or 1e-3 <= abs(v) < 1e4 else f"{v:.3g}" for v in values
        ]
        return [
            *numbers,
            f"all {len(record.support):,}" if record.method == "dense" else self._named(record.support),
        ]

    def _trained(self, labels: list[str]) -> Iterator[list[str]]:
        yield ["label", "k", "training loss", "features"]
        for label, path in zip(labels, self.paths, strict=False):
            for size, fit in path.items():
                yield [label, str(size), f"{fit.loss:.4g}", self._named(fit.support.tolist())]

    def _named(self, support: Sequence[int]) -> str:
        names = self.paths[0].best.feature_names
        shown = [
            str(column) if names is None else printable(names[column]) for column in support[:MOST_FEATURES]
        ]
        return ", ".join(shown) + (
            f" and {len(support) - len(shown)} more" if len(support) > len(shown) else ""
        )


def unpack_probes(header: dict[str, Any], arrays: dict[str, np.ndarray], device: torch.device) -> Probes:
    """Undo :meth:`Probes.save`."""
    owned: dict[str, dict[str, np.ndarray]] = {}
    for key, array in arrays.items():
        owner, _, name = key.partition(".")
        owned.setdefault(owner, {})[name] = array
    paths = [
        unpack_path(own | {"feature_names": header["feature_names"]}, owned[str(number)], device)
        for number, (own, _) in enumerate(zip(header["paths"], header["labels"], strict=True))
    ]
    supports = list(map(tuple, header["supports"]))
    scores = [ProbeScore(**record | {"support": supports[record["support"]]}) for record in header["scores"]]
    return Probes(paths, header["labels"], scores, arrays.get("held_out_rows"))
