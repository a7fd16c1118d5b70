"""Runs in TensorBoard."""

from .logger import TensorBoardLogger

__all__ = ["TensorBoardLogger"]
