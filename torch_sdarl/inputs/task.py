"""One response, checked and encoded."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..design import Design, Ranks
from ..errors import warn
from ..losses import Loss, is_built_in
from ..numerics import to_device
from ..objectives.response import Response
from ..tables.cells import interval_order
from ..tables.missing import gaps, in_use
from . import arrays
from .call import Target
from .options import Context, Options
from .roles import Roles


@dataclass(frozen=True, eq=False)
class Task:
    """What to predict, for all of this process's rows.

    Attributes
    ----------
    y : Tensor
        As the loss takes it, on the device.
    codes : ndarray or None
        Each row's position in ``classes``.
    weight : ndarray or None
        Zero for a row that does not train. ``class_weight`` scales it further.
    counted : bool
        The weights count repeats.
    averaged : bool
        A row's y is a mean over its weight, as a proportion or a rate is. It is then one observation.
    clusters : ndarray or None
        Rows with the same number are held out or resampled together.
    dropped : int
        How many rows lack a value.
    label : str or None
        What errors and warnings call the task, if it is one of many.
    sampled : bool
        It has only some of the caller's training rows.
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
    averaged: bool
    clusters: np.ndarray | None
    dropped: int
    label: str | None = None
    sampled: bool = False

    @property
    def proportions(self) -> bool:
        """Whether a classifier's y holds the shares of the class 1, and not labels."""
        return self.loss.categorical and self.classes is None

    @property
    def row_weights(self) -> np.ndarray:
        """``weight``, or ones."""
        return np.ones(len(self.y)) if self.weight is None else self.weight

    @property
    def repeated(self) -> bool:
        """Whether a row holds as many observations as its weight says."""
        return self.counted and not self.averaged

    @property
    def splits_rows(self) -> bool:
        """Whether a sample may take some of a row's repeats, and leave the others."""
        return self.repeated and self.clusters is None

    def within(self, weight: np.ndarray) -> "Task":
        """Return the task on a sample of its rows, as in a fold, which have these weights."""
        return replace(self, weight=weight, sampled=True)

    def class_masses(self) -> np.ndarray:
        """Return the total ``weight`` of each class, on all ranks."""
        assert self.codes is not None and self.classes is not None
        local = np.bincount(self.codes, self.weight, len(self.classes))
        return np.sum(self.ranks.gather(local), 0)

    def _class_factors(self) -> np.ndarray:
        assert self.classes is not None
        return arrays.class_factors(self.class_weight, self.classes, self.class_masses())

    def with_fixed_class_weight(self) -> "Task":
        """Return the task whose samples keep the factors that its classes have now."""
        if self.class_weight is None or self.classes is None:
            return self
        factors = zip(self.classes.tolist(), self._class_factors().tolist(), strict=True)
        return replace(self, class_weight={label: factor for label, factor in factors if factor})

    def full_weight(self) -> np.ndarray | None:
        """Return the weight of each row, with its class's factor."""
        if self.class_weight is None:
            return self.weight
        return self._class_factors()[self.codes] * self.row_weights

    def response(self) -> Response:
        """Return the loss over the rows of positive weight."""
        device = self.y.device
        full = self.full_weight()
        y = self.y
        offset = self.offset
        rows = None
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
        by_rank = np.array(self.ranks.gather(local))
        mass, count, uncounted = by_rank.sum(0).tolist()
        weight = to_device(full, device) if uncounted or (full != 1).any() else None
        counts = to_device(repeats, device) if uncounted else weight
        return Response(
            loss=self.loss,
            rows=rows,
            all_rows=len(self.y),
            y=y,
            weight=weight,
            offset=offset,
            outputs=self.outputs,
            mass=mass,
            count=count,
            ranks=self.ranks,
            on_every_rank=bool(by_rank[:, 0].all()),
            counts=counts,
        )


