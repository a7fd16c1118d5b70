"""A family needs only its class and one line of registration."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from sklearn.utils import get_tags

import torch_sdarl as ts
from torch_sdarl.families import REGISTER
from torch_sdarl.sklearn import SDARLRegressor

RNG = np.random.default_rng(0)
X = RNG.standard_normal((60, 4))
Y = (5 + X[:, 2] + 0.1 * RNG.standard_normal(60)) ** 2


class RootLoss(ts.Loss):
    """Least squares on a root of y."""

    name = "root"
    non_negative = True
    multi_output = False

    def __init__(self, degree=2.0):
        super().__init__()
        self.degree = degree

    def pointwise(self, eta, y):
        return (eta - y ** (1 / self.degree)) ** 2

    def mean(self, eta):
        return eta**self.degree

    def settings(self):
        return {"degree": self.degree}


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(REGISTER, "root", f"{__name__}.RootLoss")


def test_the_command_line_fits_it_and_the_file_holds_it(run):
    np.savez("data.npz", X=X, y=Y)
    found = run("fit data.npz --loss root --loss-setting degree=3 --sparsity 1 --out run --json").json
    slope, intercept = np.polyfit(X[:, 2], np.cbrt(Y), 1)
    assert (found["family"], found["degree"]) == ("root", 3)
    loaded = ts.load("run/model.npz")
    assert type(loaded.family) is ts.RootLoss
    assert_allclose(loaded.predict(torch.from_numpy(X)), (intercept + slope * X[:, 2]) ** 3, rtol=1e-5)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--loss nb", "did you mean 'negative_binomial'"),
        ("--loss root --loss-setting power=1.3", "no setting 'power'; it has degree"),
        ("--loss tweedie --loss-setting 1.3", "expected NAME=VALUE"),
        ("--loss tweedie --loss-setting power=3", "power must be"),
        ("--loss negative_binomial --loss-setting dispersion=much", "dispersion must be"),
    ],
)
def test_bad_settings_name_the_cause(run, flags, message):
    np.savez("data.npz", X=X, y=Y)
    assert message in run("fit data.npz", flags).error


def test_an_estimator_has_its_tags():
    model = SDARLRegressor(1, loss="root")
    tags = get_tags(model).target_tags
    assert (tags.positive_only, tags.multi_output) == (True, False)
    assert model.fit(X, Y).score(X, Y) > 0.9
    with pytest.raises(ValueError, match="negative value"):
        model.fit(X, -Y)


def test_a_checkpoint_knows_its_settings(tmp_path):
    keywords = {"sparsities": [1], "checkpoint": tmp_path / "path.npz"}
    path = ts.fit_path(X, Y, "root", **keywords)
    assert ts.fit_path(X, Y, RootLoss(2.0), **keywords).scores == path.scores
    with pytest.raises(ValueError, match="other settings of the loss"):
        ts.fit_path(X, Y, RootLoss(3.0), **keywords)
