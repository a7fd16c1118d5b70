"""All that a search decides by rule of thumb. ``examples/benchmarks/ablations.py`` measures each rule."""

import math
from dataclasses import dataclass, replace

from .settings import Settings
from .solve import EXACT


@dataclass(frozen=True)
class Policy:
    """How a search moves, and how a plan of searches starts them.

    ``fitting.policies`` fits these defaults to a problem, once, and nothing changes them after that.
    """

    # The paper's steps, and the tolerance of the solves along the way.
    settings: Settings
    tolerance: float = EXACT

    # The moves beside the paper's. Without growth, Step 0 gives the first support. A search that does not
    # iterate ends as soon as it has its size.
    grows: bool = True
    exchanges: bool = True
    iterates: bool = True
    # How many supports may change in one move, where each output has its own.
    outputs_at_once: float = math.inf

    # The pool has this many outsiders, or two for each member up to the widest.
    pool: int = 32
    widest_pool: int = 256
    # It is ranked by each column's own curvature, and by what the support leaves unexplained of that as long
    # as this takes at most so many products. Neither is needed if the dual alone leaves a gap of this factor.
    ranks_by_curvature: bool = True
    cross_products: int = 2**22
    clear_gap: float = 2.0
    # The true loss corrects the model's cost for each member, and its gain for this many outsiders. For a
    # size of one, the second number of columns are measured and the best of them fitted.
    measures_costs: bool = True
    measured: int = 16
    first_columns: int = 0

    # Growth starts from this share of the size, and multiplies the support by this factor in a move. It goes
    # further while a unit gains this many times what the pool's weak ones would.
    first_stage: float = 1 / 8
    growth_factor: float = 2.0
    standout: float = 4.0

    # A chain has at most this many swaps, and at most this many in a row without a gain.
    chain: int = 48
    detour: int = 12
    # If its end is no better, this many other supports are tried.
    candidates: int = 8
    # An exchange must raise the log-likelihood by this much.
    evidence: float = 0.0
    # In a support of more than a few, one unit matters little. So exchanges end after one that gains less
    # than this share of the loss for each further member. A loss counts as at least the small one.
    few: int = 16
    diminishing: float = 2e-4
    small_loss: float = 0.0

    # A warm start inherits the last size's mistakes. So a path also starts afresh whenever the size has grown
    # by this factor, and at every size up to the second number.
    fresh_starts: float = 2.0
    always_fresh: int = 0
    # Whether a start from the paper's Step 0 goes beside each fresh one.
    second_start: bool = False

    # Under l2="auto" a search starts under this share of the null model's curvature. Where that ridge is
    # less than the second share of the objective, the light one takes over as soon as growth ends.
    search_ridge: float = 0.0
    weighty_ridge: float = 0.002
    # Under the light ridge, an exchange must raise the log-likelihood by this much.
    light_evidence: float = 0.0

    def pool_width(self, size: int, lacking: int) -> int:
        return max(self.pool, min(2 * size, self.widest_pool), 2 * lacking)

    def next_size(self, current: int, size: int) -> int:
        """Return the size that one move of growth reaches at least, on its way to ``size``."""
        stage = size
        while True:
            smaller = min(stage - 1, math.ceil(stage / self.growth_factor))
            if smaller <= current or smaller < self.first_stage * size:
                return stage
            stage = smaller

    def for_step(self, last_size: int, size: int) -> "Policy":
        """Return the policy for going from ``last_size`` to ``size``."""
        if size <= self.few:
            return self
        # Among many members some plain swap nearly always gains, and other candidates are dear.
        detour = min(self.detour, 3)
        candidates = min(self.candidates, 2)
        large = replace(self, detour=detour, candidates=candidates)
        if last_size == size or (size - last_size) * self.few >= size:
            return large
        # A small step from a size that has been searched needs no deep search of its own.
        pool = min(self.pool, Policy.pool)
        return replace(large, pool=pool, widest_pool=0, ranks_by_curvature=False, detour=0)
