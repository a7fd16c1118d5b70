"""Reading what ``fit`` needs: the training data, and the test data to match."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..readers import Field, Hints, Table, Text, cells, limits, read
from . import options, targets
from .categories import positions
from .features import Features, encode
from .matching import Origin, by_position, describe, locate


@dataclass(frozen=True, eq=False)
class Training:
    """``labels`` holds the fields ``target``; it is ``table`` itself unless they came in a second file."""

    table: Table
    labels: Table
    target: list[Field]
    features: Features
    y: np.ndarray
    loss: str
    origin: Origin
    keywords: dict[str, Any]

    def origin_of(self, columns: Sequence[int]) -> Origin:
        """Return what must be remembered to rebuild these columns of X from another file."""
        sources = describe(self.table, self.features, columns)
        levels = {str(s.position): self.features.levels[s.position] for s in sources if s.level is not None}
        return replace(self.origin, sources=sources, levels=levels)


@dataclass(frozen=True, eq=False)
class Test:
    """For a classifier, ``y`` holds positions in the sorted classes."""

    table: Table
    y: np.ndarray


def format_hints(arguments: Namespace) -> Hints:
    return Hints(**{option.key: getattr(arguments, option.key) for option in options.FORMAT})


def _names(*values: Sequence[str] | None) -> list[str]:
    return [part for value in values for name in value or () for part in {name, *name.split(",")}]


def _simulate(settings: dict[str, Any]) -> tuple[Table, Table | None]:
    settings = dict(settings)
    model, held_out = settings.pop("model", "linear"), settings.pop("test_rows", 0)
    if missing := [key for key in "npk" if key not in settings]:
        raise ValueError(
            f"[synthetic] needs n (rows), p (columns) and k (true features), but lacks {missing[0]}"
        )
    if model != "linear" and "noise" in settings:
        raise ValueError("[synthetic] has noise, which only the linear model takes")
    n = settings.pop("n")
    limits.check_columns("[synthetic]", settings["p"])
    limits.check_bytes("[synthetic]", 8 * (n + held_out) * settings["p"])
    from .. import datasets

    drawn = getattr(datasets, f"make_{model}")(n + held_out, **settings)
    X, y = drawn.X.numpy(), drawn.y.numpy()
    train = Table("[synthetic]", X[:n], arrays={"y": y[:n]})
    true = [f"x{column}" for column in drawn.support.tolist()]
    train.notes.append(
        f"simulated {n:,} rows of {train.width:,} columns; the true features are {cells.listed(true, 20)}"
    )
    return train, Table("[synthetic]", X[n:], arrays={"y": y[n:]}) if held_out else None


def _read_labels(path: str | None, table: Table, hints: Hints) -> Table:
    """Return the table that holds the target of ``table``'s rows."""
    if path is None:
        return table
    labels = read(path, replace(hints, delimiter=None, key=None, header=0 if hints.header == 0 else None))
    if labels.n_rows != table.n_rows:
        header = f" under the header {cells.listed(labels.names, 3)}" if labels.names else ""
        raise ValueError(
            f"{path} has {labels.n_rows:,} labels{header}, but {table.path} has {table.n_rows:,} rows"
        )
    # Rows are paired by order, so a column that both files have, such as an identifier, must agree.
    for column, name in enumerate(labels.names or ()):
        if (twin := table.named(name)) is not None:
            ours, theirs = (_spelled(*side) for side in ((labels, column), (table, twin)))
            if ours.shape == theirs.shape and (ours != theirs).any():
                place = labels.place(int(np.argwhere(ours != theirs)[0, 0]), column)
                raise ValueError(
                    f"{place} differs from {table.path}; both files must list the rows in one order"
                )
    return labels


def _spelled(table: Table, of: Field) -> np.ndarray:
    found = table.values(of)
    return (
        np.array([cells.fold(level) for level in found.levels])[found.codes]
        if isinstance(found, Text)
        else found
    )


def _one(table: Table, name: str | None, flag: str) -> list[Field]:
    fields = table.require([] if name is None else [name], flag)
    if len(fields) > 1:
        raise ValueError(f"{flag} takes one column, but {name!r} names {len(fields)}")
    return fields


def _columns(fields: Sequence[Field | None]) -> list[int]:
    return sorted({each for each in fields if isinstance(each, int)})


