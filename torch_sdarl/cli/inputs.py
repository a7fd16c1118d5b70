"""Reading what ``fit`` needs: the training data, and the test data to match."""

from argparse import Namespace
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import datasets
from ..errors import warn
from ..readers import Hints, read
from ..tables import Encoded, Field, Origin, Table, Text, cells, encode, limits
from ..tables.categories import positions
from ..tables.matching import USUAL_TARGETS, by_position, locate
from ..tables.rows import total_row
from ..tables.text import exceeds_floats
from . import options, targets
from .pairing import row_names_column, with_labels

# The flags that name one column, and the keywords that take it.
BY_ROW = {"weights": "sample_weight", "offset": "offset", "cv_groups": "cv_groups", "strata": "strata"}


@dataclass(frozen=True, eq=False)
class Training:
    """``labels`` holds the fields ``target``; it is the features' table unless they came in a second file."""

    features: Encoded
    labels: Table
    target: list[Field]
    y: np.ndarray | Text
    loss: str
    keywords: dict[str, Any]
    # What a model remembers of the columns that are not features.
    others: dict[str, Any]

    def origin_of(self, columns: Sequence[int]) -> Origin:
        return replace(self.features.origin(columns), **self.others)


@dataclass(frozen=True, eq=False)
class Test:
    table: Table
    labels: Table
    target: Sequence[Field]

    def truth(self, classes: np.ndarray | None) -> np.ndarray:
        """Return the target's positions among the classes, or its numbers."""
        if classes is None:
            return targets.as_numbers(self.labels, self.target)
        return positions(self.labels, self.target[0], classes.tolist(), "labels")


def format_hints(arguments: Namespace) -> Hints:
    return Hints(**{option.key: getattr(arguments, option.key) for option in options.FORMAT})


def _names(*values: Sequence[str] | None) -> list[str]:
    """Return the values of some flags, and the parts of those that may be lists with commas."""
    names = [name for value in values for name in value or ()]
    parts = [part for name in names for part in name.split(",")]
    return list(dict.fromkeys([*names, *parts]))


def _simulate(settings: dict[str, Any]) -> tuple[Table, Table | None]:
    settings = dict(settings)
    model = settings.pop("model", "linear")
    held_out = settings.pop("test_rows", 0)
    if missing := [key for key in "npk" if key not in settings]:
        raise ValueError(
            f"[synthetic] needs n (rows), p (columns) and k (true features), but lacks {missing[0]}"
        )
    if model != "linear" and "noise" in settings:
        raise ValueError("[synthetic] has noise, which only the linear model takes")
    n = settings.pop("n")
    limits.check_columns("[synthetic]", settings["p"])
    limits.check_bytes("[synthetic]", 8 * (n + held_out) * settings["p"])
    drawn = getattr(datasets, f"make_{model}")(n + held_out, **settings)
    X = drawn.X.numpy()
    y = drawn.y.numpy()
    train = Table("[synthetic]", X[:n], arrays={"y": y[:n]})
    true = [f"x{column}" for column in drawn.support.tolist()]
    train.notes.append(
        f"simulated {n:,} rows of {train.width:,} columns; the true features are {cells.listed(true, 20)}"
    )
    return train, Table("[synthetic]", X[n:], arrays={"y": y[n:]}) if held_out else None


def _one(table: Table, name: str, flag: str) -> Field:
    fields = table.require([name], flag)
    if len(fields) > 1:
        raise ValueError(f"{flag} takes one column, but {name!r} names {len(fields)}")
    return fields[0]


def _columns(fields: Sequence[Field | None]) -> list[int]:
    return sorted({each for each in fields if isinstance(each, int)})


