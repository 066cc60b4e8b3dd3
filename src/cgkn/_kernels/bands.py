"""Square block-banded matrices that stay banded, and the two halves of a Kalman step on them.

There are q variables at each site of a ring. Row block s of a `Band` holds the blocks for sites
s − radius to s + radius, between zeros that a tile may run into. A dense matrix is a band of
one site and no radius.

A *local vector* (1, ·) is centred on one site, and is zero beyond its own radius.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from cgkn._kernels.jit import inlined, kernel
from cgkn._kernels.matrices import Array, padded
from cgkn._kernels.tiles import (
    TILE_BYTES,
    TRANSPOSE_TILE,
    band_tile,
    copy_tile,
    lanes_of,
    outer_tile,
    transpose_tile,
)

TINY_VARIANCE = 1e-12
_six_rows, _two_rows, _one_row = band_tile(6), band_tile(2), band_tile(1)


class Band(NamedTuple):
    """The lengths of the tuples `span` and `fixed` make the radius and q part of the type.

    Loops over them are then unrolled. That halves the time for small blocks, but each size is
    compiled anew, so `fixed` may be empty.
    """

    values: Array
    span: tuple[int, ...]
    fixed: tuple[int, ...]


@inlined
def radius_of(band: Band) -> int:
    return len(band.span)


@inlined
def shape_of(band: Band) -> tuple[int, int]:
    """The number of sites, and q."""
    return len(band.values), len(band.fixed) if len(band.fixed) else band.values.shape[1]


@inlined
def width_of(band: Band) -> int:
    return (2 * radius_of(band) + 1) * shape_of(band)[1]


def zero_rows(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Aligned zeros, with a spare tile before and after each row."""
    rows = int(np.prod(shape[:-1]))
    spare = TILE_BYTES // np.dtype(dtype).itemsize
    return padded((1 + rows, shape[-1] + spare), dtype)[1 : 1 + rows].reshape(*shape[:-1], -1)


def zero_band(sites: int, q: int, radius: int, dtype: DTypeLike, fixed: bool = False) -> Band:
    values = zero_rows((sites, q, (2 * radius + 1) * q), dtype)
    return Band(values, (0,) * radius, (0,) * q if fixed else ())


def zeros_like(band: Band, radius: int) -> Band:
    """A band of the same size and precision, with this `radius`."""
    sites, q, _ = band.values.shape
    return zero_band(sites, q, radius, band.values.dtype, bool(band.fixed))


def zero_locals(count: int, q: int, radius: int, dtype: DTypeLike) -> Array:
    """`count` local vectors, wide enough to meet any row of a band of that `radius`."""
    return zero_rows((count, 1, (4 * radius + 3) * q), dtype)


@inlined
def centre_of(band: Band) -> int:
    """A local vector's own site begins at this entry."""
    return width_of(band)


@inlined
def round_ring(site: int, sites: int) -> int:
    return site + sites if site < 0 else site - sites if site >= sites else site


@inlined
def copy_band(out: Array, source: Array, width: int) -> None:
    """The first `width` columns. The last tile of a row overlaps the one before it."""
    lanes = lanes_of(out)
    for site in range(len(out)):
        rows, source_rows = out[site], source[site]
        for i in range(len(rows)):
            for j in range(0, width if width >= lanes else 0, lanes):
                copy_tile(rows, source_rows, i, min(j, width - lanes))
            for j in range(width if width < lanes else 0):
                rows[i, j] = source_rows[i, j]


@inlined
def _transpose_block(out: Array, block: Array, q: int) -> None:
    """The last tiles overlap their neighbours, so that none runs out of the block."""
    last = q - TRANSPOSE_TILE
    if last < 0:
        for i in range(q):
            for j in range(q):
                out[i, j] = block[j, i]
        return
    for i in range(0, q, TRANSPOSE_TILE):
        for j in range(0, q, TRANSPOSE_TILE):
            transpose_tile(out, block, min(i, last), min(j, last))


@kernel
def transpose_into(out: Band, source: Band) -> None:
    (sites, q), radius = shape_of(out), radius_of(out)
    for site in range(sites):
        for d in range(-radius, radius + 1):
            block = source.values[round_ring(site + d, sites), :, (radius - d) * q :]
            _transpose_block(out.values[site, :, (radius + d) * q :], block, q)


@kernel
def mirror(band: Band) -> None:
    """Copy the lower triangle onto the upper one."""
    (sites, q), radius = shape_of(band), radius_of(band)
    for site in range(sites):
        own = band.values[site, :, radius * q :]
        for i in range(q):
            for j in range(i):
                own[j, i] = own[i, j]
        for d in range(1, radius + 1):
            lower = band.values[round_ring(site + d, sites), :, (radius - d) * q :]
            _transpose_block(band.values[site, :, (radius + d) * q :], lower, q)


