"""One response, checked and encoded."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..design import Ranks
from ..errors import warn
from ..losses import Loss, is_built_in
from ..losses.cox import survival_order
from ..numerics import to_device
from ..objectives.response import Response
from ..tables.cells import interval_order
from ..tables.frames import declared_order, named_columns
from ..tables.missing import gaps, in_use
from . import arrays
from .data import Data
from .options import Context, Options


@dataclass(frozen=True, eq=False)
class Task:
    """What to predict, for all of this process's rows.

    ``y`` is as the loss takes it, on the device. ``codes`` are positions in ``classes``. ``weight`` is zero
    for a row that takes no part, and if ``counted`` it counts repeats; ``class_weight`` scales it further.
    Rows with the same number in ``clusters`` are held out or resampled together. ``dropped`` counts those
    that lack a value. Errors and warnings name the ``label``, if it is one of many.
    """

    loss: Loss
    y: Tensor
    outputs: int | None
    classes: np.ndarray | None
    codes: np.ndarray | None
    weight: np.ndarray | None
    class_weight: Any
    offset: Tensor | None
    ranks: Ranks
    counted: bool
    clusters: np.ndarray | None
    dropped: int
    label: str | None = None

    @property
    def proportions(self) -> bool:
        """Whether a classifier's y holds the shares of the class 1, and not labels."""
        return self.loss.categorical and self.classes is None

    def within(self, repeats: np.ndarray) -> "Task":
        """Return the task with each row taken ``repeats`` times, as in a fold."""
        return replace(self, weight=repeats if self.weight is None else repeats * self.weight)

    def full_weight(self) -> np.ndarray | None:
        """Return the weight of each row, with its class's factor."""
        if self.class_weight is None:
            return self.weight
        assert self.codes is not None and self.classes is not None
        masses = np.sum(self.ranks.gather(np.bincount(self.codes, self.weight, len(self.classes))), 0)
        factors = arrays.class_factors(self.class_weight, self.classes, masses)[self.codes]
        return factors if self.weight is None else factors * self.weight

    def response(self) -> Response:
        """Return the loss over the rows of positive weight."""
        device = self.y.device
        full = self.full_weight()
        y, offset, rows = self.y, self.offset, None
        if full is None:
            full = np.ones(len(y))
        elif not full.all():
            rows = to_device(np.flatnonzero(full), device)
            y = y.index_select(0, rows)
            offset = None if offset is None else offset.index_select(-1, rows)
            full = full[full > 0]
        repeats = np.ones(len(y))
        if self.counted and self.weight is not None:
            repeats = self.weight[self.weight > 0]
        local = full.sum(), repeats.sum(), (full != repeats).sum()
        mass, count, uncounted = np.sum(self.ranks.gather(local), 0).tolist()
        weight = to_device(full, device) if uncounted or (full != 1).any() else None
        counts = to_device(repeats, device) if uncounted else weight
        return Response(
            self.loss, rows, len(self.y), y, weight, offset, self.outputs, mass, count, self.ranks, counts
        )