def _prepare(table: Table, labels: Table, arguments: Namespace) -> Training:
    target = targets.find_target(labels, arguments.target, arguments.loss, alone=labels is not table)
    names = [labels.name(each) for each in target]
    inside = target if labels is table else [table.named(name) for name in names]
    by_row = _by_row(table, arguments)
    dropped = [*table.require(arguments.drop or (), "--drop"), *row_names_column(table)]
    claimed = _columns([*inside, *by_row.values(), *dropped])
    kept = np.delete(np.arange(table.width), claimed)
    _check_features(table, kept)
    categorical = arguments.categorical or ()
    for of in table.require([name for name in categorical if name not in names], "--categorical"):
        table.declare(of)
    for key in ("cv_groups", "strata"):
        if key in by_row and not _holds_exact_numbers(table, by_row[key]):
            table.declare(by_row[key])
    if names[0] in categorical:
        labels.declare(target[0])

    weights = _settle_rows(table, labels, kept, target, by_row, arguments.missing == "drop")
    y = targets.read_target(labels, target, arguments.loss, arguments.keep_case)
    loss = arguments.loss
    if loss is None:
        counted = np.asarray(y) if table.used is None else np.asarray(y)[table.used]
        loss, reason = targets.infer_loss(counted, names)
        labels.notes.append(f"using the {loss} loss, since {reason}; --loss chooses another")
    keywords = {"sample_weight": weights, **_by_column(table, kept, arguments)}
    for key, of in by_row.items():
        values = table.as_numbers(of) if key == "offset" else table.values(of)
        keywords.setdefault(BY_ROW[key], values)
    if table.index_base == 1:
        table.notes.append("features count from 0, so x0 is the file's index 1")
    offset = table.name(by_row["offset"]) if "offset" in by_row else None
    others = {"targets": _columns(inside), "claimed": claimed, "offset": offset}
    features = encode(table, claimed, arguments.keep_case)
    return Training(features, labels, target, y, loss, keywords, others)


def _by_row(table: Table, arguments: Namespace) -> dict[str, Field]:
    """Return the field that each of the flags ``BY_ROW`` names, if it is given."""
    names = {key: getattr(arguments, key) for key in BY_ROW}
    # Tokens' rows come with the text that each belongs to.
    if not names["cv_groups"]:
        names["cv_groups"] = "text" if "position" in table.arrays else None
    fields = {}
    for key, name in names.items():
        if name is not None:
            fields[key] = _one(table, name, "--" + key.replace("_", "-"))
    return fields


def _holds_exact_numbers(table: Table, of: Field) -> bool:
    found = table.stored(of)
    return not isinstance(found, Text) and not exceeds_floats(found.astype(np.float64)).any()


def _check_features(table: Table, kept: np.ndarray) -> None:
    if not len(kept):
        raise ValueError(f"{table.path} has no column left for features; if it should, check --delimiter")
    names = map(table.name, kept.tolist()) if table.names else ()
    for name, count in Counter(names).most_common(1):
        if count > 1:
            raise ValueError(
                f"{table.path} has {count} columns named {cells.shown(name)}; rename or --drop one"
            )


def _settle_rows(
    table: Table,
    labels: Table,
    kept: np.ndarray,
    target: list[Field],
    by_row: dict[str, Field],
    drop: bool,
) -> np.ndarray | None:
    """Leave out a total, rows of weight zero and, with ``drop``, incomplete ones. Return the weights."""
    weights = np.ones(table.n_rows)
    own = target if labels is table else []
    judged = [*kept[:200].tolist(), *_columns(own)]
    total = total_row(table, judged) if table.names else None
    if total is not None:
        warn(f"{table.where(total)} is the total of the other rows, so it was left out")
        weights[total] = 0
    table.leave_out(weights == 0)
    if "weights" in by_row:
        table.settle_gaps([by_row["weights"]], drop)
        weights *= np.where(
            table.used if table.used is not None else True, table.as_numbers(by_row["weights"]), 1
        )
        table.leave_out(weights == 0)
    table.settle_gaps([*table.doubtful(kept), *own, *by_row.values()], drop)
    labels.used = table.used
    labels.settle_gaps(target, drop)
    table.used = labels.used
    return weights if "weights" in by_row or not weights.all() else None


