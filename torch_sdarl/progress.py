"""A progress bar on stderr."""

import sys
from collections.abc import Sequence

from tqdm import tqdm

from .fitting.observer import Observer
from .optim.records import Iteration
from .results.fit import Fit
from .results.text import scoring_of
from .scoring.scorers import heading


class ProgressBar(Observer):
    """Counts sizes along a path, and iterations at a single size."""

    def __init__(self) -> None:
        self._bar: tqdm | None = None
        self._one_path = True
        self._last_score = ""

    def begin(self, feature_names: Sequence[str] | None, sizes: Sequence[int]) -> None:
        # Sizes repeat if many paths report at once, and then a score would not say whose it is.
        self._one_path = len(set(sizes)) == len(sizes)
        total = len(sizes) if len(sizes) > 1 else None
        unit = " sizes" if total else " iterations"
        self._bar = tqdm(
            total=total, unit=unit, desc="SDARL", file=sys.stderr, leave=False, dynamic_ncols=True, miniters=0
        )

    def iteration(self, record: Iteration) -> None:
        assert self._bar is not None
        search = f"{len(record.support)} features, training loss {record.loss:.5g}"
        self._bar.set_postfix_str(search + self._last_score, refresh=False)
        self._bar.update(int(self._bar.total is None))

    def size_done(self, fit: Fit, criterion: str, score: float, error: float | None = None) -> None:
        assert self._bar is not None
        if self._one_path:
            name = f"held-out {heading(scoring_of(fit))}" if criterion == "cv" else criterion
            self._last_score = f", {name} {score:.4g} at {fit.sparsity}"
        self._bar.update(int(self._bar.total is not None))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
