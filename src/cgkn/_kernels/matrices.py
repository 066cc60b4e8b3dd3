"""Small dense and block-banded matrix operations on padded work arrays.

Tiles run past a matrix's last row and column, so every output and every right-hand factor
comes from `padded`. A *band* has shape (sites, rows per site, width): the rows of one site act
on `width` consecutive variables, centred on that site and wrapping round the ring. A dense
matrix is a band of one site.
"""

import math

import numpy as np
from llvmlite.binding import get_host_cpu_features
from numpy.typing import DTypeLike

from cgkn._kernels.jit import kernel
from cgkn._kernels.tiles import TILE_BYTES, TRANSPOSE_TILE, lanes_of, product_tile, transpose_tile

Array = np.ndarray
_six_rows, _four_rows, _one_row = product_tile(6), product_tile(4), product_tile(1)
_two_by_eight, _three_by_four = product_tile(8, 2), product_tile(4, 3)
# Only AVX-512 has the registers for several tiles side by side. They round as single ones do.
WIDE_TILES = bool(get_host_cpu_features().get("avx512f"))


def padded(shape: tuple[int, ...], dtype: DTypeLike, *, zeroed: bool = True) -> Array:
    """An aligned array of at least `shape`, with room for whole tiles in its last two axes."""
    item_bytes = np.dtype(dtype).itemsize
    lanes = TILE_BYTES // item_bytes
    tiles = max(1, math.ceil(shape[-1] / lanes))
    if tiles % 4 == 0:
        tiles += 1  # A row length near a power of two maps a column to few cache sets.
    shape = (*shape[:-2], math.ceil(shape[-2] / TRANSPOSE_TILE) * TRANSPOSE_TILE, tiles * lanes)
    size = math.prod(shape)
    memory = (np.zeros if zeroed else np.empty)(size + 2 * lanes, dtype)
    start = -memory.ctypes.data % TILE_BYTES // item_bytes
    return memory[start : start + size].reshape(shape)


@kernel
def multiply(
    out: Array, base: Array | None, scale: float, a: Array, b: Array, columns: int, first: int
) -> None:
    """out = base + scale * a @ b on the first `columns` columns, reading b from row `first`."""
    rows, depth = a.shape
    lanes, wide_rows = lanes_of(out), rows - rows % 8
    wide_columns = 0
    while WIDE_TILES and rows >= 16 and columns - wide_columns > lanes:
        tiles_left = (columns - wide_columns + lanes - 1) // lanes
        if tiles_left % 2 == 0:
            for i in range(0, wide_rows, 8):
                _two_by_eight(out, base, scale, a, b, first, depth, i, wide_columns)
        else:
            for i in range(0, wide_rows, 4):
                _three_by_four(out, base, scale, a, b, first, depth, i, wide_columns)
        wide_columns += (2 + tiles_left % 2) * lanes
    for j in range(0, columns, lanes):
        i = wide_rows if j < wide_columns else 0
        while rows - i >= 6 and rows - i != 8:
            _six_rows(out, base, scale, a, b, first, depth, i, j)
            i += 6
        while rows - i >= 4:
            _four_rows(out, base, scale, a, b, first, depth, i, j)
            i += 4
        while i < rows:
            _one_row(out, base, scale, a, b, first, depth, i, j)
            i += 1


@kernel
def band_start(band: Array, site: int, size: int) -> int:
    """The first of `size` variables that the rows of `site` act on."""
    if band.shape[0] == 1:
        return 0
    per_site = size // band.shape[0]
    start = site * per_site - (band.shape[2] - per_site) // 2
    return start + size if start < 0 else start


@kernel
def band_multiply(
    out: Array, base: Array | None, band: Array, b: Array, columns: int, lower_only: bool
) -> None:
    """out = base + band @ b. With `lower_only`, most of the upper triangle is skipped."""
    sites, rows, _ = band.shape
    for site in range(sites):
        top = site * rows
        width = top + rows if lower_only else columns
        first = band_start(band, site, len(b))
        if base is None:
            multiply(out[top:], None, 1.0, band[site], b, width, first)
        else:
            multiply(out[top:], base[top:], 1.0, band[site], b, width, first)


@kernel
def product_on_band(
    band: Array, scale: float, a: Array, b: Array, size: int, scratch: Array
) -> None:
    """Fill `band` with its own entries of scale * a @ b, where b has `size` columns."""
    sites, rows, width = band.shape
    for site in range(sites):
        start = band_start(band, site, size)
        unwrapped = min(width, size - start)
        block = a[site * rows : (site + 1) * rows]
        multiply(scratch[:, 0:], None, scale, block, b[:, start:], unwrapped, 0)
        if unwrapped < width:
            multiply(scratch[:, unwrapped:], None, scale, block, b[:, 0:], width - unwrapped, 0)
        for i in range(rows):
            for k in range(width):
                band[site, i, k] = scratch[i, k]


@kernel
def transpose_band(out: Array, band: Array) -> None:
    """Store the transpose of `band`, (sites, r, blocks * c), in `out`, (sites, c, blocks * r)."""
    sites, r, width = band.shape
    c = out.shape[1]
    blocks = width // c
    for site in range(sites):
        for offset in range(blocks):
            other = (site + offset - blocks // 2) % sites
            block = band[other, :, (blocks - 1 - offset) * c :]
            target = out[site, :, offset * r :]
            for j in range(c):
                for i in range(r):
                    target[j, i] = block[i, j]


@kernel
def transpose(out: Array, source: Array, rows: int, columns: int) -> None:
    """out = source[:rows, :columns].T."""
    for i in range(0, rows, TRANSPOSE_TILE):
        for j in range(0, columns, TRANSPOSE_TILE):
            transpose_tile(out, source, i, j)


@kernel
def mirror_lower(matrix: Array, size: int) -> None:
    """Copy the lower triangle onto the upper one, so the matrix is exactly symmetric."""
    for i in range(0, size, TRANSPOSE_TILE):
        for j in range(0, i, TRANSPOSE_TILE):
            transpose_tile(matrix, matrix, i, j)
        for row in range(i + 1, min(i + TRANSPOSE_TILE, size)):
            for column in range(i, row):
                matrix[column, row] = matrix[row, column]


@kernel
def invert_cholesky(out: Array, matrix: Array, size: int) -> None:
    """Set the lower triangle of `out` to L⁻¹, where L Lᵀ = `matrix`, which is overwritten."""
    for i in range(size):
        for j in range(i + 1):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k]
            if j < i:
                matrix[i, j] = total * out[j, j]
            else:
                out[i, i] = 1 / np.sqrt(total)
        for j in range(i):
            total = matrix[i, j] * out[j, j]
            for k in range(j + 1, i):
                total += matrix[i, k] * out[k, j]
            out[i, j] = -total * out[i, i]
