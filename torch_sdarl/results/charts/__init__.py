"""Every chart of a run: what it shows, on which scale and in which colours.

TensorBoard and ``ts.plots`` both draw these, and only paint them, the one into pixels and the other on axes.
"""

from .choice import criterion, grid
from .coefficients import by_feature, by_output, coefficient_lines, strengths
from .search import loss, step_size, support

__all__ = [
    "by_feature",
    "by_output",
    "coefficient_lines",
    "criterion",
    "grid",
    "loss",
    "step_size",
    "strengths",
    "support",
]