def _classes(
    labels: np.ndarray, weight: np.ndarray | None, ranks: Ranks, order: list[Any] | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the classes, sorted unless they have an ``order``, and each row's position among them."""
    present = ranks.gather(np.unique(labels if weight is None else labels[weight > 0]))
    classes = np.unique(np.concatenate([part for part in present if len(part)]))
    if len(classes) < 2:
        rows = "" if weight is None else " on the rows of positive weight"
        raise ValueError(
            f"y has only one class ({classes[0].item()!r}){rows}; a classifier needs at least two"
        )
    # A label found only on rows of weight zero gets any code, since those rows are dropped.
    codes = np.searchsorted(classes, labels).clip(max=len(classes) - 1)
    if order is None:
        return classes, codes
    places = {
        label: place
        for place, label in enumerate(arrays.as_labels(np.array(order, dtype=object), "y").tolist())
    }
    ranked = np.argsort([places[label] for label in classes.tolist()])
    return classes[ranked], ranked.argsort()[codes]


def _order(y: Any, labels: np.ndarray) -> list[Any] | None:
    """Return the order that y declares for its labels, or that they have as intervals."""
    order, distinct = declared_order(y), np.unique(labels).tolist()
    if (
        order is None
        and labels.dtype.kind == "U"
        and (order := interval_order(distinct)) is None
        and len(distinct) > 2
    ):
        shown = " < ".join(distinct[:10])
        warn(f"y holds text, so it is ordered alphabetically ({shown}); use numbers or an ordered category")
    return order


def _offset(value: np.ndarray, outputs: int | None, device: torch.device) -> Tensor:
    offset = arrays.as_numbers(value, "offset")
    if offset.ndim == 2 and offset.shape[1] != outputs:
        raise ValueError(f"offset has {offset.shape[1]} columns, but the predictor has {outputs or 1}")
    return torch.from_numpy(offset.T).to(device)


def read_response(data: Data, y: Any, loss: Loss) -> np.ndarray:
    """Return y as an array in the order of X's rows, with its columns as the loss takes them."""
    y = data.by_row(y, "y")
    return arrays.by_row(
        y if (columns := named_columns(y)) is None else loss.from_columns(columns), "y", data.design.n_rows
    )


def make_task(data: Data, y: Any, loss: Loss, context: Context, options: Options) -> Task:
    """Check and encode ``y``, and what goes with its rows in ``context``."""
    design, weight, dropped = data.design, context.sample_weight, data.dropped
    ranks, n_rows = design.ranks, design.n_rows
    with ranks.together():
        raw = read_response(data, y, loss)
        if data.drop and (lacking := gaps(raw) & (weight is None or weight > 0)).any():
            weight, dropped = ~lacking * (1.0 if weight is None else weight), dropped | lacking
        raw = in_use(raw, weight)
        loss = loss.for_response(raw)
        shares = loss.takes_shares(raw)
        labelled = loss.categorical and not shares
        values = arrays.as_labels(raw, "y") if labelled else arrays.as_numbers(raw, "y")
        order = _order(y, values) if loss.ordered else None
        clusters = arrays.as_clusters(context.cv_groups, "cv_groups", weight)
        if shares and weight is None:
            raise ValueError(
                f"y has {len(np.unique(values))} classes, but the {loss.name} loss takes two. If y holds "
                "proportions, pass the numbers of trials as sample_weight; otherwise use loss='multinomial'"
            )
        if context.class_weight is not None and not labelled:
            raise ValueError(
                f"class_weight needs a classification loss, and labels, not {loss.name!r}; use sample_weight"
            )
    if not any(ranks.gather(n_rows > 0 and (weight is None or bool(weight.any())))):
        raise ValueError(
            "sample_weight is zero for every row, or each lacks a value; at least one weight must be positive"
        )
    classes, codes = _classes(values, weight, ranks, order) if labelled else (None, None)
    with ranks.together():
        n_classes = None if classes is None else len(classes)
        # A loss of the user's own may keep tensors on the device that a move would not reach.
        if is_built_in(loss):
            design.place(n_classes or 1 if loss.relative else values[:1].size or 1)
        loss = copy.deepcopy(loss).to(design.device).to(torch.float64)
        target = loss.target(
            torch.from_numpy(values if codes is None else codes).to(design.device), n_classes
        )
        outputs = loss.outputs(target, n_classes)
        if (strata := arrays.as_clusters(context.strata, "strata", weight)) is not None:
            target = loss.stratified(target, torch.from_numpy(strata))
        # A held-out row has no weight here, but is scored with its offset.
        given = context.offset is not None and in_use(context.offset, data.context.sample_weight)
        offset = None if given is False else _offset(given, outputs, design.device)
    if len(set(widths := ranks.gather(outputs))) > 1:
        raise ValueError(f"the ranks' y differ in their number of columns: {widths}")
    if options.per_output and (outputs or 1) < 2:
        raise ValueError(
            f"per_output=True needs several outputs, but the {loss.name} loss has one output for this y; "
            "leave per_output out, or use loss='multinomial' for classes, or a column of y for each target"
        )
    if context.bounds is not None and outputs is not None:
        raise ValueError(
            f"bounds need a loss with one output, but the {loss.name} loss has {outputs} for this y"
        )
    # Whole weights are counts of repeated rows. Others only say how much the rows matter.
    whole = all(ranks.gather(weight is None or not (weight % 1).any()))
    counted = weight is None or (whole if options.weight_kind == "auto" else options.weight_kind == "counts")
    rows = offset, ranks, counted, clusters, sum(ranks.gather(int(dropped.sum())))
    return Task(loss, target, outputs, classes, codes, weight, context.class_weight, *rows)


class _Usual(str):
    """The default loss, which can be told from the same name given on purpose."""


USUAL = _Usual("squared")


def is_survival(y: Any) -> bool:
    """Tell whether y's columns are named as a time and an event are, or are laid out as scikit-survival's."""
    columns = named_columns(y) or []
    flagged = isinstance(y, np.ndarray) and [column.dtype.kind for _, column in columns] == ["b", "f"]
    return flagged or survival_order([name for name, _ in columns]) is not None


def loss_for(y: Any, loss: Any) -> Any:
    """Return the loss; least squares is no default for survival times."""
    if loss is USUAL and is_survival(y):
        warn("y holds a time and an event, so the loss is 'cox'; name the loss to silence this")
        return "cox"
    return loss
