import io
from dataclasses import replace
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import torch_sdarl as ts
from tests.reference import draw
from torch_sdarl.board.pictures import picture
from torch_sdarl.results import charts

NAMES = ["$x$", r"$\nonsense{$", "_hidden", "<b>"]


@pytest.fixture(scope="module")
def path():
    X, y, truth = draw("squared", k=4)
    return ts.fit_path(X[:, truth], y, criterion="cv", feature_names=NAMES)


def drawn(plot, result):
    ax = plot(result, Figure().subplots())
    ax.figure.savefig(io.BytesIO())
    return ax


def legend(ax):
    return {text.get_text().strip() for text in ax.get_legend().texts}


@pytest.fixture(scope="module")
def results(path, tmp_path_factory):
    X, y, _ = draw("squared", n=120, p=6, k=2)
    classes = np.digitize(y, [-1, 1])
    scored = {"sparsities": [1, 2], "held_out": 0.3, "l2": 0.1}
    activations = ts.Activations(torch.from_numpy(X), [f"layer{j // 3}[{j}]" for j in range(6)], y > 0)
    released = Path(__file__).parent / "released"
    return {
        "path": path,
        "fit": path.best,
        "tuned": ts.fit(X, y > 0, "logistic", 2, l2="cv", cv=2, scoring="auc"),
        "head": ts.fit(X, classes, "multinomial", 2, l2=0.1),
        "empty head": ts.fit(X, classes, "multinomial", 0),
        "old fit": ts.load(released / "bd84595" / "fit.npz"),
        "one label": ts.fit_probes(X, y, loss="squared", **scored),
        "two labels": ts.fit_probes(X, {"high": y > 0, "first": X[:, 0] > 0}, **scored),
        "unscored": ts.fit_probes(X, y > 0, [1, 2]),
        "layers": ts.compare_layers(activations, log_dir=tmp_path_factory.mktemp("layers"), **scored),
        "idle optimizer": ts.SDARL([torch.zeros(3, requires_grad=True)], 1),
        "stability": ts.stability_selection(X, y, sparsity=1, resamples=2),
        "nothing": None,
    }


SEARCH = {"loss", "step_size", "support"}
DRAWN = {
    "path": SEARCH | {"coefficients", "criterion"},
    "fit": SEARCH | {"coefficients"},
    "tuned": SEARCH | {"coefficients", "criterion", "grid"},
    "head": SEARCH | {"coefficients"},
    "empty head": SEARCH | {"coefficients"},
    "old fit": SEARCH | {"coefficients"},
    "one label": SEARCH | {"coefficients", "criterion"},
    "two labels": {"criterion"},
    "unscored": SEARCH | {"coefficients", "criterion"},
    "layers": {"criterion"},
    "idle optimizer": set(),
    "stability": set(),
    "nothing": set(),
}


@pytest.mark.parametrize("kind", DRAWN)
def test_each_plot_draws_a_result_or_says_what_to_pass(kind, results):
    ax = Figure().subplots()
    for name in ts.plots.__all__:
        plot = getattr(ts.plots, name)
        if name in DRAWN[kind]:
            assert plot(results[kind], ax) is ax
        else:
            with pytest.raises((TypeError, ValueError), match=r"pass |not taken a step"):
                plot(results[kind], ax)


@pytest.mark.parametrize(
    ("plot", "kind", "keywords", "message"),
    [
        ("criterion", "two labels", {"metric": "r2"}, "no metric 'r2'; choose from accuracy"),
        ("criterion", "layers", {"label": "z"}, "no label 'z'"),
        ("criterion", "unscored", {"metric": "auc"}, "pass held_out"),
        ("criterion", "path", {"metric": "auc"}, "only to probes"),
        ("criterion", "path", {"ax": "auc"}, "ax must be"),
        ("coefficients", "fit", {"shaded": True}, "pass a path"),
        ("coefficients", "fit", {"limit": -1}, "limit must be"),
    ],
)
def test_bad_keywords(plot, kind, keywords, message, results):
    with pytest.raises((TypeError, ValueError), match=message):
        getattr(ts.plots, plot)(results[kind], **keywords)


def test_a_fit_has_bars_the_strongest_first(path):
    ax = drawn(partial(ts.plots.coefficients, standardized=True), path.best)
    expected = sorted(path.best.standardized_coef.tolist(), key=abs, reverse=True)
    assert [bar.get_width() for bar in ax.patches] == expected


def test_probes_have_a_line_with_errors_for_each_method(results):
    probes = results["two labels"]
    ax = drawn(partial(ts.plots.criterion, metric="log_loss", label="high"), probes)
    assert {"sdarl", "mean difference", "dense"} < legend(ax)
    score = probes.score("high", 2)
    error = score.standard_errors["log_loss"]
    bar = ax.containers[-1].lines[2][0].get_segments()[-1]
    assert bar[:, 1] == pytest.approx([score.log_loss - error, score.log_loss + error])
    means = ts.plots.criterion(probes, Figure().subplots()).containers[-1].lines[0].get_ydata()
    assert means[0] == pytest.approx((probes.score(0, 1).auc + probes.score(1, 1).auc) / 2)


@pytest.mark.parametrize("name", ["probes", "number-probes"])
def test_released_probes_are_drawn_without_errors(name):
    probes = ts.load(Path(__file__).parent / "released" / "b2a7158" / f"{name}.npz")
    ax = ts.plots.criterion(probes, Figure().subplots())
    assert "sdarl" in legend(ax)
    assert not ax.containers


def test_the_grid_rings_its_choice(results):
    fit = results["tuned"]
    ax = ts.plots.grid(fit, Figure().subplots())
    scores = {cell.l2: cell.score for cell in fit.grid}
    assert ax.lines[-1].get_xydata().tolist() == [[fit.l2, scores[fit.l2]]]
    assert ax.get_ylabel() == "held-out AUC"


def test_a_maximised_score_is_cut_from_below_and_stands_alone(path):
    scores = {0: -9.0, 1: -4.0, 2: -1.0, 3: -1e6, 4: -np.inf}
    fits = {size: replace(fit, options=fit.options | {"scoring": "function"}) for size, fit in path.items()}
    wild = replace(
        path, fits=fits, scores=scores, standard_errors=dict.fromkeys(scores, 0.1), best_sparsity=2
    )
    ax = drawn(ts.plots.criterion, wild)
    bottom, top = ax.get_ylim()
    assert -20 < bottom < -9 and -1 < top < 1
    assert legend(ax) == {"held out", "off the scale", "chosen: 2"}
    assert picture(charts.criterion(wild))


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
