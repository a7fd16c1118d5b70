"""How good a subset the default search finds: on large image embeddings, and beside FasterRisk's beam search.

    TORCH_SDARL_DATA=path/to/data python examples/benchmarks/depth.py [CASE ...] [--quick] [--device cuda]

All losses are logistic. real.py says what the images need, and peers.py what the other libraries need.
"""

import warnings
from collections.abc import Iterator
from functools import partial

import harness
import numpy as np
import real
import torch
from peers import adelie_support, fasterrisk_support
from torch.nn.functional import binary_cross_entropy_with_logits

import torch_sdarl as ts

IMAGE_SIZES = {"odd": (8, 16, 64), "shirt": (16, 64, 128)}
BINARY_SETS = (
    "splice",
    "colon-cancer",
    "prostate",
    "madelon",
    "a9a",
    "sms_minilm",
    "pcmac",
    "SMS word counts",
    "review word counts",
    "review neurons",
    "SMS neurons",
)
# Losses within this share of each other are equal but for the solves' rounding.
TIE = 1e-6


def refit(X: np.ndarray, y: np.ndarray, support: np.ndarray) -> ts.Fit:
    """Return the maximum likelihood fit on these columns alone, or nearly so if they separate the classes."""
    columns = X[:, support].astype(np.float64)
    return ts.fit(columns, y, "logistic", len(support))


def held_out_loss(fit: ts.Fit, X: torch.Tensor, y: torch.Tensor) -> float:
    eta = fit.decision_function(X).cpu().double()
    return float(binary_cross_entropy_with_logits(eta, y.double()))


def _image_rows(label: str, quick: bool, device: str) -> None:
    (X, y), (X_test, y_test) = real.image_split(label)
    sizes = IMAGE_SIZES[label]
    if quick:
        X = X[:2000]
        y = y[:2000]
        sizes = sizes[:1]
    # adelie does not standardise, so it also gets a standardised copy, made beforehand.
    raw = np.asfortranarray(X)
    scaled = raw - raw.mean(0)
    scaled /= raw.std(0).clip(1e-20)
    labels = y.numpy()
    X = X.to(device)

    for size in sizes:
        calls = {
            "ours": partial(ts.fit, X, y, "logistic", size),
            "raw": partial(adelie_support, raw, labels, "logistic", size),
            "scaled": partial(adelie_support, scaled, labels, "logistic", size),
        }
        runs = harness.alternate(calls, 1 if quick else 3)
        ours = runs.pop("ours")
        refits = [(refit(raw, labels, run.result), run.result) for run in runs.values()]
        theirs, support = min(refits, key=lambda pair: pair[0].loss)
        harness.row(
            label,
            size,
            f"{ours.result.loss:.4f}",
            held_out_loss(ours.result, X_test, y_test),
            ours.seconds,
            round(ours.seconds / harness.one_pass(X)),
            f"{theirs.loss:.4f}",
            held_out_loss(theirs, X_test[:, support], y_test),
            len(support),
            runs["raw"].seconds,
            runs["scaled"].seconds,
        )


def images(quick: bool, device: str) -> None:
    """adelie's losses are those of its better support, from X as it is or standardised, refitted."""
    harness.header(
        "label",
        "k",
        "training loss",
        "held out",
        "seconds",
        "passes",
        "adelie's training loss",
        "held out",
        "its features",
        "its seconds",
        "on standardised X",
    )
    for label in ("odd",) if quick else IMAGE_SIZES:
        _image_rows(label, quick, device)


def _binary_sets(quick: bool) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yield each set's name and its training rows, dense and without dead columns."""
    for name in BINARY_SETS[:2] if quick else BINARY_SETS:
        X, y = real.split(name)[0]
        yield name, real.live(X), y
    X, Y = real.banking_probes()[0]
    yield "Banking77 neurons, one label", X.numpy(), Y[:, 0].double().numpy()


def fasterrisk(quick: bool, device: str) -> None:
    harness.header("data", "k", "loss", "FasterRisk's", "ratio", "seconds", "FasterRisk's")
    ratios = []
    for name, X, y in _binary_sets(quick):
        for size in (4,) if quick else (4, 8):
            search = partial(ts.fit, X, y, "logistic", size, device=device)
            seconds, fit = harness.seconds(search)
            beam = partial(fasterrisk_support, X, y, size)
            beam_seconds, support = harness.seconds(beam)
            ours = refit(X, y, fit.support.numpy()).loss
            theirs = refit(X, y, support).loss
            ratio = "both separate"
            if max(ours, theirs) > real.SEPARATED:
                ratios.append(ours / theirs)
                ratio = f"{ratios[-1]:.4f}"
            harness.row(name, size, f"{ours:.4f}", f"{theirs:.4f}", ratio, seconds, beam_seconds)
    no_higher = sum(ratio <= 1 + TIE for ratio in ratios)
    print(f"\nOur loss is no higher in {no_higher} of {len(ratios)} cases.")


def main() -> None:
    cases = {"images": images, "fasterrisk": fasterrisk}
    given = harness.options(__doc__, cases)
    warnings.filterwarnings("ignore", ".*was chosen, but its spread")
    if not real.available():
        return
    # The first fit in a process also loads torch's optimizers.
    ts.fit(torch.randn(99, 9), torch.arange(99) % 2, "logistic", 2, device=given.device)
    for case in given.cases:
        cases[case](given.quick, given.device)
        print()


if __name__ == "__main__":
    main()
