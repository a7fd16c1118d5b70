"""``torch-sdarl certify``."""

from argparse import Namespace
from typing import Any

from ..proofs import certify
from . import fit, options
from .messages import Messages

FACTS = ("lower_bound", "upper_bound", "gap", "optimal", "stop_reason", "improved", "nodes", "seconds")


def _certify(arguments: Namespace, keywords: dict[str, Any]) -> fit.Outcome:
    proof = certify(**keywords | fit.given(arguments, options.PROOF))
    facts = {name: getattr(proof, name) for name in FACTS}
    return fit.Outcome(proof.fit, proof, proof.fit, {"proof": facts})


def run(arguments: Namespace, messages: Messages) -> None:
    fit.run(arguments, messages, _certify)
