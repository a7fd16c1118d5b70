"""The columns of Y, by name."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from ..fitting.inputs import by_row


def label_columns(Y: Any, argument: str, n_rows: int, names: Sequence[str] | None = None) -> dict[str, Any]:
    """Return each label's values under its name: the one given, Y's own, or ``y0``, ``y1``, ..."""
    own: list[Any] | None = None
    if isinstance(Y, Mapping):
        own, columns = list(Y), list(Y.values())
    elif hasattr(Y, "columns"):
        # One at a time, so that a frame's columns keep their own types.
        own = list(Y.columns)
        columns = [Y.iloc[:, j] if hasattr(Y, "iloc") else Y[name] for j, name in enumerate(own)]
        columns = [by_row(column, argument, n_rows) for column in columns]
    else:
        columns = list(by_row(Y, argument, n_rows).reshape(n_rows, -1).T)
        own = [Y.name] if isinstance(getattr(Y, "name", None), str) else None
    if not columns:
        raise ValueError(f"{argument} has no columns; pass one for each label")
    if names is None:
        names = own or [f"y{j}" for j in range(len(columns))]
    texts = [str(name) for name in names]
    if isinstance(names, str) or len(texts) != len(columns):
        raise ValueError(f"{argument} has {len(columns)} labels, but there are {len(texts)} label names")
    repeated, count = Counter(texts).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{count} labels of {argument} are named {repeated!r}; pass distinct label_names")
    return dict(zip(texts, columns, strict=True))


@contextmanager
def naming(label: str) -> Iterator[None]:
    """Say which of the many labels an error is about."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"label {label!r}: {error}") from error
