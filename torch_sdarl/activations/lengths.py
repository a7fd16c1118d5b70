"""Texts that are longer than the model has positions."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import torch
from torch import nn

from ..errors import warn
from ..numerics import HOST
from .batches import MAIN, Batch
from .cutting import masked_positions, select
from .taps import LayerError, Taps

# What transformers and TransformerLens call the number of positions.
LIMITS = ("max_position_embeddings", "n_positions", "n_ctx")
# Some tables of positions have this many rows more than they use.
SPARE = 2


class LengthGuard:
    """Names the text at fault, where the model would fail with a bare index error, or go on in silence."""

    def __init__(self, taps: Taps) -> None:
        self.taps = taps
        modules = list(taps.runner.model.modules())
        configs = [getattr(module, name, None) for module in modules for name in ("config", "cfg")]
        limits = [getattr(config, name, None) for config in configs if config is not None for name in LIMITS]
        self.limit = next((limit for limit in limits if isinstance(limit, int) and limit > 0), None)
        self._tables = [module.num_embeddings for module in modules if isinstance(module, nn.Embedding)]
        self._warned = False

    @contextmanager
    def watching(self, batch: Batch, first: int) -> Iterator[None]:
        """Guard the reading of a batch, whose examples are numbered from ``first``."""
        real = batch.real_positions(MAIN)
        if real is None or "input_ids" not in batch.inputs:
            yield
            return
        lengths = real.sum(1)
        longest = f"text {first + int(lengths.argmax())} (from 0) has {int(lengths.max()):,} tokens"
        if self.limit is not None and lengths.max() > self.limit:
            self._too_long(longest, self.limit)
        try:
            yield
        except (IndexError, RuntimeError, ValueError) as error:
            if isinstance(error, LayerError) or not self._only_shorter_runs(batch, real):
                raise
            raise ValueError(
                f"{longest}, and the model fails on that many positions ({error}); pass a smaller max_length"
            ) from error

    def _too_long(self, longest: str, limit: int) -> None:
        message = f"{longest}, but the model has {limit:,} positions; pass max_length={limit}"
        # On a GPU, an index beyond a table would end the process. Rotary positions merely get worse.
        if any(0 <= rows - limit <= SPARE for rows in self._tables):
            raise ValueError(message)
        if not self._warned:
            warn(message)
        self._warned = True

    def _only_shorter_runs(self, batch: Batch, real: torch.Tensor) -> bool:
        """Tell whether the model fails on the longest example alone, but not on its start."""
        positions = masked_positions(batch, MAIN, real)
        example = [int(real.sum(1).argmax())]
        start = torch.arange(min(positions.length - 1, 2), device=HOST)[None]
        runs = []
        for kept in ({}, {positions: start}):
            runs.append(False)
            with suppress(Exception):
                self.taps.read(select(batch, example, kept), lambda name, output: None)
                runs[-1] = True
        return runs == [False, True]
