"""Events as TensorBoard's own reader and renderer see them."""

import html

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugin_util import markdown_to_safe_html

import torch_sdarl as ts
from tests.reference import draw
from torch_sdarl.board.pictures import picture
from torch_sdarl.progress import ProgressBar
from torch_sdarl.results import charts

X, Y, TRUTH = draw("logistic", p=30, k=3, size=2)


def read(folder):
    return EventAccumulator(str(folder), size_guidance={"scalars": 0, "tensors": 0}).Reload()


def texts(events, tag):
    return [event.tensor_proto.string_val[0].decode() for event in events.Tensors(f"{tag}/text_summary")]


def assert_logged(events, history):
    for tag in ("loss", "step_size", "backtracks"):
        expected = {step: getattr(r, tag) for step, r in enumerate(history) if r.searched or tag == "loss"}
        assert {event.step: event.value for event in events.Scalars(tag)} == pytest.approx(expected)
    assert {r.move for r in history if r.searched} == {"search"}
    assert min(events.Tags()["images"] + events.Tags()["scalars"]) == "0_summary/1_loss"
    assert [event.value for event in events.Scalars("support/entered")] == [len(r.entered) for r in history]
    assert events.Images("support/history")[0].encoded_image_string.startswith(b"\x89PNG")
    assert events.PluginTagToContent("hparams")


def test_a_fit_logs_every_move_by_name(tmp_path):
    fit = ts.fit(X, Y, "logistic", 3, log_dir=tmp_path, feature_names=[f"layer.3[{j}]" for j in range(30)])
    events = read(tmp_path)
    assert_logged(events, fit.history)
    assert all(f"layer.3[{j}]" in texts(events, "support/features")[-1] for j in TRUTH)
    assert "converged" in texts(events, "result")[0]


def test_a_path_logs_why_this_size(tmp_path):
    path = ts.fit_path(X, Y, "logistic", [0, 1, 3, 9], log_dir=tmp_path)
    events = read(tmp_path)
    assert_logged(events, [record for fit in path.values() for record in fit.history])
    assert {event.step: event.value for event in events.Scalars("criterion/ebic")} == pytest.approx(
        path.scores
    )
    chart = events.Scalars(f"path_coefficients/x{TRUTH[0]} (column {TRUTH[0]})")
    assert [event.value for event in chart] == pytest.approx(
        [float(fit.coef[TRUTH[0]]) for fit in path.values()]
    )
    assert "Size 3 has the lowest ebic" in texts(events, "result")[0]


def test_a_bare_optimizer_logs_alike(tmp_path):
    weight = torch.zeros(30, dtype=torch.float64, requires_grad=True)
    optimizer = ts.SDARL([weight], sparsity=3)

    def closure():
        loss = ts.LogisticLoss()(torch.from_numpy(X) @ weight, torch.from_numpy(Y))
        loss.backward()
        return loss

    optimizer.step(closure)
    with ts.TensorBoardLogger(tmp_path).attach(optimizer):
        while not optimizer.converged:
            optimizer.step(closure)
    assert_logged(read(tmp_path), optimizer.history)


def test_a_held_out_loss_is_compared_and_drawn(tmp_path):
    path = ts.fit_path(X, Y, "logistic", range(6), cv=4, log_dir=tmp_path)
    events = read(tmp_path)
    assert events.Scalars("result/held_out_loss")[0].value == pytest.approx(path.scores[path.best_sparsity])
    assert (
        events.Images("0_summary/4_choice")[-1].encoded_image_string
        == picture(charts.criterion(path)).encoded_image_string
    )
    # TensorBoard's card would shrink anything larger.
    assert {
        (each.width, each.height)
        for tag in events.Tags()["images"]
        if "summary" in tag
        for each in events.Images(tag)
    } == {(303, 215)}


def test_an_auc_is_not_logged_as_a_loss(tmp_path):
    path = ts.fit_path(X, Y, "logistic", [0, 3, 20], cv=3, scoring="auc", log_dir=tmp_path)
    events = read(tmp_path)
    assert {each.step: each.value for each in events.Scalars("criterion/cv_auc")} == pytest.approx(
        path.scores
    )
    assert events.Scalars("result/held_out_score")[0].value == pytest.approx(max(path.scores.values()))
    assert not {"criterion/cv", "result/held_out_loss"} & set(events.Tags()["scalars"])
    assert "highest cv AUC" in texts(events, "result")[0]
    bar = ProgressBar()
    bar.begin(None, [0, 3])
    bar.size_done(path[3], "cv", 0.875)
    bar.iteration(path[3].history[0])
    assert "held-out AUC 0.875 at 3" in bar._bar.postfix
    bar.close()


