"""Every option, declared once as both a flag and a key of a config file."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..errors import suggestion
from ..families import REGISTER, unknown_family

CRITERIA = ("hbic", "ebic", "bic", "aic", "cv")


def whole(text: str) -> int:
    if not text.strip().isdecimal() or len(text) > 18:
        raise ValueError(f"expected a whole number of at least 0, but found {text!r}")
    return int(text)


def number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"expected a number, but found {text!r}") from None


def number_or_auto(text: str) -> float | str:
    return "auto" if text.strip().lower() == "auto" else number(text)


def ridge(text: str) -> float | str:
    return "cv" if text.strip().lower() == "cv" else number_or_auto(text)


def bound(text: str) -> tuple[str, float]:
    column, _, value = text.rpartition("=")
    return column, number(value)


def sizes(text: str) -> list[int]:
    return [whole(part) for part in text.split(",")]


def one_of(*known: str) -> Callable[[str], str]:
    def convert(text: str) -> str:
        if text.strip().lower() not in known:
            raise ValueError(f"unknown value {text!r}; choose from {' '.join(known)}")
        return text.strip().lower()

    return convert


def criterion(text: str) -> str:
    try:
        return one_of(*CRITERIA)(text)
    except ValueError as error:
        raise ValueError(f"{error}, or name a metric such as auc with --scoring") from None


def family(text: str) -> str:
    folded = text.strip().lower()
    if folded not in REGISTER:
        raise ValueError(unknown_family(text))
    return folded


def setting(text: str) -> tuple[str, float | str]:
    key, _, value = map(str.strip, text.partition("="))
    if not (key and value):
        raise ValueError(f"expected NAME=VALUE, such as power=1.3, but found {text!r}")
    try:
        return key, float(value)
    except ValueError:
        return key, value


def delimiter(text: str) -> str:
    text = {"tab": "\t", "\\t": "\t", "space": " "}.get(text.lower(), text)
    if len(text) != 1 or text in '"\r\n':
        raise ValueError(f"expected one character, or the word tab or space, but found {text!r}")
    return text


def name(text: str) -> str:
    if not text:
        raise ValueError("the value is empty")
    return text


def path(text: str) -> str:
    """A file to read. A config file's own folder is searched first."""
    return name(text)


@dataclass(frozen=True)
class Option:
    """``convert`` turns text into the value; without it the option is a switch. ``many`` may be repeated."""

    key: str
    metavar: str | None
    convert: Callable[[str], Any] | None
    help: str
    many: bool = False

    @property
    def flag(self) -> str:
        return "--" + self.key.replace("_", "-")


def switch(key: str, help: str) -> Option:
    return Option(key, None, None, help)


DATA = Option("data", "DATA", path, "CSV, TSV, xlsx, LIBSVM, Parquet, Arrow, npy, npz, safetensors or .pt")

COLUMNS = (
    Option(
        "target", "COLUMN", name, "what to predict; two for Cox (time,event), several for many outputs", True
    ),
    Option("labels", "FILE", path, "a second file that holds the target, row by row"),
    Option("drop", "COLUMN", name, "leave out these columns", True),
    Option("categorical", "COLUMN", name, "read these columns as categories, whatever they hold", True),
    Option("always_include", "COLUMN", name, "keep these in the model, not counted in its size", True),
    Option("group", "A,B", name, "columns that enter or leave together; repeat for each group", True),
    Option("weights", "COLUMN", name, "a weight for each row"),
    Option("offset", "COLUMN", name, "a term added to each row's linear predictor"),
    Option("cv_groups", "COLUMN", name, "rows that share its value stay in the same fold"),
    Option("strata", "COLUMN", name, "for Cox: each of its values has a baseline hazard of its own"),
    Option("lower", "[COLUMN=]X", bound, "a lower bound on all coefficients, or on one column's", True),
    Option("upper", "[COLUMN=]X", bound, "an upper bound; write a negative one as --lower=-1", True),
    switch("keep_case", "labels and categories that differ in letter case are different"),
)

SIZE = (
    Option("loss", "NAME", family, f"{', '.join(REGISTER)} (default: by the target)"),
    Option(
        "loss_setting",
        "NAME=VALUE",
        setting,
        "an argument of the loss, such as power=1.3 or dispersion=0.5",
        True,
    ),
    Option("ties", "NAME", one_of("breslow", "efron"), "for Cox: breslow (default) or efron"),
    Option("sparsity", "K", whole, "the number of features (default: chosen by the criterion)"),
    Option("sparsities", "K,K", sizes, "the sizes to choose among"),
)

