"""Finding a model's columns in another file."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ..readers import Field, Table, cells
from .categories import positions
from .features import Features
from .targets import usual_target

if TYPE_CHECKING:
    from ..results.fit import Fit

KEY = "command_line"


@dataclass(frozen=True)
class Source:
    """Where a column of X came from: a file's column, and the category that it indicates, if any."""

    position: int
    name: str | None = None
    level: int | None = None


@dataclass(frozen=True)
class Origin:
    """What a model remembers of its training file. It is saved in ``fit.metadata``.

    ``width`` is the file's number of columns. ``targets`` are those of the target, and ``claimed`` all that
    are not features. ``levels`` holds the categories of the text columns, by position written as text.
    ``sources`` describes the columns of the support.
    """

    width: int
    sources: list[Source] = field(default_factory=list)
    named: bool = False
    levels: dict[str, list[str]] = field(default_factory=dict)
    targets: list[int] = field(default_factory=list)
    claimed: list[int] = field(default_factory=list)
    offset: str | None = None
    index_base: int | None = None

    def metadata(self) -> dict[str, Any]:
        return {KEY: asdict(self)}

    @classmethod
    def of(cls, fit: "Fit") -> "Origin":
        """Return what was saved with the fit, or what follows from a fit made in Python."""
        support, names = fit.support.tolist(), fit.feature_names
        if KEY not in fit.metadata:
            sources = [Source(column, None if names is None else names[column]) for column in support]
            return cls(fit.model.in_features, sources, names is not None)
        try:
            saved = fit.metadata[KEY]
            sources = [Source(**source) for source, _ in zip(saved["sources"], support, strict=True)]
            return cls(**{**saved, "sources": sources})
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"the model's record of its columns is damaged ({error}); fit it again"
            ) from error

    def text_names(self) -> list[str]:
        return [source.name or f"x{source.position}" for source in self.sources if source.level is not None]


def describe(table: Table, features: Features, columns: Sequence[int]) -> list[Source]:
    """Return the source of each of these columns of X."""
    if features.sources is None:
        return [Source(column) for column in columns]
    sources = []
    for column in columns:
        position = int(features.sources[column])
        level = column - int(np.searchsorted(features.sources, position)) + 1
        name = None if table.names is None else table.names[position]
        sources.append(Source(position, name, level if position in features.levels else None))
    return sources


def _by_name(table: Table, names: list[str], trained: Sequence[str]) -> list[Field]:
    found = {name: table.named(name) for name in names}
    # Where the model tells "a" from "A", one cannot stand in for the other.
    others = set(trained) | set(names)
    missing = [
        n for n, at in found.items() if at is None or (table.name(at) != n and table.name(at) in others)
    ]
    if missing:
        raise ValueError(f"{table.path} lacks columns that the model needs: {cells.listed(missing, 30)}")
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
                "they can be matched by name only if both the model and the file have names"
            )
        omitted = fitting[0]
    return [-1 if at in omitted else at - sum(other < at for other in omitted) for at in wanted]


def _unnamed_model(table: Table, origin: Origin) -> list[int]:
    """Return the support's columns in a file that has names, for a model that has none."""
    wanted = [source.position for source in origin.sources]
    if table.width >= origin.width and all(table.named(f"x{at}") is not None for at in range(origin.width)):
        return [int(table.require([f"x{at}"], "predict")[0]) for at in wanted]
    table.notes.append(f"the model has no column names, so those of {table.path} were taken in order")
    labels = [each for each in usual_target(table) if isinstance(each, int)]
    if len(labels) == 1 and table.width == origin.width + 1:
        return [at + (at >= labels[0]) for at in wanted]
    return by_position(table, origin, wanted)


def locate(table: Table, origin: Origin, trained: Sequence[str] = ()) -> Sequence[Field]:
    """Return the table's field for each of ``origin.sources``. ``trained`` are all of X's names."""
    if table.names is not None:
        if not origin.named:
            return _unnamed_model(table, origin)
        return _by_name(table, [str(source.name) for source in origin.sources], trained)
    if origin.named:
        table.notes.append(f"{table.path} has no column names, so its columns were taken in order")
    return by_position(table, origin, [source.position for source in origin.sources])


def gather(table: Table, origin: Origin, trained: Sequence[str] = ()) -> np.ndarray:
    """Return the columns of X that ``origin.sources`` describe, encoded as in training."""
    pairs = list(zip(origin.sources, locate(table, origin, trained), strict=True))
    X = np.empty((table.n_rows, len(pairs)))
    plain = {at: of for at, (source, of) in enumerate(pairs) if source.level is None and isinstance(of, int)}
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
