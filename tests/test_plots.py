import io
from dataclasses import replace
from functools import partial
from xml.etree import ElementTree

import numpy as np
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
    steps = drawn(ts.plots.step_size, path[2])
    searched = [[at, r.step_size] for at, r in enumerate(path[2].history) if r.move == "search"]
    assert steps.lines[0].get_xydata().tolist() == searched != []
    assert {text.get_text().strip() for text in steps.get_legend().texts} == {r.move for r in path[2].history}
    assert list(drawn(ts.plots.criterion, path).lines[0].get_ydata()) == list(path.scores.values())
    last = [line.get_ydata()[-1] for line in drawn(ts.plots.coefficients, path).lines[:4]]
    assert sorted(last) == sorted(path[4].coef.tolist())


def test_an_outlier_does_not_flatten_the_held_out_curve(path):
    wild = replace(path, scores=path.scores | {3: 1e6}, standard_errors=path.standard_errors | {3: 1e6})
    ax = drawn(ts.plots.criterion, wild)
    assert path.scores[0] < ax.get_ylim()[1] < 2 * path.scores[0]
    assert 0 < ax.get_ylim()[0] < path.best.loss
    labels = {text.get_text().strip() for text in ax.get_legend().texts}
    assert labels == {"held out", "training", "off the scale", "chosen: 4"}


def test_shades_share_one_scale_and_say_what_they_are():
    X, y, truth = draw("squared", n=2000, p=12, k=2)
    shaded = partial(ts.plots.coefficients, shaded=True)
    ax = drawn(shaded, ts.fit_path(X * np.geomspace(1e-3, 1e3, 12), y, sparsities=[2, 5]))
    last = dict(
        zip(
            (label.get_text() for label in ax.get_yticklabels()),
            ax.collections[0].get_array()[:, -1],
            strict=True,
        )
    )
    assert all(
        abs(shade) > 0.8 if int(name[1:]) in truth else abs(shade) < 0.1 for name, shade in last.items()
    )
    classes = drawn(shaded, ts.fit_path(X, np.digitize(y, [-1, 1]), "multinomial", [2, 5]))
    assert "norm over outputs" in classes.get_legend().texts[0].get_text()


def test_results_are_tables_in_a_notebook(path):
    X, y, _ = draw("squared", p=4)
    named = {"feature_names": NAMES}
    probes, stability = (
        ts.fit_probes(X, y > 0, [4], held_out=0.3, **named),
        ts.stability_selection(X, y, sparsity=4, resamples=2, **named),
    )
    for result in (
        path.best,
        probes,
        stability,
        ts.infer(X, y, sparsity=4, **named),
        ts.certify(X, y, sparsity=4, **named),
    ):
        cells = [cell.text for cell in ElementTree.fromstring(result._repr_html_()).iter("td")]
        assert any("<b>" in (cell or "") for cell in cells)
    rows = ElementTree.fromstring(path._repr_html_()).findall("table/tbody/tr")
    assert [int(row[0].text) for row in rows] == list(path)


def test_names_stay_text(path):
    expected = {name.replace("$", r"\$") for name in NAMES}
    assert {label.get_text() for label in drawn(ts.plots.support, path).get_yticklabels()} == expected
    assert {
        text.get_text().strip() for text in drawn(ts.plots.coefficients, path).get_legend().texts
    } == expected
