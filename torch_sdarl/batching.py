"""Running many problems side by side, so that what they ask for is computed together.

A *job* is written for one problem, as a generator. Where it needs the data it says ``answer = yield from
request``, and pauses. :func:`run` collects the requests of all paused jobs, and answers those of one kind
with one computation on stacked tensors. A job never sees its companions, and one alone is a batch of one.
"""

from collections import defaultdict
from collections.abc import Generator, Hashable, Iterable, Iterator, Sequence
from enum import IntEnum, auto
from typing import Any, ClassVar, Generic, Self, TypeVar

T = TypeVar("T")
Job = Generator[list["Request[Any]"], None, T]


class Stage(IntEnum):
    """The parts of an iteration, in order. Earlier ones are served first, so that jobs that lag catch up."""

    EVALUATE = auto()
    RANK = auto()
    PROPOSE = auto()
    SOLVE = auto()
    DIFFERENTIATE = auto()
    PASS = auto()


class Request(Generic[T]):
    """A computation that is cheaper for many problems at once."""

    stage: ClassVar[Stage]
    answered = False
    answer: T

    def kind(self) -> Hashable | None:
        """Return what the requests of one batch have in common, or None to be served alone."""
        raise NotImplementedError

    def load(self) -> float:
        """Return the share of a batch's memory that this request takes."""
        raise NotImplementedError

    @classmethod
    def serve(cls, batch: Sequence[Self]) -> Sequence[T]:
        """Return an answer for each request."""
        raise NotImplementedError

    def __iter__(self) -> Job[T]:
        while not self.answered:
            yield [self]
        return self.answer


def together(jobs: Iterable[Job[T] | Request[T]]) -> Job[list[T]]:
    """Make one job of several; it returns their results in order."""
    running = {number: iter(job) for number, job in enumerate(jobs)}
    waiting: dict[int, list[Request[Any]]] = {}
    results = {}
    while running:
        for number, job in list(running.items()):
            if number in waiting and not any(request.answered for request in waiting[number]):
                continue
            try:
                waiting[number] = next(job)
            except StopIteration as end:
                results[number] = end.value
                del running[number]
        if running:
            yield [request for number in running for request in waiting[number]]
    return [results[number] for number in sorted(results)]


def run(job: Job[T] | Request[T]) -> T:
    """Run a job to its end, and return its result."""
    steps = iter(job)
    while True:
        try:
            waiting = next(steps)
        except StopIteration as end:
            return end.value
        stage = min(request.stage for request in waiting)
        due = [request for request in waiting if request.stage == stage]
        for batch in _batches(due):
            answers = batch[0].serve(batch)
            for request, answer in zip(batch, answers, strict=True):
                request.answer = answer
                request.answered = True


def _batches(requests: list[Request[Any]]) -> Iterator[list[Request[Any]]]:
    """Sort requests by kind, and cut each kind into batches that fit memory."""
    if len(requests) == 1:
        yield requests
        return
    kinds = defaultdict(list)
    for request in requests:
        if (kind := request.kind()) is None:
            yield [request]
        else:
            kinds[type(request), kind].append(request)
    for alike in kinds.values():
        count = _batch_size(alike)
        for first in range(0, len(alike), count):
            yield alike[first : first + count]


def _batch_size(requests: list[Request[Any]]) -> int:
    """Return how many of these requests fit memory together; at least one."""
    heaviest = max(request.load() for request in requests)
    if heaviest * len(requests) <= 1:
        return len(requests)
    return max(1, int(1 / heaviest))
