"""A matrix whose rows are spread over several processes."""

from torch import Tensor

from .base import Design
from .ranks import Ranks


class ShardedDesign(Design):
    """This rank's rows, in any storage. Products are summed over the ranks; gathered columns stay local.

    Building one is a collective call.
    """

    def __init__(self, local: Design, ranks: Ranks) -> None:
        heights, widths, dtypes = zip(
            *ranks.gather((local.n_rows, local.n_columns, local.dtype)), strict=True
        )
        for what, values in (("number of columns", widths), ("working precision (dtype)", dtypes)):
            for rank, value in enumerate(values):
                if value != values[0]:
                    raise ValueError(
                        f"X must have the same {what} on every rank, but has {values[0]} on rank 0 "
                        f"and {value} on rank {rank}"
                    )
        if not any(heights):
            raise ValueError("X is empty: it has no rows on any rank")
        self._local = local
        self.ranks = ranks
        self.n_rows = local.n_rows
        self.n_columns = local.n_columns
        self.engine = local.engine
        self.device = local.device
        self.dtype = local.dtype

    @property
    def local(self) -> Design:
        return self._local

    def make_room(self, needed: int) -> None:
        self._local.make_room(needed)

    def transposed_product(self, vectors: Tensor, rough: bool = False) -> Tensor:
        return self._product(vectors, rough)

    def _product(self, vectors: Tensor, rough: bool) -> Tensor:
        # Summed in float64: a rank's share of a centred vector is not itself centred.
        return self.ranks.sum(self._local.transposed_product(vectors, rough))[0]

    def exact_product(self, vectors: Tensor) -> Tensor:
        return self.ranks.sum(self._local.exact_product(vectors))[0]

    def products_and_squares(self, vectors: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        products, squares = self.ranks.sum(*self._local.products_and_squares(vectors, weights))
        return products, squares

    def power_sums(
        self, weights: Tensor | None, shift: Tensor | None = None, scale: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        sums, squares = self.ranks.sum(*self._local.power_sums(weights, shift, scale))
        return sums, squares

    def nonzero_sums(self, weights: Tensor) -> Tensor:
        return self._local.nonzero_sums(weights)

    def product(self, coef: Tensor) -> Tensor:
        return self._local.product(coef)

    def columns(self, index: Tensor) -> Tensor:
        return self._local.columns(index)
