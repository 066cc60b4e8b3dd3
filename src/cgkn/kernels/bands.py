"""Square block-banded matrices that stay banded, and the two halves of a Kalman step on them.

There are q variables at each site of a ring. Row block s of a `Band` holds the blocks for sites
s − reach to s + reach, and then zeros, which a tile may run into. A dense matrix is a band of
one site and no reach.

A *local vector* (1, ·) is centred on one site, and is zero beyond its own reach.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from cgkn.kernels.jit import kernel
from cgkn.kernels.matrices import Array, multiply, padded
from cgkn.kernels.tiles import TILE_BYTES

TINY_VARIANCE = 1e-12


class Band(NamedTuple):
    values: Array
    reach: int


def zero_rows(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Aligned zeros, with a spare tile after each row."""
    rows, spare = int(np.prod(shape[:-1])), TILE_BYTES // np.dtype(dtype).itemsize - 1
    return padded((rows, shape[-1] + spare), dtype)[:rows].reshape(*shape[:-1], -1)


def zero_band(sites: int, q: int, reach: int, dtype: DTypeLike) -> Band:
    return Band(zero_rows((sites, q, (2 * reach + 1) * q), dtype), reach)


def zero_locals(count: int, q: int, reach: int, dtype: DTypeLike) -> Array:
    """`count` local vectors, wide enough to meet any row of a band of that `reach`."""
    return zero_rows((count, 1, (4 * reach + 3) * q), dtype)


@kernel
def centre_of(band: Band) -> int:
    """Where a local vector's own site begins."""
    return (2 * band.reach + 1) * band.values.shape[1]


@kernel
def round_ring(site: int, sites: int) -> int:
    return site + sites if site < 0 else site - sites if site >= sites else site


@kernel
def copy_band(out: Array, source: Array, width: int) -> None:
    for site in range(len(out)):
        for i in range(out.shape[1]):
            for j in range(width):
                out[site, i, j] = source[site, i, j]


@kernel
def transpose_into(out: Band, source: Band) -> None:
    (sites, q, _), reach = out.values.shape, out.reach
    for site in range(sites):
        for d in range(-reach, reach + 1):
            block = source.values[round_ring(site + d, sites), :, (reach - d) * q :]
            target = out.values[site, :, (reach + d) * q :]
            for i in range(q):
                for j in range(q):
                    target[i, j] = block[j, i]


@kernel
def mirror(band: Band) -> None:
    """Copy the lower triangle onto the upper one."""
    (sites, q, _), reach = band.values.shape, band.reach
    for site in range(sites):
        for d in range(reach + 1):
            lower = band.values[round_ring(site + d, sites), :, (reach - d) * q :]
            upper = band.values[site, :, (reach + d) * q :]
            for i in range(q):
                for j in range(q if d else i):
                    upper[j, i] = lower[i, j]


@kernel
def multiply_bands(out: Band, left: Band, right: Band) -> None:
    """out = left @ right, cut off at out's reach. `left` needs no zeros after its rows."""
    sites, q, _ = out.values.shape
    width, spare = (2 * out.reach + 1) * q, TILE_BYTES // out.values.itemsize - 1
    for site in range(sites):
        rows = out.values[site]
        rows.fill(0)
        for d in range(-left.reach, left.reach + 1):
            first, last = max(-out.reach, d - right.reach), min(out.reach, d + right.reach)
            start = (left.reach + d) * q
            block = left.values[site, :, start : start + q]
            factor = right.values[round_ring(site + d, sites), :, (right.reach + first - d) * q :]
            target = rows[:, (out.reach + first) * q :]
            multiply(target, target, 1.0, block, factor, (last - first + 1) * q, 0)
        for i in range(q):
            overrun = rows[i, width:]
            for j in range(spare):
                overrun[j] = 0


@kernel
def sandwich(out: Band, left: Band, middle: Band, right: Band, half: Band) -> None:
    """out = left @ middle @ right, for right = leftᵀ. It leaves left @ middle in `half`."""
    multiply_bands(half, left, middle)
    multiply_bands(out, half, right)
    mirror(out)


@kernel
def local_product(out: Array, vector: Array, reach: int, site: int, band: Band) -> None:
    """out = vector @ band, for a local vector of that `reach`."""
    (sites, q, _), centre = band.values.shape, centre_of(band)
    out.fill(0)
    for d in range(-reach, reach + 1):
        block = vector[:, centre + d * q : centre + (d + 1) * q]
        factor = band.values[round_ring(site + d, sites), :, 0:]
        target = out[:, centre + (d - band.reach) * q :]
        multiply(target, target, 1.0, block, factor, (2 * band.reach + 1) * q, 0)


@kernel
def add_outer(
    band: Band, scale: float, left: Array, reach: int, right: Array, site: int, window: Array
) -> None:
    """band += scale * leftᵀ right on the band, for local vectors. `reach` is left's."""
    (sites, q, _), centre = band.values.shape, centre_of(band)
    width = (2 * band.reach + 1) * q
    for d in range(-reach, reach + 1):
        in_reach = right[0, centre + (d - band.reach) * q :]
        for j in range(width):
            window[0, j] = in_reach[j]
        column = left[:, centre + d * q : centre + (d + 1) * q].T
        rows = band.values[round_ring(site + d, sites), :, 0:]
        multiply(rows, rows, scale, column, window[:, 0:], width, 0)


@kernel
def local_dot(vector: Array, reach: int, site: int, centre: int, whole: Array) -> float:
    """The product of a local vector and one for the whole ring, (sites, q)."""
    (sites, q), total = whole.shape, whole.dtype.type(0)
    for d in range(-reach, reach + 1):
        part, other = vector[0, centre + d * q :], whole[round_ring(site + d, sites)]
        for i in range(q):
            total += part[i] * other[i]
    return total


@kernel
def add_local(
    whole: Array, scale: float, vector: Array, reach: int, site: int, centre: int
) -> None:
    """whole += scale * vector."""
    sites, q = whole.shape
    for d in range(-reach, reach + 1):
        part, other = vector[0, centre + d * q :], whole[round_ring(site + d, sites)]
        for i in range(q):
            other[i] += scale * part[i]


@kernel
def inner(first: Array, second: Array) -> float:
    total = first.dtype.type(0)
    for j in range(first.shape[1]):
        total += first[0, j] * second[0, j]
    return total


@kernel
def least_variance(g: Array, reach: int, site: int, P: Band) -> float:
    """maxᵢ gᵢ² / Pᵢᵢ, for g = P hᵀ.

    For a positive P, h P hᵀ is at least this. A cut P need not be positive, and an update that
    divides by no less than this still leaves every variance positive.
    """
    (sites, q, _), centre = P.values.shape, centre_of(P)
    largest, tiny = g.dtype.type(0), g.dtype.type(TINY_VARIANCE)
    for d in range(-reach, reach + 1):
        part, own = g[0, centre + d * q :], P.values[round_ring(site + d, sites), :, P.reach * q :]
        for i in range(q):
            variance = abs(own[i, i]) + tiny
            if part[i] * part[i] > largest * variance:
                largest = part[i] * part[i] / variance
    return largest
