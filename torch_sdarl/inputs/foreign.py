"""What other libraries call our keywords."""

from collections.abc import Iterable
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


def unknown_keyword(name: str, known: Iterable[str]) -> TypeError:
    """Return the error for a keyword that is not among those ``known``."""
    for ours, theirs in OURS.items():
        if name.lower() in theirs:
            return TypeError(f"unknown keyword {name!r}; here that is {ours}")
    # Only a slip of the pen is guessed at.
    if close := get_close_matches(name.lower(), [*known, "sparsity", "sparsities", "loss"], n=1, cutoff=0.8):
        return TypeError(f"unknown keyword {name!r}; did you mean {close[0]!r}?")
    return TypeError(f"unknown keyword {name!r}; help(ts.fit) lists the keywords")
