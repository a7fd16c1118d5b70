"""A checkpoint serves the call that wrote it, and no other."""

import numpy as np
import pandas as pd
import pytest

import torch_sdarl as ts

pytestmark = pytest.mark.filterwarnings("ignore::torch_sdarl.PathEdgeWarning")

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(60, 4)), columns=list("abcd"))
HIGH = (X.a + RNG.normal(size=60) > 0).to_numpy()
ROWS = np.arange(60)
CALL = {
    "X": X,
    "y": np.where(HIGH, "yes", "no"),
    "loss": "logistic",
    "sparsities": [0, 1],
    "cv": [(ROWS[:40], ROWS[40:50])],
}
OTHERS = {
    "class labels": {"y": np.where(HIGH, "spam", "ham")},
    "feature names": {"X": X.add_prefix("other ")},
    "test rows": {"cv": [(ROWS[:40], ROWS[50:])]},
    # The column keeps its moments on all rows and in the fold, and is not in the last support.
    "X": {"X": X.assign(d=X.d.to_numpy()[np.r_[39:-1:-1, 40:60]])},
}


@pytest.mark.parametrize("difference", OTHERS)
def test_another_call_is_refused_and_the_file_stays(difference, tmp_path):
    file = tmp_path / "run"
    first = ts.fit_path(**CALL, checkpoint=file)
    written = file.read_bytes()
    with pytest.raises(ValueError, match=f"from a call with other {difference}"):
        ts.fit_path(**CALL | OTHERS[difference], checkpoint=file)
    assert file.read_bytes() == written
    assert ts.fit_path(**CALL, checkpoint=file).scores == first.scores


def test_finished_sizes_describe_the_data_of_the_call_that_resumes(tmp_path):
    keywords = {"loss": "logistic", "sparsities": [1], "checkpoint": tmp_path / "run", "missing": "drop"}
    ts.fit_path(X, HIGH, sample_weight=ROWS > 0, **keywords)
    fit = ts.fit_path(X, HIGH * 1, sample_weight=np.where(ROWS > 0, 1, np.nan), **keywords)[1]
    assert (fit.classes.dtype.kind, fit.dropped) == ("i", 1)
