"""Two real gloo processes on loopback."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from .two_ranks import BAD, GOOD

ROOT = Path(__file__).parents[2]
ENV = {**os.environ, "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0", "OMP_NUM_THREADS": "1"}
ENV["USE_LIBUV"] = "0"  # In torch 2.4 it cannot take over a socket that is bound already.


@pytest.mark.slow
def test_two_ranks_agree_with_one_process_fail_together_and_notice_a_death(tmp_path):
    command = [sys.executable, "-m", "tests.design.two_ranks"]
    ranks = [
        subprocess.Popen(
            [*command, str(rank), tmp_path], cwd=ROOT, env=ENV, stderr=subprocess.PIPE, text=True
        )
        for rank in range(2)
    ]
    try:
        errors = [rank.communicate(timeout=120)[1] for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    assert ranks[1].returncode == 9, errors
    assert "rank 0 lost the other ranks" in errors[0]
    first, second = (pickle.loads((tmp_path / f"{rank}.pickle").read_bytes()) for rank in range(2))
    for cause in BAD:
        assert cause in first[cause]
        assert first[cause] == second[cause]
    for name, scenario in GOOD.items():
        assert torch.equal(first[name].coef, second[name].coef), name
        alone = scenario(np.arange(300))
        torch.testing.assert_close(first[name].coef, alone.coef, rtol=1e-6, atol=0, msg=name)
        assert first[name].loss == pytest.approx(alone.loss)
    assert torch.equal(first["own folds"].coef, second["own folds"].coef)
    assert first["logistic"].classes.tolist() == ["no", "yes"]


@pytest.mark.slow
def test_the_example_runs_under_torchrun():
    # torchrun's own store would listen on every interface, so it is handed one that is bound to loopback.
    launcher = [sys.executable, "-m", "tests.design.loopback_torchrun"]
    done = subprocess.run(
        [*launcher, "examples/distributed.py"], cwd=ROOT, env=ENV, capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr
    printed = [line.split()[0] for line in done.stdout.splitlines() if line.startswith("x")]
    assert sorted(printed) == ["x10", "x200", "x777"]
