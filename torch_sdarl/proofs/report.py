"""What ``certify`` returns."""

from dataclasses import dataclass

from ..results import text
from ..results.display import Blocks, Displayed
from ..results.fit import Fit

# A gap up to this is rounding.
CLOSED = 1e-6
RIDGE = "the bound grows with the ridge, so pass a larger l2, such as 0.1"
ADVICE = {
    "time_limit": f"the time ran out. Raise time_limit; or, as {RIDGE}",
    "interrupted": "the search was interrupted",
    "unsolved": (
        "some supports could not be bounded closely; the loss must be smooth, and columns that nearly repeat "
        "each other or separate the rows may need a larger l2"
    ),
    "memory": f"too many cases were left open; {RIDGE}",
    "hopeless": f"nothing useful can be proved among so many columns with so little ridge; {RIDGE}",
}


@dataclass(frozen=True, eq=False, repr=False)
class Proof(Displayed):
    """How far a fit may be from the best of its size.

    Attributes
    ----------
    fit : Fit
        The best that was found.
    lower_bound, upper_bound : float
        On the least mean loss plus the ridge term. The upper one is that of ``fit``.
    gap : float
        Their difference, as a share of the upper one.
    stop_reason : str
        "optimal", "time_limit", "interrupted", "memory", "unsolved", or "hopeless" if the ridge is too small.
    improved : bool
        The search found a better support than :func:`fit` had.
    nodes : int
        How many sets of supports it bounded.
    seconds : float
    """

    fit: Fit
    lower_bound: float
    upper_bound: float
    gap: float
    stop_reason: str
    improved: bool
    nodes: int
    seconds: float

    @property
    def optimal(self) -> bool:
        """Whether the gap is closed, but for rounding."""
        return self.gap <= CLOSED

    def _blocks(self) -> Blocks:
        size = f"no support of size {self.fit.sparsity} has an objective below {self.lower_bound:.7g}"
        verdict = f"Proved optimal: {size}." if self.optimal else f"NOT PROVED: {ADVICE[self.stop_reason]}."
        gap = f"The gap is {self.gap:.2%}: this fit has {self.upper_bound:.7g}, and {size}."
        work = (
            f"Nodes searched: {self.nodes:,}, in {self.seconds:.2g} s."
            + " They gave a better support than the first fit's." * self.improved
        )
        findings = [verdict] if self.optimal else [verdict, gap]
        return [*findings, work, "", *text.describe_fit(self.fit)]
