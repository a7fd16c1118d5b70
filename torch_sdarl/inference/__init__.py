"""Intervals and p-values that allow for the choice of the features."""

from .split import infer

__all__ = ["infer"]
