"""Features from the layers of a network: one row an example or a token, one column a neuron."""

from .collect import collect_activations
from .store import Activations

__all__ = ["Activations", "collect_activations"]
