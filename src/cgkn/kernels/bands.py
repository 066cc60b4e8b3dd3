"""Square block-banded matrices that stay banded, and the two halves of a Kalman step on them.

There are q variables at each site of a ring. Row block s of a `Band` holds the blocks for sites
s − reach to s + reach, and then zeros, which a tile may run into. A dense matrix is a band of
one site and no reach.

A *local vector* (1, ·) is centred on one site, and is zero beyond its own reach.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from cgkn.kernels.jit import inlined, kernel
from cgkn.kernels.matrices import Array, add_product, clear_tiles, padded
from cgkn.kernels.tiles import TILE_BYTES

TINY_VARIANCE = 1e-12


class Band(NamedTuple):
    """A `fixed` tuple of q items makes q part of the type, so that loops over it are unrolled.

    That halves the time for small blocks, but each q is then compiled anew. It may be empty.
    """

    values: Array
    reach: int
    fixed: tuple[int, ...]


@inlined
def shape_of(band: Band) -> tuple[int, int]:
    """The number of sites, and q."""
    return len(band.values), len(band.fixed) if len(band.fixed) else band.values.shape[1]


def zero_rows(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Aligned zeros, with a spare tile after each row."""
    rows = int(np.prod(shape[:-1]))
    spare = TILE_BYTES // np.dtype(dtype).itemsize
    return padded((rows, shape[-1] + spare), dtype)[:rows].reshape(*shape[:-1], -1)


def zero_band(sites: int, q: int, reach: int, dtype: DTypeLike, fixed: bool = False) -> Band:
    return Band(zero_rows((sites, q, (2 * reach + 1) * q), dtype), reach, (0,) * q if fixed else ())


def zeros_like(band: Band, reach: int) -> Band:
    """A band of the same type, with this `reach`."""
    sites, q, _ = band.values.shape
    return zero_band(sites, q, reach, band.values.dtype, bool(band.fixed))


def zero_locals(count: int, q: int, reach: int, dtype: DTypeLike) -> Array:
    """`count` local vectors, wide enough to meet any row of a band of that `reach`."""
    return zero_rows((count, 1, (4 * reach + 3) * q), dtype)


@inlined
def centre_of(band: Band) -> int:
    """Where a local vector's own site begins."""
    return (2 * band.reach + 1) * shape_of(band)[1]


@inlined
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
    (sites, q), reach = shape_of(out), out.reach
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
    (sites, q), reach = shape_of(band), band.reach
    for site in range(sites):
        for d in range(reach + 1):
            lower = band.values[round_ring(site + d, sites), :, (reach - d) * q :]
            upper = band.values[site, :, (reach + d) * q :]
            for i in range(q):
                for j in range(q if d else i):
                    upper[j, i] = lower[i, j]


@kernel
def multiply_bands(out: Band, left: Band, right: Band, furthest: int) -> None:
    """out = left @ right, from out's reach on the left to `furthest` sites on the right.

    `left` needs no zeros after its rows.
    """
    sites, q = shape_of(out)
    out.values.fill(0)
    for d in range(-left.reach, left.reach + 1):
        first = max(-out.reach, d - right.reach)
        last = min(furthest, d + right.reach)
        start = (left.reach + d) * q
        blocks = left.values[:, :, start:]
        targets = out.values[:, :, (out.reach + first) * q :]
        factors = right.values[:, :, (right.reach + first - d) * q :]
        for site in range(sites):
            factor = factors[round_ring(site + d, sites)]
            add_product(targets[site], 1.0, blocks[site], factor, q, q, (last - first + 1) * q)
    for site in range(sites):
        clear_tiles(out.values[site, :, (2 * out.reach + 1) * q :])


@kernel
def sandwich(out: Band, left: Band, middle: Band, right: Band, half: Band) -> None:
    """out = left @ middle @ right, for right = leftᵀ. Only the lower half is computed."""
    multiply_bands(half, left, middle, right.reach)
    multiply_bands(out, half, right, np.intp(0))
    mirror(out)


@kernel
def local_product(out: Array, vector: Array, reach: int, site: int, band: Band) -> None:
    """out = vector @ band, for a local vector of that `reach`."""
    (sites, q), centre = shape_of(band), centre_of(band)
    out.fill(0)
    for d in range(-reach, reach + 1):
        block = vector[:, centre + d * q :]
        factor = band.values[round_ring(site + d, sites), :, 0:]
        target = out[:, centre + (d - band.reach) * q :]
        add_product(target, 1.0, block, factor, 1, q, (2 * band.reach + 1) * q)


@kernel
def add_outer(
    band: Band, scale: float, left: Array, reach: int, right: Array, site: int, window: Array
) -> None:
    """band += scale * leftᵀ right on the band, for local vectors. `reach` is left's."""
    (sites, q), centre = shape_of(band), centre_of(band)
    width = (2 * band.reach + 1) * q
    for d in range(-reach, reach + 1):
        in_reach = right[0, centre + (d - band.reach) * q :]
        for block in range(2 * band.reach + 1):
            for j in range(q):
                window[0, np.uintp(block * q + j)] = in_reach[np.uintp(block * q + j)]
        column = left[:, centre + d * q :].T
        add_product(band.values[round_ring(site + d, sites)], scale, column, window, q, 1, width)


@inlined
def local_dot(vector: Array, reach: int, site: int, band: Band, whole: Array) -> float:
    """The product of a local vector and one for the whole ring of a `band`, (sites, q)."""
    sites, q = shape_of(band)
    centre = centre_of(band)
    total = whole.dtype.type(0)
    for d in range(-reach, reach + 1):
        part = vector[0, centre + d * q :]
        other = whole[round_ring(site + d, sites)]
        for i in range(q):
            total += part[i] * other[i]
    return total


@inlined
def add_local(whole: Array, scale: float, vector: Array, reach: int, site: int, band: Band) -> None:
    """whole += scale * vector."""
    (sites, q), centre = shape_of(band), centre_of(band)
    for d in range(-reach, reach + 1):
        part = vector[0, centre + d * q :]
        other = whole[round_ring(site + d, sites)]
        for i in range(q):
            other[i] += scale * part[i]


@inlined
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
    (sites, q), centre = shape_of(P), centre_of(P)
    largest, tiny = g.dtype.type(0), g.dtype.type(TINY_VARIANCE)
    for d in range(-reach, reach + 1):
        part = g[0, centre + d * q :]
        own = P.values[round_ring(site + d, sites), :, P.reach * q :]
        for i in range(q):
            variance = abs(own[i, i]) + tiny
            if part[i] * part[i] > largest * variance:
                largest = part[i] * part[i] / variance
    return largest
