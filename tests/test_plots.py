import io

import pytest
from matplotlib.figure import Figure

import torch_sdarl as ts
from tests.reference import draw

NAMES = ["$x$", r"$\nonsense{$", "_hidden", "<b>"]


@pytest.fixture(scope="module")
def path():
    X, y, truth = draw("squared", k=4)
    return ts.fit_path(X[:, truth], y, criterion="cv", feature_names=NAMES)


def drawn(plot, result):
    ax = plot(result, Figure().subplots())
    ax.figure.savefig(io.BytesIO())
    return ax


def test_lines_hold_the_results(path):
    history = path.best.history
    assert list(drawn(ts.plots.loss, path.best).lines[0].get_ydata()) == [r.loss for r in history]
    assert list(drawn(ts.plots.step_size, path.best).lines[0].get_ydata()) == [r.step_size for r in history]
    assert list(drawn(ts.plots.criterion, path).lines[0].get_ydata()) == list(path.scores.values())
    last = [line.get_ydata()[-1] for line in drawn(ts.plots.coefficients, path).lines[:4]]
    assert sorted(last) == sorted(path[4].coef.tolist())


def test_names_stay_text(path):
    expected = {name.replace("$", r"\$") for name in NAMES}
    assert {label.get_text() for label in drawn(ts.plots.support, path).get_yticklabels()} == expected
    assert {
        text.get_text().strip() for text in drawn(ts.plots.coefficients, path).get_legend().texts
    } == expected
