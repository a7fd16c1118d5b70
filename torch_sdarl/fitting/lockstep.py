"""Running several searches side by side, so that they share each pass over X."""

from collections.abc import Generator, Sequence
from typing import Any, TypeVar

from ..objectives.base import Objective, Point
from ..objectives.duals import set_duals

T = TypeVar("T")
# A job pauses whenever it needs the dual variable at a point.
Job = Generator[tuple[Objective, Point], None, T]


def run_together(jobs: Sequence[Job[T]]) -> list[T]:
    """Run jobs on one design matrix to their ends, and return their results in order."""
    results: dict[int, T] = {}
    while len(results) < len(jobs):
        requests: list[Any] = []
        for number, job in enumerate(jobs):
            if number not in results:
                try:
                    requests.append(next(job))
                except StopIteration as end:
                    results[number] = end.value
        if requests:
            set_duals(requests)
    return [results[number] for number in range(len(jobs))]
