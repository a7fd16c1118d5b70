"""How a running fit reports to TensorBoard and the progress bar."""

from collections.abc import Sequence

from ..optim.records import Iteration
from ..optim.search import Move
from ..results.fit import Fit
from ..results.path import FitPath


class Observer:
    """Receives the events of one call to ``fit`` or ``fit_path``. Every method may be overridden."""

    def begin(self, feature_names: Sequence[str] | None, sizes: Sequence[int]) -> None:
        """The input passed its checks. ``sizes`` are those planned; a path may stop before the last."""

    def iteration(self, record: Iteration) -> None:
        """The search on all rows made a move. Cross-validation folds do not report."""

    def size_done(self, fit: Fit, criterion: str, score: float, error: float | None = None) -> None:
        """A path finished one size. Cross-validation gives the score's standard ``error``."""

    def finish(self, fit: Fit, path: FitPath | None) -> None:
        """The call is about to return ``fit``, chosen from ``path`` if there is one."""

    def close(self) -> None:
        """The call is over, whether or not it succeeded or even began."""


class Recorder:
    """Keeps the records of a search for its result, and passes them on to observers.

    ``support`` holds the columns of the last record, or those that are in use before the first.
    """

    def __init__(self, support: list[int], observers: Sequence[Observer]) -> None:
        self.support = support
        self._observers = observers
        self._history: list[Iteration] = []

    def add(self, support: list[int], move: Move, step_size: float) -> None:
        searched = move.step_size is not None
        loss = move.point.loss
        record = Iteration.between(
            self.support, support, loss, step_size, move.kind, move.backtracks, searched
        )
        self.support = support
        self._history.append(record)
        for observer in self._observers:
            observer.iteration(record)

    def take(self) -> list[Iteration]:
        """Return the records since the last call."""
        history = self._history
        self._history = []
        return history
