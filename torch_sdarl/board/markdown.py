"""Names and coefficients for TensorBoard's Text tab."""

import re
from collections.abc import Iterable, Sequence

from torch import Tensor

from ..optim.records import Iteration
from ..results.data import feature_name
from ..results.fit import Fit
from ..results.names import short_names
from ..results.text import by_strength, coefficient_rows, more

# The most names in one list, and the most letters of each.
LISTED = 200
LETTERS = 120
# The most features of one class or target.
OWN = 12


def _literal(name: str) -> str:
    """Return markdown that shows ``name`` as it is: a code span with a longer fence than any within."""
    longest = max(map(len, re.findall("`+", name)), default=0)
    fence = "`" * (longest + 1)
    space = " " if longest or not name or name.endswith("\\") else ""
    return f"{fence}{space}{name}{space}{fence}"


def _literals(names: Iterable[str]) -> dict[str, str]:
    return {name: _literal(short) for name, short in short_names(names, LETTERS).items()}


def listed(names: Sequence[str] | None, columns: Tensor) -> str:
    shown = [feature_name(names, column) for column in columns[:LISTED].tolist()]
    literals = _literals(shown)
    joined = ", ".join(literals[name] for name in shown)
    hidden = len(columns) - LISTED
    return f"{joined} and {hidden} more" if hidden > 0 else joined


def move(record: Iteration, names: Sequence[str] | None, first: bool) -> str:
    """Describe a move. In the ``first``, every feature enters, which goes without saying."""
    head = f"**{record.move}**, loss {record.loss:.6g}, {len(record.support)} features"
    parts = [f"{head}: {listed(names, record.support)}"]
    if len(record.entered) and not first:
        parts.append(f"Entered: {listed(names, record.entered)}")
    if len(record.left):
        parts.append(f"Left: {listed(names, record.left)}")
    return "\n\n".join(parts)


def coefficients(fit: Fit) -> str:
    """List the features, or each class or target with its own; the strongest come first."""
    if fit.outputs:
        lines = _by_output(fit)
        notes = more(len(fit.outputs) - LISTED, "outputs")
    else:
        lines = _by_feature(fit)
        notes = more(len(fit.support) - LISTED, "features, all weaker")
    return "\n".join(f"- {line}" for line in lines + notes)


def _by_feature(fit: Fit) -> list[str]:
    features = fit.features
    rows = coefficient_rows(fit)
    places = by_strength(fit)[:LISTED]
    literals = _literals(features[place] for place in places)
    return [f"{literals[features[place]]}: {rows[place][0]:.4g}" for place in places]


def _by_output(fit: Fit) -> list[str]:
    by_output = list(fit.features_by_output.items())[:LISTED]
    features = _literals(fit.features)
    outputs = _literals(str(output) for output, _ in by_output)
    kind = "Target" if fit.classes is None else "Class"
    lines = []
    for output, own in by_output:
        strongest = list(own)[:OWN]
        cells = [f"{features[name]} ({own[name]:.4g})" for name in strongest]
        cells += more(len(own) - OWN, "features")
        lines.append(f"{kind} {outputs[str(output)]}: {', '.join(cells)}")
    return lines
