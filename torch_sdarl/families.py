"""The register of families. It imports each on first use, so that their names are known without torch."""

from collections.abc import Iterator, Mapping
from importlib import import_module
from typing import TYPE_CHECKING

from .errors import suggestion

if TYPE_CHECKING:
    from .losses.base import Loss

# Each family's name, and its class.
REGISTER = {
    "squared": ".losses.squared.SquaredLoss",
    "huber": ".losses.huber.HuberLoss",
    "logistic": ".losses.logistic.LogisticLoss",
    "multinomial": ".losses.multinomial.MultinomialLoss",
    "ordinal": ".losses.ordinal.OrdinalLoss",
    "poisson": ".losses.poisson.PoissonLoss",
    "negative_binomial": ".losses.negative_binomial.NegativeBinomialLoss",
    "tweedie": ".losses.tweedie.TweedieLoss",
    "gamma": ".losses.gamma.GammaLoss",
    "cox": ".losses.cox.CoxLoss",
}

# What other libraries call them; spelling alone would suggest the wrong family for some.
_ELSEWHERE = {
    "squared": ("gaussian", "linear", "mse", "squared_error"),
    "logistic": ("binomial", "binary", "log_loss"),
    "multinomial": ("softmax", "cross_entropy"),
    "negative_binomial": ("nb", "nb2", "negbin", "nbinom", "nbinom2", "negbinomial", "quasipoisson"),
    "tweedie": ("tw", "compound_poisson", "reg:tweedie"),
}


def unknown_family(name: str) -> str:
    """Return the message for a name that is not registered."""
    meant = (ours for ours, theirs in _ELSEWHERE.items() if name.lower() in theirs)
    return f"unknown loss {name!r}; {suggestion(next(meant, name), REGISTER)}"


def class_names() -> dict[str, str]:
    """Return each family's name, by the name of its class."""
    return {home.rpartition(".")[2]: name for name, home in REGISTER.items()}


class _Families(Mapping[str, type["Loss"]]):
    """The registered classes, by name."""

    def __getitem__(self, name: str) -> type["Loss"]:
        module, _, class_name = REGISTER[name].rpartition(".")
        return getattr(import_module(module, __package__), class_name)

    def __iter__(self) -> Iterator[str]:
        return iter(REGISTER)

    def __len__(self) -> int:
        return len(REGISTER)


FAMILIES = _Families()