def _prepare(table: Table, labels: Table, arguments: Namespace) -> Training:
    target = targets.find_target(labels, arguments.target, arguments.loss, alone=labels is not table)
    names = [labels.name(each) for each in target]
    inside = target if labels is table else [table.named(name) for name in names]
    weights, offset = _one(table, arguments.weights, "--weights"), _one(table, arguments.offset, "--offset")
    clusters = _one(
        table, arguments.cv_groups or ("text" if "position" in table.arrays else None), "--cv-groups"
    )
    claimed = _columns(
        [*inside, *weights, *offset, *clusters, *table.require(arguments.drop or (), "--drop")]
    )
    forced = table.require(
        [name for name in arguments.categorical or () if name not in names], "--categorical"
    )

    as_text = names[0] in (arguments.categorical or ()) or (labels is table and target[0] in forced)
    y = targets.read_target(labels, target, arguments.loss, as_text, arguments.keep_case)
    loss = arguments.loss
    if loss is None:
        loss, reason = targets.infer_loss(y, names)
        labels.notes.append(f"using the {loss} loss, since {reason}; --loss chooses another")
    features = encode(table, claimed, _columns(forced), arguments.keep_case)
    keywords = {
        "feature_names": features.names,
        "groups": features.groups(table, arguments.group or ()),
        "always_include": features.columns_of(table, arguments.always_include or (), "--always-include")
        or None,
        "sample_weight": table.as_numbers(weights[0]) if weights else None,
        "cv_groups": getattr(table.values(clusters[0], categorical=True), "codes", None)
        if clusters
        else None,
        "offset": table.as_numbers(offset[0]) if offset else None,
    }
    if table.index_base == 1:
        table.notes.append("features count from 0, so x0 is the file's index 1")
    origin = Origin(
        width=table.width,
        named=table.names is not None,
        targets=_columns(inside),
        claimed=claimed,
        offset=table.name(offset[0]) if offset else None,
        index_base=table.index_base,
    )
    return Training(table, labels, target, features, y, loss, origin, keywords)


def _match_test(table: Table, labels: Table, training: Training) -> Test:
    """Check all that can be checked before the fit, which may be long."""
    if training.table.names is not None:
        sources = training.origin_of(range(training.features.X.shape[1]))
        locate(table, sources)
    elif table.names is None:
        by_position(table, training.origin, [])
    names = [training.labels.name(each) for each in training.target]
    found = [labels.named(name) for name in names]
    target: Sequence[Field] = [each for each in found if each is not None]
    if len(target) < len(names):
        if labels is not table or labels.arrays:
            target = targets.find_target(labels, None, training.loss, alone=labels is not table)
        elif (
            training.origin.targets
            and table.width == training.origin.width
            and not (table.names and training.origin.named)
        ):
            target = training.target
        else:
            raise ValueError(
                f"{table.path} lacks the target {cells.listed(names)}; add it, or pass --test-labels"
            )
    if training.loss in targets.CLASSIFIERS:
        weight = training.keywords["sample_weight"]
        classes = np.unique(training.y if weight is None else training.y[weight > 0])
        return Test(table, positions(labels, target[0], classes.tolist(), "labels"))
    y = targets.as_numbers(labels, target)
    if y.shape[1:] != training.y.shape[1:]:
        raise ValueError(
            f"the target in {labels.path} has shape {y.shape}, but in training {training.y.shape}"
        )
    return Test(table, y)


def load(arguments: Namespace) -> tuple[Training, Test | None, list[str]]:
    """Return the data, and the notes on how it was read."""
    expected = _names(
        arguments.target, [arguments.offset or "", arguments.weights or ""], targets.USUAL_NAMES
    )
    hints = replace(format_hints(arguments), categorical=arguments.categorical or (), expected=expected)
    table, held_out = (
        _simulate(arguments.synthetic) if arguments.data is None else (read(arguments.data, hints), None)
    )
    training = _prepare(table, _read_labels(arguments.labels, table, hints), arguments)
    tables, test = [table, training.labels], None
    if arguments.test is not None:
        text = [table.name(column) for column in training.features.levels]
        text += [training.labels.name(training.target[0])] * (training.y.dtype.kind == "U")
        base = hints.index_base if table.index_base is None else table.index_base
        hints = replace(hints, categorical=text, expected=[*expected, *(table.names or ())], index_base=base)
        held_out = read(arguments.test, hints)
    if held_out is not None:
        labels = _read_labels(arguments.test_labels, held_out, hints)
        test = _match_test(held_out, labels, training)
        tables += [held_out, labels]
    return training, test, [note for each in tables for note in each.notes]
