"""A dense matrix of any real type, in one piece or several, read a tile at a time."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..numerics import in_range
from . import kernels
from .arrays import Matrix, as_tensor, by_columns, moved, stored_dtype, take_columns
from .base import Design, working_dtype

# Bytes in a converted tile. On the CPU it stays in the cache; on a GPU it is worth a kernel launch.
CPU_TILE = 2**22
GPU_TILE = 2**26
# Rows summed in the working precision before the sum is carried on in float64.
RUN = 512


class DenseDesign(Design):
    """The rows of ``parts``, stacked, which are never changed or copied whole.

    A part that BLAS can read where it lies is used in place. Any other (of another type, on another device,
    with odd strides) passes through one small buffer, so that half precision, files and a host matrix that
    is streamed to a GPU all take the same route. If ``resident`` is set, the first pass moves the parts to
    the device for good.
    """

    resident = _flawed = False

    def __init__(self, parts: Sequence[Matrix], device: torch.device) -> None:
        self.parts = list(parts)
        self.n_rows, self.n_columns = sum(len(part) for part in parts), parts[0].shape[1]
        self.device = device
        self.dtype = max((working_dtype(stored_dtype(part)) for part in parts), key=lambda t: t.itemsize)
        self._tile_size = (CPU_TILE if device.type == "cpu" else GPU_TILE) // self.dtype.itemsize

    def _product(self, vectors: Tensor) -> Tensor:
        self._settle()
        rounded, centre = vectors.to(self.dtype), self._centre
        total = rounded.new_zeros(len(vectors), self.n_columns)
        for rows, part in self._pieces():
            if centre is None and self._in_place(part):
                kernels.add_product(total, rounded[:, rows], as_tensor(part))
                continue
            for down, across, tile, _ in self._tiles(part, self._tile_shape(part), centre):
                kernels.add_product(total[:, across], rounded[:, rows][:, down], tile)
        return total if centre is None else total + vectors.sum(1, keepdim=True) * centre

    def power_sums(
        self, weights: Tensor | None, shift: Tensor | None = None, scale: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        self._settle()
        count = 1 if weights is None else len(weights)
        sums, squares = torch.zeros(2, count, self.n_columns, dtype=torch.float64, device=self.device)
        weights = None if weights is None else weights.to(self.dtype)
        for rows, part in self._pieces():
            height, width = self._tile_shape(part, summing=True, deep=count > 1)
            untouched = weights is None and shift is None and scale is None and self._in_place(part)
            if untouched and kernels.has_fused_sums(as_tensor(part)):
                height, width = max(height, RUN), self.n_columns
            for down, across, tile, scratch in self._tiles(
                part, (height, width), shift, scale, not untouched
            ):
                if weights is None:
                    first, second = kernels.plain_sums(tile)
                else:
                    first, second = kernels.weighted_sums(weights[:, rows][:, down], tile, scratch)
                sums[:, across].add_(first)
                squares[:, across].add_(second)
        return sums, squares

    def nonzero_sums(self, weights: Tensor) -> Tensor:
        self._settle()
        sums, weights = weights.new_zeros(len(weights), self.n_columns), weights.to(self.dtype)
        for rows, part in self._pieces():
            for down, across, tile, scratch in self._tiles(part, self._tile_shape(part, True, True)):
                sums[:, across] += weights[:, rows][:, down] @ torch.ne(tile, 0, out=scratch)
        return sums

    def product(self, coef: Tensor) -> Tensor:
        self._settle()
        total, centre = coef.new_zeros(self.n_rows, len(coef)), self._centre
        for rows, part in self._pieces():
            whole = centre is None and self._in_place(part)
            shape = (len(part), self.n_columns) if whole else self._tile_shape(part)
            for down, across, tile, _ in self._tiles(part, shape, centre, buffered=not whole):
                total[rows][down] += in_range(tile.matmul, coef[:, across].T, self.dtype)
        return total.T if centre is None else (total + coef @ centre.double()).T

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
        return as_tensor(part[row - rows.start]).to(self.device, self.dtype).nan_to_num(0, 0, 0)

    def ignore_flaws(self) -> None:
        self._flawed = True

    def _settle(self) -> None:
        if self.resident:
            self.parts = [moved(part, self.device, self._tile_size) for _, part in self._pieces()]
            self.resident = False

    def _pieces(self) -> Iterator[tuple[slice, Matrix]]:
        """Yield each part that has rows, with their place in the whole."""
        start = 0
        for part in self.parts:
            if len(part):
                yield slice(start, start + len(part)), part
            start += len(part)

    def _in_place(self, part: Matrix) -> bool:
        """Tell whether BLAS reads ``part`` as it lies; given other strides, torch would copy all of it."""
        if (
            self._flawed
            or not isinstance(part, Tensor)
            or part.dtype != self.dtype
            or part.device != self.device
        ):
            return False
        (down, across), (height, width) = part.stride(), part.shape
        return (across == 1 and down >= width) or (down == 1 and across >= height)

    def _tile_shape(self, part: Matrix, summing: bool = False, deep: bool = False) -> tuple[int, int]:
        """Return a shape that is long in the direction in which memory runs.

        ``summing`` bounds the height, and with it the rounding error of a sum. ``deep`` asks for enough rows
        that adding up the tiles' results costs little beside them.
        """
        size, (n_rows, n_columns) = self._tile_size, part.shape
        summing = summing and self.device.type == "cpu"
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
        in_place, flipped = self._in_place(part), by_columns(part)
        buffer = torch.empty(shape[0] * shape[1] * buffered, dtype=self.dtype, device=self.device)
        for down in _slices(len(part), shape[0]):
            for across in _slices(self.n_columns, shape[1]):
                tile, scratch = as_tensor(part[down, across]), buffer
                if buffered:
                    scratch = buffer.as_strided(tile.shape, (1, len(tile)) if flipped else (tile.shape[1], 1))
                if not in_place:
                    tile = scratch.copy_(tile.to(self.device))
                if self._flawed:
                    tile.nan_to_num_(0, 0, 0)
                if shift is not None:
                    tile = torch.sub(tile, shift[across], out=scratch)
                if scale is not None:
                    tile = torch.mul(tile, scale[across], out=scratch)
                yield down, across, tile, scratch


def _slices(length: int, step: int) -> Iterator[slice]:
    return (slice(start, start + step) for start in range(0, length, step))
