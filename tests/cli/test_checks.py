"""``infer`` and ``certify`` give what the library does."""

import json

import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_sdarl as ts
from tests.reference import draw
from torch_sdarl.cli import main

X, Y, _ = draw("logistic", p=10)
FRAME = pd.DataFrame(X).add_prefix("f").assign(site=list("abcd") * 50)


@pytest.fixture
def answer(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    FRAME.assign(y=Y).to_csv("data.csv", index=False)

    def answer(command):
        assert main([*command.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return answer


def test_infer(answer):
    found = answer("infer data.csv --sparsity 3 --level 0.8 --seed 2 --always-include site --out run")
    expected = ts.infer(FRAME, Y, "logistic", 3, level=0.8, seed=2, always_include=["site"])
    assert found["features"] == expected.features
    assert found["lower"] == pytest.approx(expected.lower.tolist(), rel=1e-4)
    assert pd.read_csv("run/features.csv").p_value.tolist() == pytest.approx(found["p_values"])
    assert main(["predict", "run", "data.csv"]) == 0


def test_certify_and_a_test_score_in_the_log(answer):
    found = answer("certify data.csv --sparsity 3 --l2 0.1 --time-limit 100 --test data.csv --out run")
    expected = ts.certify(FRAME, Y, "logistic", 3, l2=0.1)
    assert (found["features"], found["proof"]["optimal"]) == (expected.fit.features, True)
    assert found["proof"]["lower_bound"] == pytest.approx(expected.lower_bound)
    assert EventAccumulator("run").Reload().Scalars("result/test_loss")[0].value == pytest.approx(
        found["test"]["log_loss"]
    )
    assert answer("certify data.csv --sparsity 3 --time-limit 0")["proof"]["stop_reason"] == "time_limit"
