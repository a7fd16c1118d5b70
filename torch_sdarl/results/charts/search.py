"""Charts of a search's moves."""

from collections.abc import Sequence

from ...optim.records import Iteration
from ..traces import support_trace
from .kinds import BLACK, BLUE, GREEN, GREY, ORANGE, PINK, RED, Bands, Curves, Series, spans_widely

MOVES = {"start": BLACK, "grow": GREEN, "search": BLUE, "exchange": RED, "restart": PINK, "refit": ORANGE}


def _moves(history: Sequence[Iteration], style: str) -> list[Series]:
    """Return the losses of each kind of move that was made."""
    series = []
    for kind, colour in MOVES.items():
        places = [at for at, record in enumerate(history) if record.move == kind]
        losses = [history[at].loss for at in places]
        if places:
            series.append(Series(places, losses, colour, kind, style))
    return series


def loss(history: Sequence[Iteration]) -> Curves:
    values = [record.loss for record in history]
    line = Series(range(len(values)), values, GREY, style="-")
    return Curves("iteration", "loss", [line, *_moves(history, "o")], log_up=spans_widely(values))


def step_size(history: Sequence[Iteration]) -> Curves:
    places = [at for at, record in enumerate(history) if record.searched]
    steps = [history[at].step_size for at in places]
    notes = []
    for at, step in zip(places, steps, strict=True):
        if backtracks := history[at].backtracks:
            notes.append((at, step, str(backtracks)))
    title = "step searched" if steps else "no move searched for a step"
    if notes:
        title += " (labels: backtracks)"
    series = [Series(places, steps, BLUE), *_moves(history, "|")]
    log_up = spans_widely(steps)
    limits = None if log_up else (0, 1.1 * max(steps, default=1))
    return Curves("iteration", title, series, log_up=log_up, limits=limits, notes=notes)


def support(history: Sequence[Iteration], names: Sequence[str] | None, limit: int) -> Bands:
    legend = {"in the last support": BLUE, "left it": ORANGE}
    return Bands.of(support_trace(history, limit), names, "iteration", legend)
