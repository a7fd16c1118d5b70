"""With meta as the default device, a tensor that is made without one breaks whatever touches it."""

import torch

import torch_sdarl as ts
from tests.reference import draw

X, Y, TRUTH = draw("logistic", p=20, k=3, size=2)
X, Y = torch.from_numpy(X), torch.from_numpy(Y)


def test_the_bare_optimizer(device, tmp_path):
    weight = torch.zeros(1, 20, dtype=X.dtype, device=device, requires_grad=True)

    def closure():
        loss = ts.LogisticLoss()(X.to(device) @ weight.T, Y.to(device))
        loss.backward()
        return loss

    with torch.device("meta"):
        optimizer = ts.SDARL([{"params": [weight], "feature_dim": 1}], sparsity=3, refine=True)
        with ts.TensorBoardLogger(tmp_path).attach(optimizer):
            while not optimizer.converged:
                optimizer.step(closure)
        assert optimizer.support.tolist() == TRUTH


def test_logs_checkpoints_and_saved_files(device, tmp_path):
    with torch.device("meta"):
        for _ in range(2):
            fit = ts.fit(
                X, Y, "ordinal", max_sparsity=5, device=device, log_dir=tmp_path, checkpoint=tmp_path / "c"
            )
        fit.save(tmp_path / "model")
        loaded = ts.load(tmp_path / "model")
        assert loaded.support.tolist() == TRUTH
        torch.testing.assert_close(loaded.model.to_linear()(X)[:, 0], fit.decision_function(X))
        torch.testing.assert_close(loaded.predict_proba(X), fit.predict_proba(X))


def test_probes_stability_and_datasets(device, capsys):
    with torch.device("meta"):
        probes = ts.fit_probes(X, Y, [3], held_out=0.2, device=device, progress=True)
        stability = ts.stability_selection(X, Y, "logistic", 3, resamples=4, device=device)
        assert probes[0][3].support.tolist() == stability.selected(0.5).tolist() == TRUTH
        assert ts.datasets.make_linear(9, 5, 2).X.isfinite().all()
    assert "SDARL" in capsys.readouterr().err
