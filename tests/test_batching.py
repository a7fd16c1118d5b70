"""Jobs are written for one problem, and their requests are served together."""

from dataclasses import dataclass

import pytest

from torch_sdarl.batching import Request, Stage, run, together


@pytest.fixture
def served():
    return []


@pytest.fixture
def double(served):
    @dataclass(eq=False)
    class Double(Request):
        value: int
        group: object = "same"
        share: float = 0.0
        stage: Stage = Stage.PASS

        def kind(self):
            return self.group

        def load(self):
            return self.share

        @classmethod
        def serve(cls, batch):
            served.append([request.value for request in batch])
            return [2 * request.value for request in batch]

    return Double


def test_jobs_of_different_lengths_return_in_order(double, served):
    def repeated(value, times):
        for _ in range(times):
            value = yield from double(value)
        return value

    nested = together([repeated(1, 3), together([repeated(5, 1), repeated(7, 0)]), double(9)])
    assert run(nested) == [8, [10, 7], 18]
    assert served == [[1, 5, 9], [2], [4]]


def test_batches_hold_one_kind_and_fit_memory(double, served):
    requests = [double(value, share=0.4) for value in range(5)]
    run(together([*requests, double(5, "other"), double(6, None), double(7, None), double(8, "huge", 9.0)]))
    assert sorted(served) == [[0, 1], [2, 3], [4], [5], [6], [7], [8]]


def test_a_job_that_lags_catches_up_before_a_pass(double, served):
    def lagging():
        value = yield from double(1, stage=Stage.SOLVE)
        return (yield from double(value))

    assert run(together([double(3), lagging()])) == [6, 4]
    assert served == [[1], [3, 2]]
