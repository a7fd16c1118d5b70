"""One iteration of a search: which move it makes, and when it stops."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from ..batching import Job
from ..objectives.base import Point
from . import paper
from .exchange import exchange
from .growth import grow
from .records import StopReason
from .search import Move, Search


@dataclass(frozen=True)
class Progress:
    """How far a search at one size has come, as plain values.

    Attributes
    ----------
    step_size : float
        The last step that was searched for.
    visited : list of supports
        Those that a fixed step has left.
    thresholding, exchanging : bool
        Whether the paper's step and exchanges are still made.
    """

    iterations: int = 0
    step_size: float = 1.0
    stop_reason: str | None = None
    visited: tuple[list[int], ...] = ()
    thresholding: bool = True
    exchanging: bool = True


class Outcome(NamedTuple):
    """The moves of an iteration, the last of which holds its point, and the progress after it."""

    moves: list[Move]
    progress: Progress


def iterate(search: Search, point: Point, progress: Progress) -> Job[Outcome]:
    """Bring the support nearer to its size, or else try to improve it."""
    yield from search.objective.differentiate(point)
    lacking = search.lacking(point)
    if search.policy.grows and max(lacking) > 0 and point.solved:
        moves = [(yield from grow(search, point))]
    elif any(lacking) or not (point.solved or progress.iterations):
        moves = [(yield from paper.start(search, point, progress.step_size))]
    else:
        moves, progress = yield from _improve(search, point, progress)
    # Only moves that get part of the way to the size are free, so every search ends.
    remaining = sum(map(abs, search.lacking(moves[-1].point)))
    on_the_way = 0 < remaining < sum(map(abs, lacking))
    iterations = progress.iterations + (not on_the_way)
    stop_reason = progress.stop_reason
    if stop_reason is None and iterations >= search.policy.settings.max_iter:
        stop_reason = StopReason.MAX_ITER.value
    step_size = moves[0].step_size or progress.step_size
    progress = replace(progress, iterations=iterations, step_size=step_size, stop_reason=stop_reason)
    return Outcome(moves, progress)


def _improve(search: Search, point: Point, progress: Progress) -> Job[Outcome]:
    """Take the paper's step; if that stands still, try an exchange; if that fails too, stop."""
    policy = search.policy
    reason = StopReason.CONVERGED if point.solved else StopReason.UNSOLVED
    perfect = abs(point.loss) <= search.objective.negligible
    moves = []
    if progress.thresholding and not perfect:
        step = yield from paper.iterate(search, point, progress.step_size)
        if list(step.point.support) in progress.visited:
            step = step._replace(point=point)
            reason = reason if policy.exchanges else StopReason.CYCLE
        if step.point is not point:
            return Outcome([step], _leaving(search, point, progress))
        moves.append(step)
    if policy.exchanges and progress.exchanging and point.support and not perfect:
        found = yield from exchange(search, point)
        if found is not None:
            # A fixed step could undo an exchange.
            thresholding = policy.settings.line_search
            exchanging = _pays(search, point, found)
            progress = replace(progress, thresholding=thresholding, exchanging=exchanging)
            return Outcome([*moves, Move(found, "exchange")], progress)
    stopped = replace(progress, stop_reason=reason.value)
    return Outcome(moves or [Move(point, "search")], stopped)


def _leaving(search: Search, point: Point, progress: Progress) -> Progress:
    """Note the support that a fixed step leaves: it need not lower the loss, so it may come back."""
    if search.policy.settings.line_search:
        return progress
    return replace(progress, visited=(*progress.visited, list(point.support)))


def _pays(search: Search, before: Point, after: Point) -> bool:
    """Return whether an exchange gained enough to try another; in a large support one swap matters little."""
    policy = search.policy
    share = policy.diminishing * (len(before.support) - policy.few)
    scale = max(abs(before.loss), policy.small_loss)
    return before.loss - after.loss >= share * scale