# These go to torch_sdarl.fit under their own names, and only when given, so its defaults hold.
LIBRARY = (
    switch("per_output", "give each class or target that many features of its own"),
    Option("criterion", "NAME", criterion, f"how to choose the size: {', '.join(CRITERIA)}"),
    Option("cv", "FOLDS", whole, "choose the size, or --l2 cv the ridge, with this many folds"),
    Option(
        "scoring",
        "NAME",
        name,
        "what the folds compare: loss (default), auc, accuracy, mae, concordance, ...",
    ),
    switch("one_standard_error", "take the smallest size within one standard error of the best"),
    Option("max_sparsity", "K", whole, "the largest size to try"),
    Option("increment", "N", whole, "the step between sizes"),
    Option("l2", "RIDGE", ridge, "the ridge penalty: a number, auto, or cv to predict new rows best"),
    Option(
        "weight_kind",
        "KIND",
        one_of("auto", "counts", "importance"),
        "what --weights are: counts or importance",
    ),
    Option("missing", "RULE", one_of("error", "drop"), "drop leaves out the rows with missing values"),
    Option("class_weight", "balanced", one_of("balanced"), "give every class the same total weight"),
    switch("fit_intercept", "fit an intercept (default: yes)"),
    switch("standardize", "search as if columns were centred and scaled (default: yes)"),
    switch("refine", "improve SDARL's result by exchanges (default: yes)"),
    Option("restarts", "N", whole, "further seeded starts; the best is kept"),
    Option("seed", "N", whole, "for restarts and folds"),
    switch("line_search", "search for the step size (default: yes)"),
    Option("initial_step", "STEP", number_or_auto, "where each line search starts, or auto"),
    Option("nu", "NU", number, "the factor by which the line search shrinks the step"),
    Option("sigma", "SIGMA", number, "the line search's constant of sufficient decrease"),
    Option("max_iter", "N", whole, "the most iterations at one size"),
    Option("device", "DEVICE", name, "where to compute, such as cuda"),
    Option("checkpoint", "FILE", name, "save the path as it grows, and resume from this file"),
    switch("progress", "show a progress bar (default: on a terminal)"),
)

RESULTS = (
    Option("test", "FILE", path, "score the model on this file"),
    Option("test_labels", "FILE", path, "a second file that holds the test target"),
    Option("out", "DIR", name, "write model.npz, features.csv and TensorBoard events here"),
    Option("runs", "DIR", name, "without --out, write to a new numbered folder in DIR"),
    switch("overwrite", "replace an earlier run in --out"),
    switch("json", "print one JSON object in place of the table"),
)

# The fields of readers.Hints.
FORMAT = (
    Option("encoding", "NAME", name, "the code page of a text file, such as cp1251"),
    Option("delimiter", "CHAR", delimiter, "what separates fields: a character, tab or space"),
    Option("decimal", "MARK", one_of(".", ","), "the decimal mark, . or ,"),
    Option("header", "LINE", whole, "the line of the column names, or 0 if there is none"),
    Option("index_base", "BASE", lambda text: int(one_of("0", "1")(text)), "LIBSVM's first index, 0 or 1"),
    Option("key", "KEY", name, "which array of an npz, safetensors or .pt file, or which sheet, to read"),
    switch("transpose", "the samples are the file's columns"),
)

PREDICTIONS = (
    Option("missing", "RULE", one_of("error", "drop"), "drop gives a blank for a row with missing values"),
    switch("probabilities", "add each class's probability"),
    Option("offset", "COLUMN", name, "a term added to the linear predictor (default: the one of the fit)"),
    Option("device", "DEVICE", name, "where to compute, such as cuda"),
    Option("out", "FILE", name, "write to this file"),
    switch("overwrite", "replace that file if it exists"),
    switch("json", "write one JSON object in place of CSV"),
)

# The [synthetic] table of a config file.
SYNTHETIC = (
    Option("model", None, one_of("linear", "logistic"), "which generator of torch_sdarl.datasets"),
    *(Option(key, None, whole, "") for key in ("n", "p", "k", "seed", "test_rows")),
    *(Option(key, None, number, "") for key in ("rho", "ratio", "noise")),
    Option("design", None, name, ""),
)

FORMAT_TITLE = "file format (detected unless given)"
FIT = {"columns": COLUMNS, "model": SIZE + LIBRARY, "results": RESULTS, FORMAT_TITLE: FORMAT}
INTERVALS = (
    Option("level", "SHARE", number, "the coverage of each interval (default: 0.95)"),
    Option("fraction", "SHARE", number, "the share of the rows that serves to select (default: 0.5)"),
)
PROOF = (Option("time_limit", "SECONDS", number, "when to stop and give the gap reached (default: 60)"),)
DEMO = {
    "demo": (
        Option(
            "device", "DEVICE", name, "compute there, such as cuda, and check the result against the CPU's"
        ),
        Option("out", "DIR", name, "where to write the run (default: a new folder in runs/demo)"),
    )
}
PREDICT = {"predictions": PREDICTIONS, FORMAT_TITLE: FORMAT}
# Each command's options, by the title of their group.
COMMANDS: dict[str, Mapping[str, Sequence[Option]]] = {
    "fit": FIT,
    "infer": {"intervals": INTERVALS, **FIT},
    "certify": {"proof": PROOF, **FIT},
    "predict": PREDICT,
    "demo": DEMO,
}


def lookup(key: str, options: tuple[Option, ...]) -> Option:
    """Return the option of a config file's key, in which hyphens may stand for underscores."""
    known = {option.key: option for option in options}
    if (plain := key.replace("-", "_")) not in known:
        raise ValueError(f"unknown key {key!r}; {suggestion(plain, known)}")
    return known[plain]
