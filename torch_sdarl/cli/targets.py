"""Finding the target in a file, and the loss that suits it."""

from collections.abc import Sequence

import numpy as np

from ..families import FAMILIES
from ..inputs.default_loss import MOST_CLASSES, classifier_for
from ..losses.cox import EVENTS, TIMES, survival_order
from ..tables import Field, Table, Text, cells
from ..tables.categories import unify
from ..tables.matching import USUAL_TARGETS
from ..tables.text import exceeds_floats


def takes_labels(loss: str | None) -> bool:
    return loss is not None and FAMILIES[loss].categorical


def _takes_times(loss: str | None) -> bool:
    return loss is not None and FAMILIES[loss].partial


def named_fields(table: Table, names: Sequence[str]) -> list[Field]:
    return [found for found in map(table.named, names) if found is not None]


def find_target(
    table: Table,
    given: Sequence[str] | None,
    loss: str | None,
    alone: bool,
) -> list[Field]:
    """Return the target's fields. A file of labels ``alone`` has no features."""
    if given:
        fields = table.require(given, "--target")
        names = [table.name(each) for each in fields]
        order = survival_order(names) if loss is None or _takes_times(loss) else None
        return fields if order is None else [fields[place] for place in order]
    tabular = table.index_base is None and (table.lines is not None or table.names is not None)
    # Arrays beside the matrix come first.
    usual = named_fields(table, USUAL_TARGETS)
    survival = named_fields(table, TIMES)[:1] + named_fields(table, EVENTS)[:1]
    usual = [found for found in usual if isinstance(found, str)] or usual
    if len(survival) == 2 and (_takes_times(loss) or not usual):
        fields = survival
    elif len(usual) > 1:
        rivals = cells.listed([table.name(each) for each in usual])
        raise ValueError(f"any of {rivals} could be the target in {table.path}; choose with --target")
    elif usual or len(table.arrays) == 1:
        fields = usual or [*table.arrays]
    elif alone and not table.arrays and (table.width == 1 or not tabular or _takes_times(loss)):
        return list(range(table.width))
    elif tabular and not table.arrays and (table.names or not alone):
        fields = [table.width - 1]
    else:
        raise ValueError(f"{table.path} has no clear target; pass --target or --labels: {table.offer('')}")
    if isinstance(fields[0], int) or len(table.arrays) > len(fields):
        table.notes.append(f"the target is {cells.listed([table.name(f) for f in fields])} (see --target)")
    return fields


def as_numbers(table: Table, fields: Sequence[Field]) -> np.ndarray:
    columns = [table.as_numbers(each) for each in fields]
    return columns[0] if len(columns) == 1 else np.column_stack(columns)


def read_target(
    table: Table, fields: Sequence[Field], loss: str | None, keep_case: bool
) -> np.ndarray | Text:
    """Return y: numbers, or labels as the file spells them."""
    if len(fields) > 1 or not (loss is None or takes_labels(loss)):
        return as_numbers(table, fields)
    if _has_long_classes(table.stored(fields[0]), loss):
        table.declare(fields[0])
    found = table.values(fields[0])
    if isinstance(found, Text) and found.kind == "category" and all(map(_is_short_integer, found.levels)):
        found = table.as_numbers(fields[0])
    if not isinstance(found, Text):
        return found.astype(np.int64) if _whole(found) else found
    text = unify(table, fields[0], found, keep_case)
    if len(text.levels) > max(MOST_CLASSES, table.n_rows // 2):
        raise ValueError(
            f"the target {cells.shown(table.name(fields[0]))} has {len(text.levels):,} different texts in "
            f"{table.n_rows:,} rows, so it does not hold classes; choose another with --target"
        )
    return text


def _has_long_classes(stored: np.ndarray | Text, loss: str | None) -> bool:
    """Tell whether a target holds classes, some of which are numbers that floats would merge."""
    if not isinstance(stored, Text) or not any(map(cells.is_long_integer, stored.levels)):
        return False
    present = [level for level in stored.levels if not cells.is_missing(level)]
    few = len(present) <= min(MOST_CLASSES, len(stored.codes) // 2)
    return takes_labels(loss) or few


def _is_short_integer(level: str) -> bool:
    return level.lstrip("-").isdecimal() and not cells.is_long_integer(level)


def _whole(numbers: np.ndarray) -> bool:
    return not exceeds_floats(numbers).any() and not (numbers % 1).any()


def _looks_like_survival(y: np.ndarray) -> bool:
    """Tell whether the columns could be a time, and an event that is coded 0 and 1, or 1 and 2."""
    if y.shape[1] != 2:
        return False
    time, event = y.T
    codes = set(event.tolist())
    coded = codes <= {0, 1} or codes <= {1, 2}
    return bool(coded and time.min() >= 0 and time.max() > max(*codes, 1))


def infer_loss(y: np.ndarray, names: Sequence[str]) -> tuple[str, str]:
    """Return the loss for this target, and the reason."""
    if y.ndim == 2:
        if survival_order(names) or _looks_like_survival(y):
            return "cox", "the target is a time and an event"
        return "squared", f"the target has {y.shape[1]} columns"
    values, counts = np.unique(y, return_counts=True)
    if len(values) == 1:
        raise ValueError(f"the target {names[0]!r} has only one class or value, {values[0].item()!r}")
    classes = f"the target has {len(values)} classes ({cells.listed(values.tolist(), 6)})"
    if classifier := classifier_for(values, counts):
        return classifier, classes
    if y.dtype.kind == "i" and values[0] == 0:
        return "poisson", "the target looks like counts"
    return "squared", f"the target is a number with {len(values):,} different values"