@inlined
def _blocks_in_tile(
    site: int, radius: int, band: Band, first: int, columns: int
) -> tuple[int, tuple[int, int, int, int, int]]:
    """Rows of that `radius` times a band need this first block, and this span of `band_tile`.

    The tile begins `first` columns after those of the site itself, and the row ends `columns` on.
    """
    sites, q = shape_of(band)
    last = first + min(columns, lanes_of(band.values)) - 1
    low = max(-radius, first // q - radius_of(band))
    high = min(radius, last // q + radius_of(band))
    column = first + (radius_of(band) - low) * q
    return low, (round_ring(site + low, sites), high - low + 1, q, column, columns)


@inlined
def _multiply_bands(out: Band, left: Band, right: Band, furthest: int, lower_only: bool) -> None:
    sites, q = shape_of(out)
    own = radius_of(out) * q
    width = own + (furthest + 1) * q
    for site in range(sites):
        for j in range(0, width, lanes_of(out.values)):
            top = max(0, j - own) if lower_only else 0
            pairs, rest = divmod((q - top) % 6, 2)
            low, span = _blocks_in_tile(site, radius_of(left), right, j - own, width - j)
            target = out.values[site]
            blocks = left.values[site, :, (radius_of(left) + low) * q :]
            for i in range(top, q - 5, 6):
                _six_rows(target, blocks, right.values, span, i, j)
            for i in range(q - rest - 2 * pairs, q - 1, 2):
                _two_rows(target, blocks, right.values, span, i, j)
            if rest:
                _one_row(target, blocks, right.values, span, q - 1, j)


@kernel
def multiply_bands(out: Band, left: Band, right: Band, furthest: int) -> None:
    """out = left @ right, from out's radius on the left to `furthest` sites on the right.

    `left` needs no zeros round its rows.
    """
    _multiply_bands(out, left, right, furthest, False)


@kernel
def symmetric_product(out: Band, left: Band, right: Band) -> None:
    """out = left @ right, which must be symmetric. Only the lower half is computed."""
    _multiply_bands(out, left, right, 0, True)
    mirror(out)


@inlined
def sandwich(out: Band, left: Band, middle: Band, right: Band, half: Band) -> None:
    """out = left @ middle @ right, for right = leftᵀ."""
    multiply_bands(half, left, middle, radius_of(right))
    symmetric_product(out, half, right)


@inlined
def local_product(out: Array, vector: Array, radius: int, site: int, band: Band) -> None:
    """out = vector @ band, for a local vector of that `radius`. `out` must be zero beyond both."""
    q, centre = shape_of(band)[1], centre_of(band)
    before = (radius + radius_of(band)) * q
    width = 2 * before + q
    for j in range(0, width, lanes_of(out)):
        low, span = _blocks_in_tile(site, radius, band, j - before, width - j)
        blocks = vector[:, centre + low * q :]
        _one_row(out[:, centre - before :], blocks, band.values, span, 0, j)


@inlined
def add_outer(band: Band, scale: float, left: Array, radius: int, right: Array, site: int) -> None:
    """band += scale * leftᵀ right on the band, for local vectors. `radius` is left's."""
    (sites, q), centre = shape_of(band), centre_of(band)
    for d in range(-radius, radius + 1):
        rows = band.values[round_ring(site + d, sites)]
        column = left[:, centre + d * q :]
        in_radius = right[:, centre + (d - radius_of(band)) * q :]
        for j in range(0, width_of(band), lanes_of(rows)):
            outer_tile(rows, scale, column, in_radius, q, width_of(band), j)


@inlined
def local_dot(vector: Array, radius: int, site: int, band: Band, whole: Array) -> float:
    """The product of a local vector and one for the whole ring of a `band`, (sites, q)."""
    sites, q = shape_of(band)
    centre = centre_of(band)
    total = whole.dtype.type(0)
    for d in range(-radius, radius + 1):
        part = vector[0, centre + d * q :]
        other = whole[round_ring(site + d, sites)]
        for i in range(q):
            total += part[i] * other[i]
    return total


@inlined
def add_local(
    whole: Array, scale: float, vector: Array, radius: int, site: int, band: Band
) -> None:
    """whole += scale * vector."""
    (sites, q), centre = shape_of(band), centre_of(band)
    for d in range(-radius, radius + 1):
        part = vector[0, centre + d * q :]
        other = whole[round_ring(site + d, sites)]
        for i in range(q):
            other[i] += scale * part[i]


@kernel
def add_transposed_product(out: Array, band: Band, vector: Array) -> None:
    """out += bandᵀ @ vector, for vectors (sites, q). The transpose's rows lie as the sums need."""
    (sites, q), radius = shape_of(band), radius_of(band)
    for site in range(sites):
        for d in range(-radius, radius + 1):
            block = band.values[site, :, (radius + d) * q :]
            target = out[round_ring(site + d, sites)]
            for i in range(q):
                total = target[i]
                for j in range(q):
                    total += block[j, i] * vector[site, j]
                target[i] = total


@inlined
def inner(first: Array, second: Array) -> float:
    total = first.dtype.type(0)
    for j in range(first.shape[1]):
        total += first[0, j] * second[0, j]
    return total


@inlined
def guarded_variance(variance: float, g: Array, radius: int, site: int, P: Band) -> float:
    """The larger of `variance`, which is h P hᵀ, and maxᵢ gᵢ² / Pᵢᵢ, for g = P hᵀ.

    For a positive P that is the first. A cut P need not be positive, and an update that divides
    by no less than this still leaves every variance positive.
    """
    (sites, q), centre = shape_of(P), centre_of(P)
    largest, tiny = variance, g.dtype.type(TINY_VARIANCE)
    for d in range(-radius, radius + 1):
        part = g[0, centre + d * q :]
        own = P.values[round_ring(site + d, sites), :, radius_of(P) * q :]
        exceeded = False  # This is rare, and the divisions would wait for each other.
        for i in range(q):
            exceeded |= part[i] * part[i] > largest * (abs(own[i, i]) + tiny)
        for i in range(q if exceeded else 0):
            largest = max(largest, part[i] * part[i] / (abs(own[i, i]) + tiny))
    return largest