@pytest.mark.parametrize("per_output", [False, True])
def test_a_head_shows_its_coefficients_and_its_classes(per_output, tmp_path):
    y = np.array(["red", "green", "blue"])[X[:, :3].argmax(1)]
    fit = ts.fit(X, y, "multinomial", 1 if per_output else 3, l2=0.1, per_output=per_output, log_dir=tmp_path)
    events = read(tmp_path)
    assert {"0_summary/5_coefficients", "0_summary/6_classes"} <= set(events.Tags()["images"])
    assert "Class `green`: `x1`" in texts(events, "result")[0]
    bars = charts.by_output(fit, 3, standardized=True)
    assert dict(zip(bars.groups, bars.names, strict=True)) == {"red": "x0", "green": "x1", "blue": "x2"}


def test_pictures_arrive_before_the_run_ends(tmp_path, monkeypatch):
    monkeypatch.setattr("torch_sdarl.board.logger.PAUSE", 0)
    monkeypatch.setattr("torch_sdarl.board.logger.PAUSE_SHARE", 0)
    seen = []
    monkeypatch.setattr(
        ts.TensorBoardLogger, "finish", lambda *_: seen.extend(read(tmp_path).Tags()["images"])
    )
    ts.fit_path(X, Y, "logistic", [0, 3, 9], cv=3, log_dir=tmp_path)
    assert {"0_summary/1_loss", "0_summary/3_support", "0_summary/4_choice", "coefficients/path"} <= set(seen)


@pytest.mark.parametrize(
    ("y", "keywords"),
    [
        (0 * Y, {"sparsity": 2}),
        (Y, {"sparsity": 0}),
        (Y, {"max_sparsity": 0, "cv": 3}),
        (X[:, 0], {"max_sparsity": 3, "cv": 3}),
        (X[:, 0] * 1e100 + Y * 1e97, {"max_sparsity": 3, "l2": "cv"}),
        (Y * 1e-100, {"sparsity": 2, "l2": "cv"}),
        (X[:, :3].argmax(1), {"loss": "multinomial", "max_sparsity": 2, "per_output": True}),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_odd_runs_can_be_drawn(y, keywords, tmp_path):
    ts.fit(X, y, log_dir=tmp_path, feature_names=["", "é名\n" * 40, *map(str, range(28))], **keywords)
    assert read(tmp_path).Images("0_summary/3_support")


def test_names_stay_text(tmp_path):
    names = ["=1+1", "a|b", "$x$", "<b>", "*a*", "[a](b)", "`a`", "a``b", "&amp;", "end\\", "名"]
    ts.fit(X[:, :11], Y, "logistic", 11, log_dir=tmp_path, feature_names=names)
    for text in (texts(read(tmp_path), "support/features")[-1], texts(read(tmp_path), "result")[0]):
        page = markdown_to_safe_html(text)
        assert all(f"<code>{html.escape(name, quote=False)}</code>" in page for name in names)


def test_a_second_run_gets_its_own_folder(tmp_path):
    fits = [ts.fit(X, Y, "logistic", size, log_dir=tmp_path) for size in (1, 3)]
    assert_logged(read(tmp_path), fits[0].history)
    assert_logged(read(tmp_path / "run2"), fits[1].history)


def test_the_log_is_small_at_a_million_columns(tmp_path):
    wide = sp.hstack([sp.csr_array((200, 10**6)), sp.csr_array(X)], format="csr")
    assert ts.fit(wide, Y, "logistic", 3, log_dir=tmp_path).support.tolist() == list(np.add(TRUTH, 10**6))
    assert sum(file.stat().st_size for file in tmp_path.iterdir()) < 20_000


def test_a_log_dir_that_is_a_file_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="cannot log to"):
        ts.fit(X, Y, "logistic", log_dir=tmp_path / "file")


def test_the_progress_bar_shows_only_on_request(capsys):
    ts.fit_path(X, Y, "logistic", [0, 3, 9])
    assert capsys.readouterr().err == ""
    ts.fit_path(X, Y, "logistic", [0, 3, 9], progress=True)
    assert "/3" in capsys.readouterr().err
