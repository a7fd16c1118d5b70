"""Running several searches side by side, so that they share each pass over X."""

from collections.abc import Generator, Iterable
from typing import Any, TypeVar

from ..objectives.duals import set_duals

T = TypeVar("T")
# A job pauses whenever it needs the dual variable, and yields the objectives and points that it is for.
Job = Generator[list[Any], None, T]


def together(jobs: Iterable[Job[T]]) -> Job[list[T]]:
    """Make one job of several on the same design matrix; it returns their results in order."""
    running, results = dict(enumerate(jobs)), {}
    while running:
        requests = []
        for number, job in list(running.items()):
            try:
                requests += next(job)
            except StopIteration as end:
                results[number] = end.value
                del running[number]
        if requests:
            yield requests
    return [results[number] for number in sorted(results)]


def run(job: Job[T], rough: bool = True) -> T:
    """Run a job to its end. See :func:`set_duals` for ``rough``."""
    while True:
        try:
            requests = next(job)
        except StopIteration as end:
            return end.value
        set_duals(list({point: (objective, point) for objective, point in requests}.values()), rough)
