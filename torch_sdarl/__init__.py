"""Best-subset (L0) generalised linear models in PyTorch.

Names are imported on first use, so that the command line answers ``--help`` without loading torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .families import FAMILIES, class_names

__version__ = "0.1.0"

if TYPE_CHECKING:
    from .activations import Activations, collect_activations
    from .api import fit, fit_path
    from .board import TensorBoardLogger
    from .errors import ConvergenceWarning, PathEdgeWarning
    from .inference import infer
    from .loading import load
    from .losses.base import Loss
    from .losses.cox import CoxLoss as CoxLoss
    from .losses.gamma import GammaLoss as GammaLoss
    from .losses.huber import HuberLoss as HuberLoss
    from .losses.logistic import LogisticLoss as LogisticLoss
    from .losses.multinomial import MultinomialLoss as MultinomialLoss
    from .losses.negative_binomial import NegativeBinomialLoss as NegativeBinomialLoss
    from .losses.ordinal import OrdinalLoss as OrdinalLoss
    from .losses.poisson import PoissonLoss as PoissonLoss
    from .losses.squared import SquaredLoss as SquaredLoss
    from .losses.tweedie import TweedieLoss as TweedieLoss
    from .optim.records import Iteration, StopReason
    from .optim.sdarl import SDARL
    from .probes import compare_layers, fit_probes
    from .proofs import certify
    from .results.fit import Fit
    from .results.model import SparseLinear
    from .results.path import FitPath
    from .stability import stability_selection

__all__ = [
    "SDARL",
    "Activations",
    "ConvergenceWarning",
    "Fit",
    "FitPath",
    "Iteration",
    "Loss",
    "PathEdgeWarning",
    "SparseLinear",
    "StopReason",
    "TensorBoardLogger",
    "certify",
    "collect_activations",
    "compare_layers",
    "fit",
    "fit_path",
    "fit_probes",
    "infer",
    "load",
    "stability_selection",
]
__all__ += class_names()

_HOMES = {
    "SDARL": "optim.sdarl",
    "Activations": "activations",
    "ConvergenceWarning": "errors",
    "Fit": "results.fit",
    "FitPath": "results.path",
    "Iteration": "optim.records",
    "Loss": "losses",
    "PathEdgeWarning": "errors",
    "SparseLinear": "results.model",
    "StopReason": "optim.records",
    "TensorBoardLogger": "board",
    "certify": "proofs",
    "collect_activations": "activations",
    "compare_layers": "probes",
    "fit": "api",
    "fit_path": "api",
    "fit_probes": "probes",
    "infer": "inference",
    "load": "loading",
    "stability_selection": "stability",
}
_SUBMODULES = ("datasets", "plots", "sklearn")


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f".{name}", __name__)
    if family := class_names().get(name):
        return FAMILIES[family]
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES, "__version__"]
