"""What other libraries call our keywords."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches

SIZE = "sparsity, or sparsities for a path or probes"
OURS = {
    SIZE: (
        *("k", "size", "sizes", "support_size", "n_features", "n_features_to_select", "n_nonzero_coefs"),
        *("sparsity", "sparsities"),
    ),
    "max_sparsity": ("max_support_size", "max_features", "s_max", "dfmax", "max_size", "nvmax"),
    "loss": ("family", "model_type", "objective", "glm"),
    "seed": ("random_state", "random_seed", "rng"),
    "l2": ("alpha", "lambda", "lambda_", "lambda2", "lam", "c", "ridge", "weight_decay", "penalty"),
    "fit_intercept": ("intercept", "bias"),
    "standardize": ("normalize", "normalise", "standardise", "scale"),
    "sample_weight": ("weight", "weights", "sample_weights", "freq_weights"),
    "offset": ("exposure",),
    "cv": ("folds", "n_folds", "nfolds", "num_folds", "n_splits", "foldid", "fold_id", "cv_fold_id"),
    "criterion": ("ic_type", "tune_type"),
    "scoring": ("metric", "scorer", "type_measure", "cv_score", "eval_metric"),
    "always_include": ("always_select", "force_in"),
    "groups": ("group",),
    "bounds": ("positive", "lower_limits", "upper_limits", "lows", "highs"),
    "progress": ("verbose", "verbosity", "progress_bar"),
    "log_dir": ("logdir",),
    "torch.set_num_threads": ("n_jobs", "thread", "threads", "n_threads"),
}


def unknown_keyword(
    name: str,
    known: Iterable[str],
    elsewhere: Mapping[str, str] | None = None,
    manual: str = "help(ts.fit)",
) -> TypeError:
    """Return the error for a keyword that is not among those ``known``.

    ``elsewhere`` has the advice for those of our own keywords that this call does not take.
    """
    advice = elsewhere or {}
    ours = next((ours for ours, theirs in OURS.items() if name.lower() in theirs), None)
    # Only a slip of the pen is guessed at.
    close = get_close_matches(name.lower(), [*known, "sparsity", "sparsities", "loss"], n=1, cutoff=0.8)
    if name in advice:
        hint = advice[name]
    elif ours is not None:
        hint = advice.get(ours, f"here that is {ours}")
    elif close:
        hint = f"did you mean {close[0]!r}?"
    else:
        hint = f"{manual} lists the keywords"
    return TypeError(f"unknown keyword {name!r}; {hint}")
