"""Sparse probes: many labels on one X, scored on held-out rows beside a baseline and a control."""

from .layers import compare_layers
from .records import ProbeScore
from .report import Probes
from .run import fit_probes

__all__ = ["ProbeScore", "Probes", "compare_layers", "fit_probes"]
