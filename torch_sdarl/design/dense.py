"""A dense matrix of any real type, in one piece or several, read a tile at a time."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import product
from typing import Any

import torch
from torch import Tensor

from ..numerics import HOST, has_float64, in_range, widened
from . import kernels
from .arrays import Matrix, as_tensor, by_columns, stored_dtype, take_columns
from .base import Design, working_dtype
from .memory import free_memory
from .transfer import Uploader

# Bytes in a converted tile. On the CPU it stays in the cache; on a GPU it is worth a kernel launch.
CPU_TILE = 2**22
GPU_TILE = 2**26
# Rows summed in the working precision before the sum is carried on in float64.
RUN = 512
# A matrix moves to the engine if it takes at most this share of the memory that a fit leaves free there.
RESIDENT = 0.6
# Columns far from zero are copied up to this many entries.
FAR_ENTRIES = 2**25
HALF = (torch.float16, torch.bfloat16)


class DenseDesign(Design):
    """The rows of ``parts``, stacked, which are never changed or copied whole.

    A part that BLAS can read where it lies is used in place. Any other (of another type, on another device,
    with odd strides) passes through one small buffer, so that half precision, files and a host matrix that
    is streamed to a GPU all take the same route. The first pass moves the parts to the engine, if they fit.
    """

    _flawed = False
    _far: tuple[Tensor, Tensor] | None = None

    def __init__(self, parts: Sequence[Matrix], engine: torch.device) -> None:
        self.parts = list(parts)
        self.n_rows = sum(len(part) for part in parts)
        self.n_columns = parts[0].shape[1]
        self._wide = has_float64(engine)
        self.engine = engine
        self.device = engine if self._wide else HOST
        widest = max((working_dtype(stored_dtype(part)) for part in parts), key=lambda t: t.itemsize)
        self.dtype = widest if self._wide else torch.float32
        self._tile_size = (CPU_TILE if engine == HOST else GPU_TILE) // self.dtype.itemsize
        self._settled = engine == HOST
        self._room = 0
        self._upload = Uploader(engine)

    def make_room(self, needed: int) -> None:
        self._room = needed * (self.device == self.engine)

    def _sent(self, values: Tensor | None) -> Any:
        return None if values is None else values.to(self.dtype).to(self.engine)

    def _product(self, vectors: Tensor, rough: bool) -> Tensor:
        self._settle()
        rounded = self._sent(vectors)
        centre = None if self._far else self._sent(self._centre)
        total = rounded.new_zeros(len(vectors), self.n_columns)
        may_halve = rough and centre is None and self.engine != HOST and not self._flawed
        halved = False
        for rows, part in self._pieces():
            own = rounded[:, rows]
            if centre is None and self._in_place(part):
                kernels.add_product(total, own, as_tensor(part))
            elif may_halve and stored_dtype(part) in HALF:
                self._add_half_product(total, own, part)
                halved = True
            else:
                for down, across, tile, _ in self._tiles(part, self._tile_shape(part), centre):
                    kernels.add_product(total[:, across], own[:, down], tile)
        total = total.to(self.device)
        if halved and not total.isfinite().all():
            return self._product(vectors, rough=False)
        if self._far:
            places, centred = self._far
            total[:, places] = vectors.to(self.dtype) @ centred.T
        return total if self._centre is None else total + vectors.sum(1, keepdim=True) * self._centre

    def _add_half_product(self, total: Tensor, vectors: Tensor, part: Matrix) -> None:
        height, width = part.shape if self._readable(part) else self._tile_shape(part)
        for down in _slices(len(part), height):
            for across in _slices(self.n_columns, width):
                tile = self._on_engine(part[down, across])
                total[:, across] += kernels.half_product(vectors[:, down], tile)

    def exact_product(self, vectors: Tensor) -> Tensor:
        if self.dtype == torch.float64:
            return self._product(vectors, rough=False)
        self._settle()
        place = self.engine if self._wide else HOST
        vectors = vectors.to(place)
        total = vectors.new_zeros(len(vectors), self.n_columns)
        for rows, part in self._pieces():
            own = vectors[:, rows]
            for down, across, tile, _ in self._tiles(part, self._tile_shape(part)):
                kernels.add_product(total[:, across], own[:, down], widened(tile, place))
        return total.to(self.device)

    def centre_products(self, far: Tensor, mean: Tensor) -> None:
        """A few such columns are kept centred in a copy, so that X can still be read in place."""
        super().centre_products(far, mean)
        assert self._centre is not None
        places = far.nonzero()[:, 0]
        self._far = None
        if len(places) <= min(self.n_columns // 16, FAR_ENTRIES // max(1, self.n_rows)):
            self._far = places, self.columns(places.cpu()).sub_(self._centre[places, None])

    def products_and_squares(self, vectors: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Read each tile once for both. A mean far from zero is not taken out, which costs a few digits."""
        self._settle()
        vectors = self._sent(vectors)
        weights = self._sent(weights)
        counts = [len(vectors), len(weights)]
        both = vectors.new_zeros(sum(counts), self.n_columns)
        products, squares = both.split(counts)
        for rows, part in self._pieces():
            own_vectors = vectors[:, rows]
            own_weights = weights[:, rows]
            for down, across, tile, scratch in self._weighted_tiles(part, own_weights):
                kernels.add_product(products[:, across], own_vectors[:, down], tile)
                kernels.add_product(
                    squares[:, across], own_weights[:, down], torch.mul(tile, tile, out=scratch)
                )
        products, squares = widened(both, self.device).split(counts)
        return products, squares

    def _weighted_tiles(self, part: Matrix, weights: Tensor) -> Iterator[tuple[Any, slice, Tensor, Tensor]]:
        """Yield :meth:`_tiles`, but only of the rows that have any weight, if those are few and near."""
        height, width = shape = self._tile_shape(part, deep=True)
        if isinstance(part, Tensor) and part.is_cpu and self._in_place(part) and not by_columns(part):
            wanted = weights.any(0).nonzero()[:, 0]
            if 3 * len(wanted) <= 2 * len(part):
                buffer = part.new_empty(height * width)
                for down, across in product(wanted.split(height), _slices(self.n_columns, width)):
                    strip = part[:, across]
                    length = strip.shape[1]
                    tile = buffer[: len(down) * length].view(len(down), length)
                    yield down, across, torch.index_select(strip, 0, down, out=tile), tile
                return
        yield from self._tiles(part, shape)

    def power_sums(
        self, weights: Tensor | None, shift: Tensor | None = None, scale: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        self._settle()
        count = 1 if weights is None else len(weights)
        sums, squares = torch.zeros(2, count, self.n_columns, dtype=torch.float64, device=self.device)
        weights, shift, scale = map(self._sent, (weights, shift, scale))
        for rows, part in self._pieces():
            height, width = self._tile_shape(part, summing=True, deep=count > 1)
            untouched = weights is None and shift is None and scale is None and self._in_place(part)
            if untouched and kernels.has_fused_sums(as_tensor(part)):
                height = max(height, RUN)
                width = self.n_columns
            for down, across, tile, scratch in self._tiles(
                part, (height, width), shift, scale, not untouched
            ):
                if weights is None:
                    first, second = kernels.plain_sums(tile)
                else:
                    first, second = kernels.weighted_sums(weights[:, rows][:, down], tile, scratch)
                sums[:, across].add_(first.to(self.device))
                squares[:, across].add_(second.to(self.device))
        return sums, squares

    def nonzero_sums(self, weights: Tensor) -> Tensor:
        self._settle()
        sums = weights.new_zeros(len(weights), self.n_columns)
        weights = self._sent(weights)
        for rows, part in self._pieces():
            for down, across, tile, scratch in self._tiles(part, self._tile_shape(part, True, True)):
                filled = torch.ne(tile, 0, out=scratch)
                counts = weights[:, rows][:, down] @ filled
                sums[:, across] += counts.to(self.device)
        return sums

    def product(self, coef: Tensor) -> Tensor:
        self._settle()
        total = coef.new_zeros(self.n_rows, len(coef))
        centre = self._centre
        for rows, part in self._pieces():
            whole = centre is None and self._in_place(part)
            shape = (len(part), self.n_columns) if whole else self._tile_shape(part)
            tiles = self._tiles(part, shape, self._sent(centre), buffered=not whole)
            for down, across, tile, _ in tiles:
                times_tile = partial(self._times, tile)
                total[rows][down] += in_range(times_tile, coef[:, across].T, self.dtype)
        return total.T if centre is None else (total + coef @ centre.double()).T

    def _times(self, tile: Tensor, coef: Tensor) -> Tensor:
        return (tile @ coef.to(self.engine)).to(self.device)

    def columns(self, index: Tensor) -> Tensor:
        out = torch.empty(len(index), self.n_rows, dtype=self.dtype, device=self.device)
        for rows, part in self._pieces():
            step = max(1, self._tile_size // 4 // max(1, len(index)))
            if by_columns(part) and len(part) * len(index) <= self._tile_size:
                step = len(part)
            for down in _slices(len(part), step):
                out[:, rows][:, down] = take_columns(part[down], index).to(self.device)
        return out.nan_to_num_(0, 0, 0) if self._flawed else out

    def reference(self, row: int) -> Tensor:
        rows, part = next(piece for piece in self._pieces() if row < piece[0].stop)
        values = as_tensor(part[row - rows.start])
        return values.to(self.device).to(self.dtype).nan_to_num(0, 0, 0)

    def ignore_flaws(self) -> None:
        self._flawed = True

    def _settle(self) -> None:
        if self._settled:
            return
        self._settled = True
        away = [part for part in self.parts if getattr(part, "device", None) != self.engine]
        needed = sum(part.nbytes for part in away)
        if away and needed <= RESIDENT * (free_memory(self.engine) - self._room):
            # If another process has taken the room, X is streamed.
            with suppress(torch.cuda.OutOfMemoryError):
                self.parts = [self._moved(part) for _, part in self._pieces()]

    def _moved(self, part: Matrix) -> Tensor:
        """Return a part on the engine, sent a tile at a time so that the host needs no full copy."""
        if isinstance(part, Tensor) and part.device == self.engine:
            return part
        if by_columns(part):
            return self._moved(part.T).T
        dtype = self._on_engine(part[:1]).dtype
        out = torch.empty(part.shape, dtype=dtype, device=self.engine)
        for down in _slices(len(part), max(1, self._tile_size // part.shape[1])):
            out[down] = self._on_engine(part[down])
        return out

    def _on_engine(self, tile: Matrix) -> Tensor:
        tile = as_tensor(tile)
        return self._upload(tile, tile.dtype if self._wide or tile.dtype != torch.float64 else torch.float32)

    def _pieces(self) -> Iterator[tuple[slice, Matrix]]:
        """Yield each part that has rows, with their place in the whole."""
        start = 0
        for part in self.parts:
            if len(part):
                yield slice(start, start + len(part)), part
            start += len(part)

    def _in_place(self, part: Matrix) -> bool:
        return not self._flawed and part.dtype == self.dtype and self._readable(part)

    def _readable(self, part: Matrix) -> bool:
        """Tell whether BLAS reads ``part`` as it lies; given other strides, torch would copy all of it."""
        if not isinstance(part, Tensor) or part.device != self.engine:
            return False
        down, across = part.stride()
        height, width = part.shape
        row_major = across == 1 and down >= width
        column_major = down == 1 and across >= height
        return row_major or column_major

    def _tile_shape(self, part: Matrix, summing: bool = False, deep: bool = False) -> tuple[int, int]:
        """Return a shape that is long in the direction in which memory runs.

        ``summing`` bounds the height, and with it the rounding error of a sum. ``deep`` asks for enough rows
        that adding up the tiles' results costs little beside them.
        """
        size = self._tile_size
        n_rows, n_columns = part.shape
        summing = summing and self.engine == HOST
        if by_columns(part):
            height = min(n_rows, 16 * RUN if summing else max(1, size // 16))
            return height, min(n_columns, max(1, size // height))
        width = min(n_columns, max(1, size // min(n_rows, 256 if deep else 16)))
        height = min(n_rows, max(1, size // width))
        return min(height, RUN if width >= 128 else 4 * RUN) if summing else height, width

    def _tiles(
        self,
        part: Matrix,
        shape: tuple[int, int],
        shift: Tensor | None = None,
        scale: Tensor | None = None,
        buffered: bool = True,
    ) -> Iterator[tuple[slice, slice, Tensor, Tensor]]:
        """Yield rows, columns, that tile of ``(part - shift) * scale``, and scratch space of its shape.

        The tile may be the scratch space, which is reused. Unless ``buffered``, there is none.
        """
        in_place = self._in_place(part)
        flipped = by_columns(part)
        height, width = shape
        buffer = torch.empty(height * width * buffered, dtype=self.dtype, device=self.engine)
        for down in _slices(len(part), height):
            for across in _slices(self.n_columns, width):
                tile = as_tensor(part[down, across])
                scratch = buffer
                if buffered:
                    strides = (1, len(tile)) if flipped else (tile.shape[1], 1)
                    scratch = buffer.as_strided(tile.shape, strides)
                if not in_place:
                    tile = scratch.copy_(self._on_engine(tile))
                if self._flawed:
                    tile.nan_to_num_(0, 0, 0)
                if shift is not None:
                    tile = torch.sub(tile, shift[across], out=scratch)
                if scale is not None:
                    tile = torch.mul(tile, scale[across], out=scratch)
                yield down, across, tile, scratch


def _slices(length: int, step: int) -> Iterator[slice]:
    return (slice(start, start + step) for start in range(0, length, step))