def _classes(
    labels: np.ndarray,
    weight: np.ndarray | None,
    ranks: Ranks,
    order: list[Any] | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the classes, sorted unless they have an ``order``, and each row's position among them."""
    used = labels if weight is None else labels[weight > 0]
    by_rank = ranks.gather(np.unique(used))
    present = [part for part in by_rank if len(part)]
    classes = np.unique(np.concatenate(present))
    if len(classes) < 2:
        rows = "" if weight is None else " on the rows of positive weight"
        raise ValueError(
            f"y has only one class ({classes[0].item()!r}){rows}; a classifier needs at least two"
        )
    # A label found only on rows of weight zero gets any code, since those rows are dropped.
    codes = np.searchsorted(classes, labels).clip(max=len(classes) - 1)
    if order is None:
        return classes, codes
    ordered_labels = arrays.as_labels(np.array(order, dtype=object), "y")
    places = {label: place for place, label in enumerate(ordered_labels.tolist())}
    ranked = np.argsort([places[label] for label in classes.tolist()])
    return classes[ranked], ranked.argsort()[codes]


def _order(order: list[Any] | None, labels: np.ndarray) -> list[Any] | None:
    """Return the ``order`` that y declares for its labels, or else any that they have as intervals."""
    if order is not None or labels.dtype.kind != "U":
        return order
    distinct = np.unique(labels).tolist()
    order = interval_order(distinct)
    if order is None and len(distinct) > 2:
        shown = " < ".join(distinct[:10])
        warn(f"y holds text, so it is ordered alphabetically ({shown}); use numbers or an ordered category")
    return order


def _offset(value: np.ndarray, outputs: int | None, device: torch.device) -> Tensor:
    offset = arrays.as_numbers(value, "offset")
    if offset.ndim == 2 and offset.shape[1] != outputs:
        raise ValueError(f"offset has {offset.shape[1]} columns, but the predictor has {outputs or 1}")
    return torch.from_numpy(offset.T).to(device)


def make_task(
    design: Design,
    given: Target,
    roles: Roles,
    loss: Loss,
    context: Context,
    options: Options,
) -> Task:
    """Check and encode a response, and what goes with its rows in ``context``."""
    ranks = design.ranks
    with ranks.together():
        if options.missing == "drop":
            roles = roles.dropping(gaps(given.values))
        weight = roles.weight
    _check_some_rows(design, weight)
    with ranks.together():
        raw = in_use(given.values, weight)
        loss = loss.for_response(raw)
        shares = loss.takes_shares(raw)
        labelled = loss.categorical and not shares
        values = arrays.as_labels(raw, "y") if labelled else arrays.as_numbers(raw, "y")
        order = _order(given.order, values) if loss.ordered else None
        clusters = arrays.as_clusters(context.cv_groups, "cv_groups", weight)
        if shares and context.sample_weight is None:
            raise ValueError(
                f"y has {len(np.unique(values))} classes, but the {loss.name} loss takes two. If y holds "
                "proportions, pass the numbers of trials as sample_weight; otherwise use loss='multinomial'"
            )
        if context.class_weight is not None and not labelled:
            raise ValueError(
                f"class_weight needs a classification loss, and labels, not {loss.name!r}; use sample_weight"
            )
    classes = codes = None
    if labelled:
        classes, codes = _classes(values, weight, ranks, order)
    with ranks.together():
        n_classes = None if classes is None else len(classes)
        loss = _place(design, loss, values, n_classes)
        encoded = torch.from_numpy(values if codes is None else codes)
        target = loss.target(encoded.to(design.device), n_classes)
        outputs = loss.outputs(target, n_classes)
        strata = arrays.as_clusters(context.strata, "strata", weight)
        if strata is not None:
            target = loss.stratified(target, torch.from_numpy(strata))
        offset = None
        if context.offset is not None:
            # A held-out row has no weight here, but is scored with its offset.
            offset = _offset(in_use(context.offset, roles.present), outputs, design.device)
    _check_outputs(outputs, loss, context, options, ranks)
    averaged = shares or (loss.rates and bool((values % 1).any()))
    return Task(
        loss=loss,
        y=target,
        outputs=outputs,
        classes=classes,
        codes=codes,
        weight=weight,
        class_weight=context.class_weight,
        offset=offset,
        ranks=ranks,
        counted=_are_counts(weight, options.weight_kind, ranks),
        averaged=any(ranks.gather(averaged)),
        clusters=clusters,
        dropped=sum(ranks.gather(int(roles.dropped.sum()))),
    )


def _check_some_rows(design: Design, weight: np.ndarray | None) -> None:
    weighted = weight is None or bool(weight.any())
    has_rows = design.n_rows > 0 and weighted
    if not any(design.ranks.gather(has_rows)):
        raise ValueError(
            "sample_weight is zero for every row, or each lacks a value; at least one weight must be positive"
        )


def _place(design: Design, loss: Loss, values: np.ndarray, n_classes: int | None) -> Loss:
    """Let the design choose its device for this response, and return a copy of the loss there."""
    # A loss of the user's own may keep tensors on the device that a move would not reach.
    if is_built_in(loss):
        width = n_classes if loss.relative else values[:1].size
        design.place(width or 1)
    return copy.deepcopy(loss).to(design.device).to(torch.float64)


def _check_outputs(
    outputs: int | None,
    loss: Loss,
    context: Context,
    options: Options,
    ranks: Ranks,
) -> None:
    """Refuse a number of outputs that the ranks disagree on, or that a keyword cannot work with."""
    widths = ranks.gather(outputs)
    if len(set(widths)) > 1:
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


def _are_counts(weight: np.ndarray | None, weight_kind: str, ranks: Ranks) -> bool:
    """Return whether the weights count repeated rows, or only say how much the rows matter."""
    whole_here = weight is None or not (weight % 1).any()
    whole = all(ranks.gather(whole_here))
    if weight is None:
        return True
    return whole if weight_kind == "auto" else weight_kind == "counts"
