"""The columns of Y, by name."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from ..design.convert import is_pandas
from ..inputs.arrays import by_row
from ..tables.frames import is_frame, named_columns


def label_columns(Y: Any, argument: str, n_rows: int, names: Sequence[str] | None = None) -> dict[str, Any]:
    """Return each label's values under its name: the one given, Y's own, or ``y0``, ``y1``, ..."""
    own: list[Any] | None = None
    if isinstance(Y, Mapping):
        own, columns = list(Y), list(Y.values())
    elif is_pandas(Y):
        own, columns = list(Y.columns), [column for _, column in Y.items()]
    elif is_frame(Y):
        own, columns = map(list, zip(*named_columns(Y) or [], strict=True))
    elif getattr(Y, "ndim", 0) == 1 or hasattr(Y, "to_arrow"):
        own, columns = [Y.name] if isinstance(getattr(Y, "name", None), str) and Y.name else None, [Y]
    else:
        columns = list(by_row(Y, argument, n_rows).reshape(n_rows, -1).T)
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
