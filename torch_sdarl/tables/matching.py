"""Finding a model's columns in another table."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from . import cells
from .categories import positions
from .table import Field, Table

USUAL_TARGETS = ("y", "target", "targets", "label", "labels", "class", "outcome", "response")


@dataclass(frozen=True)
class Source:
    """Where a column of X came from: a table's column, and the category that it indicates, if any."""

    position: int
    name: str | None = None
    level: int | None = None


@dataclass(frozen=True)
class Origin:
    """What a model remembers of its training table.

    ``width`` is the table's number of columns. ``targets`` are those of the target, and ``claimed`` all that
    are not features. ``levels`` holds the categories of the text columns, by position written as text.
    ``sources`` describes the columns of the support. ``offset`` names the column of the offset.
    """

    width: int
    sources: list[Source] = field(default_factory=list)
    named: bool = False
    levels: dict[str, list[str]] = field(default_factory=dict)
    targets: list[int] = field(default_factory=list)
    claimed: list[int] = field(default_factory=list)
    offset: str | None = None
    index_base: int | None = None
    numbered: bool = False

    @classmethod
    def of_names(cls, names: Sequence[str] | None, columns: Iterable[int], width: int) -> "Origin":
        """Return the origin of some columns of a matrix that was never a table."""
        return cls(
            width,
            [Source(column, None if names is None else names[column]) for column in columns],
            names is not None,
        )

    @classmethod
    def restored(cls, saved: dict[str, Any], size: int) -> "Origin":
        """Undo ``asdict``, for a support of this size."""
        try:
            sources = [Source(**source) for source in saved["sources"]]
            if len(sources) != size:
                raise ValueError(f"it has {len(sources)} columns for a support of {size}")
            return cls(**{**saved, "sources": sources})
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"the model's record of its columns is damaged ({error}); fit it again"
            ) from error


def _by_name(table: Table, names: list[str], trained: Sequence[str]) -> list[Field]:
    found = {name: table.named(name) for name in names}
    # Where the model tells "a" from "A", one cannot stand in for the other.
    others = set(trained) | set(names)
    missing = []
    for name, at in found.items():
        if at is None or (table.name(at) != name and table.name(at) in others):
            missing.append(name)
    if missing:
        raise ValueError(f"{table.path} lacks the model's columns {cells.listed(missing, 30)}")
    return [at for name in names if (at := found[name]) is not None]


def by_position(table: Table, origin: Origin, wanted: Sequence[int]) -> list[int]:
    """Return where the training file's columns are in this one, which may have only the features."""
    if table.index_base is not None:
        if table.width > origin.width:
            table.notes.append(f"{table.path}: ignored the columns beyond the model's {origin.width:,}")
        omitted = [] if origin.index_base is not None else origin.claimed
    else:
        fitting = [
            each for each in ([], origin.targets, origin.claimed) if origin.width - len(each) == table.width
        ]
        if not fitting:
            raise ValueError(
                f"{table.path} has {table.width:,} columns, "
                f"but the model expects {origin.width - len(origin.claimed):,}; "
                "they can be matched by name only if both have names"
            )
        omitted = fitting[0]
    places = []
    for at in wanted:
        earlier = sum(other < at for other in omitted)
        places.append(-1 if at in omitted else at - earlier)
    return places


def _unnamed_model(table: Table, origin: Origin) -> list[int]:
    """Return the support's columns in a file that has names, for a model that has none."""
    wanted = [source.position for source in origin.sources]
    numbered = (table.named(f"x{at}") for at in range(origin.width))
    if table.width >= origin.width and None not in numbered:
        return [int(table.require([f"x{at}"], "predict")[0]) for at in wanted]
    table.notes.append(f"the model has no column names, so those of {table.path} were taken in order")
    labels = [each for each in map(table.named, USUAL_TARGETS) if isinstance(each, int)]
    if len(labels) == 1 and table.width == origin.width + 1:
        return [at + (at >= labels[0]) for at in wanted]
    return by_position(table, origin, wanted)


def locate(table: Table, origin: Origin, trained: Sequence[str] = ()) -> Sequence[Field]:
    """Return the table's field for each of ``origin.sources``. ``trained`` are all of X's names."""
    names = [str(source.name) for source in origin.sources]
    if table.names is None:
        table.notes += [
            f"{table.path} has no column names, so its columns were taken in order"
        ] * origin.named
    elif not origin.named and table.of_file:
        return _unnamed_model(table, origin)
    elif origin.named and (origin.claimed or table.names != list(trained)):
        # Names that are numbers may be mere positions, unless the other side has some of them too.
        weak = (table.numbered or origin.numbered) and not {*trained, *names}.intersection(table.names)
        if not weak:
            return _by_name(table, names, trained)
    return by_position(table, origin, [source.position for source in origin.sources])


def gather(
    table: Table,
    origin: Origin,
    trained: Sequence[str] = (),
    drop: bool = False,
) -> np.ndarray:
    """Return the columns of X that ``origin.sources`` describe, encoded as in training.

    With ``drop``, the rows that lack a value count no more in ``table``.
    """
    pairs = list(zip(origin.sources, locate(table, origin, trained), strict=True))
    for source, of in pairs:
        if source.level is not None and of in table.text:
            table.declare(of)
    table.settle_gaps(dict.fromkeys(of for _, of in pairs), drop)
    X = np.empty((table.n_rows, len(pairs)))
    plain = {}
    for at, (source, of) in enumerate(pairs):
        if source.level is None and isinstance(of, int):
            plain[at] = of
    X[:, list(plain)] = table.numbers(list(plain.values()))
    codes: dict[Field, np.ndarray] = {}
    for at, (source, of) in enumerate(pairs):
        if source.level is not None:
            if of not in codes:
                codes[of] = positions(table, of, origin.levels[str(source.position)], "categories")
            X[:, at] = codes[of] == source.level
        elif at not in plain:
            X[:, at] = table.as_numbers(of)
    return X
