"""What ``fit_probes`` returns."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, overload

import numpy as np
import torch

from ..errors import require, suggestion
from ..results.archive import write_archive
from ..results.data import feature_name
from ..results.display import Blocks, Displayed, plain, with_error
from ..results.packing import pack_path
from ..results.path import FitPath
from ..results.storage import unpack_path
from ..scoring.metrics import suited
from . import table
from .records import METHODS, Difference, ProbeScore

# repr shows this many labels.
MOST_LABELS = 20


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
        """The main fields of ``scores`` that suit the loss."""
        return [name for name in self.all_metrics if name not in ("average_precision", "mae")]

    @property
    def all_metrics(self) -> list[str]:
        """All that do. The loss is left out where there is the log loss."""
        fit = self.paths[0].best
        names = [name for name in suited(fit.family) if name != "loss" or fit.classes is None]
        return [name for name in names if name != "concordance"]  # Survival is never held out.

    def to_frame(self) -> Any:
        """Return a pandas table of the scores, or else of the training losses, with features by name.

        Beside a metric such as ``auc`` stand ``auc_standard_error`` and, for the probes themselves,
        ``auc_difference`` from the better mean difference with ``auc_difference_standard_error``.
        """
        rows = list(map(self._frame_row, self.scores))
        for label, path in zip(self.labels, self.paths, strict=True) if not rows else ():
            for size, fit in path.items():
                rows.append(
                    {"label": label, "sparsity": size, "training_loss": fit.loss, "features": fit.features}
                )
        return require("pandas", "io").DataFrame(rows)

    def _frame_row(self, record: ProbeScore) -> dict[str, Any]:
        row = {key: getattr(record, key) for key in ("label", "sparsity", "method", *self.metrics)}
        row["features"] = None
        if record.method != "dense":
            row["features"] = [feature_name(self._names, column) for column in record.support]
        for name in self.all_metrics:
            difference = (record.differences or {}).get(name)
            row[name] = getattr(record, name)
            row[f"{name}_standard_error"] = (record.standard_errors or {}).get(name)
            row[f"{name}_difference"] = difference and difference.value
            row[f"{name}_difference_standard_error"] = difference and difference.standard_error
        return row

    @property
    def _names(self) -> list[str] | None:
        return self.paths[0].best.feature_names

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the paths and the scores to one file, atomically; :func:`torch_sdarl.load` reads it."""
        arrays = {} if self.held_out_rows is None else {"held_out_rows": self.held_out_rows}
        packed = list(map(pack_path, self.paths))
        for number, (_, own) in enumerate(packed):
            arrays.update((f"{number}.{key}", array) for key, array in own.items())
        # The dense probes' support, which is nearly every column, is kept once.
        distinct = dict.fromkeys(record.support for record in self.scores)
        supports = {support: number for number, support in enumerate(distinct)}
        header = {
            "labels": self.labels,
            "feature_names": self._names,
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
        return plain(self._tables(self.labels))

    def _blocks(self) -> Blocks:
        hidden = len(self) - MOST_LABELS
        note = [f"... and {hidden} more labels, which print() shows"] if hidden > 0 else []
        return [*self._tables(self.labels[:MOST_LABELS]), *note]

    def _tables(self, labels: list[str]) -> Blocks:
        if not self.scores:
            return [table.trained(dict(zip(labels, self.paths, strict=False)), self._names)]
        shown = set(labels)
        return table.scored(
            [each for each in self.scores if each.label in shown], self.all_metrics, self._names
        )

    def cells(self, record: ProbeScore) -> list[str]:
        """Return a record's ``metrics`` and features as text."""
        numbers = [with_error(getattr(record, name)) for name in self.metrics]
        shown = table.shown_in([record.support], self._names)
        return [*numbers, table.features(record, shown)]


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
    scores = [_unpack_score(record, supports) for record in header["scores"]]
    return Probes(paths, header["labels"], scores, arrays.get("held_out_rows"))


def _unpack_score(saved: dict[str, Any], supports: list[tuple[int, ...]]) -> ProbeScore:
    fields = saved | {"support": supports[saved["support"]]}
    if saved.get("differences"):
        fields["differences"] = {name: Difference(*each) for name, each in saved["differences"].items()}
    return ProbeScore(**fields)
