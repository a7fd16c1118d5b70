"""Who is at risk at each event of a survival study.

This stays on the host: a running sum, and the scatter behind a gather's gradient, do not repeat exactly on
CUDA.
"""

import numpy as np
import torch
from torch import Tensor

from ..numerics import HOST

# Under Efron's rule, whole weights count as repeated rows up to this many events.
REPEATS = 2**20


def _runs(*keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where each run of equal keys starts, and its length."""
    changes = np.any([key[1:] != key[:-1] for key in keys], 0)
    starts = np.flatnonzero(np.r_[True, changes])[: len(keys[0])]
    return starts, np.diff(np.r_[starts, len(keys[0])])


class RiskSets:
    """Each stratum's rows from the latest time to the earliest, so that those at risk at any time come first.

    The likelihood has a term for each time with events, or under Efron's rule one for each event.
    """

    def __init__(self, y: Tensor, weight: Tensor | None, efron: bool) -> None:
        self.y = y
        self.weight = weight
        table = y.detach().to(HOST).double().numpy()
        strata = table[:, 2] if table.shape[1] > 2 else np.zeros(len(table))
        order = np.lexsort((-table[:, 0], strata))
        mass = np.ones(len(table))
        if weight is not None:
            mass = weight.detach().to(HOST).double().numpy()[order]
        events = table[order, 1] * mass
        starts, lengths = _runs(strata[order], table[order, 0])
        died = np.flatnonzero(events)
        totals = np.add.reduceat(events, starts) if len(starts) else events
        ties, tie_of = np.unique(np.searchsorted(starts, died, "right") - 1, return_inverse=True)
        repeated = not (events % 1).any() and events.sum() <= REPEATS
        counts = (
            (totals[ties] if repeated else np.bincount(tie_of)).astype(np.int64)
            if efron
            else np.ones_like(ties)
        )
        terms = np.arange(len(ties)).repeat(counts)
        first_terms = counts.cumsum() - counts
        # The share of its tie's own risk that has left the risk set by each term.
        gone = (np.arange(len(terms)) - first_terms[terms]) / counts[terms]
        self.efron = bool(gone.any())
        term_mass = (totals[ties] / counts)[terms]
        # A perfect fit leaves this much, which the deviance takes off.
        self.least = torch.from_numpy(np.log(totals[ties][terms] * (1 - gone)))
        self.anchors = torch.from_numpy(np.searchsorted(tie_of, np.arange(len(ties))))
        self.order, self.log_mass = map(torch.from_numpy, (order, np.log(mass)))
        self.died, self.events, self.tie_of = map(torch.from_numpy, (died, events[died], tie_of))
        self.terms, self.gone, self.term_mass = map(torch.from_numpy, (terms, gone, term_mass))
        self.blocks, places = _blocks(*_runs(strata[order]))
        self.last = torch.from_numpy(places[(starts + lengths - 1)[ties]])

    def deviance(self, eta: Tensor) -> Tensor:
        """Return the summed loss. Each term is taken against an event of its tie, which keeps it small."""
        died = eta.index_select(-1, self.order[self.died]).double()
        anchors = died.index_select(-1, self.anchors)
        within = (anchors.index_select(-1, self.tie_of) - died) @ self.events
        return (
            self.log_risks(eta) - anchors.index_select(-1, self.terms) - self.least
        ) @ self.term_mass + within

    def surprises(self, eta: Tensor) -> Tensor:
        """Return for each event, by its row, the weighted logarithm of its tie's total risk over its own."""
        rows = self.order[self.died]
        sums = eta.new_zeros(len(self.anchors)).index_add_(0, self.terms, self.log_risks(eta))
        means = sums / self.terms.bincount()
        surprises = self.events * (means[self.tie_of] - eta[rows])
        return torch.zeros_like(eta).index_copy_(0, rows, surprises)

    def log_risks(self, eta: Tensor) -> Tensor:
        """Return the logarithm of each term's total risk."""
        own = eta.index_select(-1, self.order).double() + self.log_mass
        scans = []
        for rows in self.blocks:
            by_stratum = own.index_select(-1, rows.flatten()).unflatten(-1, rows.shape)
            scans.append(by_stratum.logcumsumexp(-1).flatten(-2))
        risks = torch.cat(scans, -1).index_select(-1, self.last)
        if self.efron:
            log_shares = own.index_select(-1, self.died) - risks.index_select(-1, self.tie_of)
            by_tie = torch.zeros_like(risks).index_add(-1, self.tie_of, log_shares.exp())
            shares = by_tie.index_select(-1, self.terms)
            risks = risks.index_select(-1, self.terms) + (-self.gone * shares).log1p()
        return risks


def _blocks(starts: np.ndarray, lengths: np.ndarray) -> tuple[list[Tensor], np.ndarray]:
    """Stack strata of like lengths, padded at their ends; return the stacks, and each row's place."""
    blocks = []
    places = np.zeros(lengths.sum(), dtype=np.int64)
    used = 0
    for size in np.unique(sizes := np.ceil(np.log2(lengths))):
        first = starts[sizes == size, None]
        length = lengths[sizes == size, None]
        real = np.arange(length.max()) < length
        rows = first + np.minimum(np.arange(length.max()), length - 1)
        places[rows[real]] = used + np.flatnonzero(real)
        blocks.append(torch.from_numpy(rows))
        used += rows.size
    return blocks or [torch.zeros(0, 0, dtype=torch.int64, device=HOST)], places
