"""A progress bar on stderr."""

import sys
from collections.abc import Sequence

from tqdm import tqdm

from .fitting.observer import Observer
from .optim.records import Iteration
from .results.fit import Fit


class ProgressBar(Observer):
    """Counts sizes along a path, and iterations at a single size."""

    def __init__(self) -> None:
        self._bar: tqdm | None = None

    def begin(self, feature_names: Sequence[str] | None, sizes: Sequence[int]) -> None:
        total, unit = (len(sizes), " sizes") if len(sizes) > 1 else (None, " iterations")
        self._bar = tqdm(
            total=total, unit=unit, desc="SDARL", file=sys.stderr, leave=False, dynamic_ncols=True, miniters=0
        )

    def iteration(self, record: Iteration) -> None:
        assert self._bar is not None
        self._bar.set_postfix_str(f"{len(record.support)} features, loss {record.loss:.5g}", refresh=False)
        self._bar.update(int(self._bar.total is None))

    def size_done(self, fit: Fit, criterion: str, score: float, error: float | None = None) -> None:
        assert self._bar is not None
        self._bar.update(int(self._bar.total is not None))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
