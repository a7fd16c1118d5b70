"""The columns of Y, by name."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from ..inputs.arrays import by_row
from ..tables.frames import is_frame, refuse_lazy, split_columns


def label_columns(
    Y: Any,
    argument: str,
    n_rows: int,
    names: Sequence[str] | None = None,
) -> dict[str, Any]:
    """Return each label's values under its name: the one given, Y's own, or ``y0``, ``y1``, ..."""
    own, columns = _named_parts(Y, argument, n_rows)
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


def _named_parts(Y: Any, argument: str, n_rows: int) -> tuple[list[Any], list[Any]]:
    """Return Y's own names, if it has any, and its columns."""
    refuse_lazy(Y, argument)
    if isinstance(Y, Mapping):
        return list(Y), list(Y.values())
    if is_frame(Y):
        pairs = split_columns(Y)
        return [name for name, _ in pairs], [column for _, column in pairs]
    if getattr(Y, "ndim", 0) == 1 or hasattr(Y, "to_arrow") or hasattr(Y, "to_pylist"):
        name = getattr(Y, "name", None)
        return ([name] if isinstance(name, str) and name else []), [Y]
    matrix = by_row(Y, argument, n_rows).reshape(n_rows, -1)
    return [], list(matrix.T)
