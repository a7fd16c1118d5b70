"""The interface that every kind of storage offers."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..numerics import HOST
from .ranks import Ranks

# A predictor of up to this many entries is evaluated on the host in about the time that a GPU needs to launch
# the same few dozen kernels and to answer.
SHORT = 2**14


class Design(ABC):
    """A read-only matrix X, seen through two products and a gather.

    Attributes
    ----------
    n_rows, n_columns : int
        The shape of the rows that this process holds.
    engine : torch.device
        Where the passes over X run.
    device : torch.device
        Where arguments are expected and results are placed: the engine, or the host. It has float64.
    dtype : torch.dtype
        float32 or float64: the precision of products and gathered columns.
    is_sparse : bool
        :meth:`nonzeros` is offered, and :meth:`power_sums` adds in float64.
    excused : ndarray or None
        A mask of the rows that take no part, and so may hold NaN or infinity.
    ranks : Ranks
        The processes that hold the other rows, if any. Both products are summed over them.
    """

    n_rows: int
    n_columns: int
    engine: torch.device
    device: torch.device
    dtype: torch.dtype
    ranks: Ranks = Ranks()
    is_sparse = False
    excused: np.ndarray | None = None
    _centre: Tensor | None = None
    _placed = False
    _problems = 1

    @cached_property
    def heights(self) -> list[int]:
        """Every rank's number of rows. The first use is a collective call."""
        return self.ranks.gather(self.n_rows)

    def expect_problems(self, count: int) -> None:
        """Say, before :meth:`place`, that this many problems will be solved together."""
        self._problems = count

    def place(self, outputs: int) -> None:
        """Leave the gathered columns to the host if they are short and few. Only the first call counts."""
        entries = self._problems * outputs * self.n_rows
        if not self._placed and self.ranks.size == 1 and entries <= SHORT:
            self.device = HOST
        self._placed = True

    def make_room(self, needed: int) -> None:  # noqa: B027
        """Say, before the first pass, that a fit needs this many bytes on ``device`` beside X."""

    def transposed_product(self, vectors: Tensor, rough: bool = False) -> Tensor:
        """Return ``vectors @ X`` for vectors (r, n), in one pass.

        Both are float64, whose range holds the product whatever the scales of X and the vectors. A ``rough``
        product may be rounded to X's own precision, which is enough to rank columns by.
        """
        if self.dtype == torch.float64 or not self.n_rows:
            return self._product(vectors, rough).double()
        # Brought to a size near one, no vector leaves the range of float32.
        unit = binary_unit(vectors.abs().amax(1, keepdim=True) * 16)
        return self._product(vectors / unit, rough).double().mul_(unit)

    @abstractmethod
    def _product(self, vectors: Tensor, rough: bool) -> Tensor:
        """Return ``vectors @ X`` for this process's rows, in ``dtype`` or better."""

    @abstractmethod
    def exact_product(self, vectors: Tensor) -> Tensor:
        """Return :meth:`transposed_product` with all its arithmetic in float64, whatever X's type."""

    @abstractmethod
    def products_and_squares(self, vectors: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Return ``vectors @ X`` and ``weights @ X**2``, in float64 but only good enough to rank columns by.

        Both arguments are in ``dtype``, and of a size near one. The vectors are zero on any row on which all
        the weights are, and such rows need not be read.
        """

    @abstractmethod
    def power_sums(
        self, weights: Tensor | None, shift: Tensor | None = None, scale: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return ``weights @ Z`` and ``weights @ Z**2``, each (r, p) float64; None is one row of ones.

        Z is ``(X - shift) * scale``, with both (p,) in ``dtype``. The sums may be taken in ``dtype``.
        """

    @abstractmethod
    def nonzero_sums(self, weights: Tensor) -> Tensor:
        """Return ``weights @ (X != 0)`` for this process's rows, (r, p) float64."""

    @abstractmethod
    def product(self, coef: Tensor) -> Tensor:
        """Return ``coef @ X.T`` for float64 ``coef`` (r, p) and this process's rows, in one pass."""

    @abstractmethod
    def columns(self, index: Tensor) -> Tensor:
        """Return a new (q, n) tensor in ``dtype`` that holds the columns ``index`` (int64, on the CPU)."""

    def nonzeros(self, index: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the position in ``index``, the row and the value of each entry of some distinct columns.

        After the first pass, no entry is repeated.
        """
        raise NotImplementedError(f"{type(self).__name__} is dense")

    def ignore_flaws(self) -> None:
        """Read NaN and infinity as zero from now on."""
        raise NotImplementedError("only local rows have flaws")

    def expect_many_passes(self) -> None:  # noqa: B027
        """Choose now the layout that suits a long run, so that every later pass rounds alike."""

    @property
    def local(self) -> "Design":
        """This process's rows, as a matrix of their own."""
        return self

    def reference(self, row: int) -> Tensor | None:
        """Return a row to use as the shift of ``power_sums``, or None if a shift would fill in zeros."""
        return None

    def centre_products(self, far: Tensor, mean: Tensor) -> None:
        """Note the columns (a mask) so far from zero that their products need ``mean`` taken out first.

        This changes how later products are rounded, and nothing else.
        """
        self._centre = torch.where(far, mean, 0).to(self.dtype)


def working_dtype(stored: torch.dtype) -> torch.dtype:
    """Return the smaller of float32 and float64 that holds the values of ``stored``."""
    return torch.float32 if stored.itemsize < 4 or stored == torch.float32 else torch.float64


def binary_unit(size: Tensor) -> Tensor:
    """Return a power of two near each float64 ``size``; dividing by it loses nothing."""
    return size.log2().floor_().clamp_(-1000, 1000).exp2_()