def _by_column(table: Table, kept: np.ndarray, arguments: Namespace) -> dict[str, Any]:
    """Return the keywords that go by the features' columns."""

    def places(names: Sequence[str], flag: str) -> list[int]:
        for of in (fields := table.require(names, flag)):
            if isinstance(of, str) or of not in kept:
                raise ValueError(f"{flag}: {table.name(of)!r} is not among the features")
        return np.searchsorted(kept, fields).tolist()

    groups = np.arange(len(kept))
    unbounded = np.full(len(kept), np.inf)
    bounds = np.stack([-unbounded, unbounded])
    for number, group in enumerate(arguments.group or (), 1):
        if (groups[columns := places([group], "--group")] < 0).any():
            raise ValueError(f"--group: {group!r} has a column that is in another group too")
        groups[columns] = -number
    for side, flag in zip(bounds, ("lower", "upper"), strict=True):
        for name, value in sorted(getattr(arguments, flag) or ()):
            side[places([name], f"--{flag}") if name else slice(None)] = value
    return {
        "always_include": places(arguments.always_include or (), "--always-include") or None,
        "groups": groups if arguments.group else None,
        "bounds": tuple(bounds) if arguments.lower or arguments.upper else None,
    }


def _match_test(table: Table, labels: Table, training: Training, drop: bool) -> Test:
    """Check all that can be checked before the fit, which may be long."""
    features = training.features
    origin = training.origin_of([])
    if origin.named:
        locate(table, training.origin_of(range(len(features.sources))))
    elif table.names is None:
        by_position(table, origin, [])
    names = [training.labels.name(each) for each in training.target]
    target: Sequence[Field] = targets.named_fields(labels, names)
    if len(target) < len(names):
        if labels is not table or labels.arrays:
            target = targets.find_target(labels, None, training.loss, alone=labels is not table)
        elif origin.targets and table.width == origin.width and not (table.names and origin.named):
            target = training.target
        else:
            raise ValueError(
                f"{table.path} lacks the target {cells.listed(names)}; add it, or pass --test-labels"
            )
    labels.settle_gaps(target, drop)
    table.used = labels.used
    test = Test(table, labels, target)
    known = np.asarray(training.y)
    classes = np.unique(known) if targets.takes_labels(training.loss) else None
    y = test.truth(classes)
    if y.shape[1:] != known.shape[1:]:
        raise ValueError(f"the target in {labels.path} has shape {y.shape}, but in training {known.shape}")
    return test


def load(arguments: Namespace) -> tuple[Training, Test | None, list[Table]]:
    """Return the data, and the tables, which hold notes on how they were read."""
    expected = _names(arguments.target, [arguments.offset or "", arguments.weights or ""], USUAL_TARGETS)
    hints = replace(format_hints(arguments), categorical=arguments.categorical or (), expected=expected)
    # Where two files are paired, a row that is skipped in one would shift the other.
    hints = replace(hints, every_row=arguments.labels is not None)
    table, held_out = (
        _simulate(arguments.synthetic) if arguments.data is None else (read(arguments.data, hints), None)
    )
    training = _prepare(*with_labels(table, arguments.labels, hints), arguments)
    table = training.features.table
    test = None
    tables = [table, training.labels]
    if arguments.test is not None:
        text = [table.name(column) for column in training.features.levels]
        text += [training.labels.name(training.target[0])] * isinstance(training.y, Text)
        base = hints.index_base if table.index_base is None else table.index_base
        expected = [*expected, *(table.names or ())]
        hints = replace(hints, categorical=text, expected=expected, index_base=base)
        held_out = read(arguments.test, replace(hints, every_row=arguments.test_labels is not None))
    if held_out is not None:
        test = _match_test(
            *with_labels(held_out, arguments.test_labels, hints), training, arguments.missing == "drop"
        )
        tables += [test.table, test.labels]
    return training, test, tables
