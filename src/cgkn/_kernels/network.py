"""A network that is affine in part of the state: its value. See also `network_adjoint`.

At every site of every row of `state` (batch, d), the network reads state[inputs[site]] and
gives f (r,) followed by g (r, w). Then out[outputs[site]] = f + g @ state[factors[site]].
`weights` holds each layer's matrix and then its bias; `sizes` the widths, input first.
Cases are taken a block at a time, with the case as the fast axis, so activations stay in cache.
A layer's block is activated as one vector: a long loop vectorises better than many short ones.

A block's *activations* (2, units, BLOCK) are every layer's values and the SiLUs' gates σ(x).
A `tape` keeps them for each block. If it is empty, the adjoint computes them again.
"""

from typing import NamedTuple

import numpy as np

from cgkn._kernels.jit import kernel
from cgkn._kernels.matrices import Array, multiply, padded, transpose

BLOCK = 48
SPARE_UNITS = 4  # A transpose may run past the last layer.


class Wiring(NamedTuple):
    """`sizes` (layers + 1,), and (sites, ·) tables of positions in the state.

    The inputs are clamped to `bounds` (2, inputs). The units are SiLUs if `smooth`, else ReLUs.
    """

    sizes: Array
    inputs: Array
    factors: Array
    outputs: Array
    bounds: Array
    smooth: bool


class Workspace(NamedTuple):
    """A `scratch` tape of one block, and blocks for the factors, the results and the gradients."""

    scratch: Array
    dunits: Array
    factors: Array
    dfactors: Array
    results: Array
    units_t: Array

    @classmethod
    def sized_for(cls, sizes: tuple[int, ...], r: int, w: int, dtype: np.dtype) -> "Workspace":
        units = sum(sizes) + SPARE_UNITS
        blocks = [(rows, BLOCK) for rows in (units, w + 1, w + 1, r)]
        shapes = (1, 2, units, BLOCK), *blocks, (BLOCK, max(sizes[:-1]))
        return cls(*(padded(shape, dtype) for shape in shapes))


@kernel
def gather(block: Array, source: Array, table: Array, first: int, count: int) -> None:
    """block[k, case] = source[row, table[site, k]], for `count` cases from the `first`."""
    row, site = divmod(first, len(table))
    for case in range(count):
        for k in range(table.shape[1]):
            block[k, case] = source[row, np.uintp(table[site, k])]
        row, site = (row, site + 1) if site + 1 < len(table) else (row + 1, 0)


@kernel
def scatter_add(target: Array, block: Array, table: Array, first: int, count: int) -> None:
    """The reverse of `gather`, which adds."""
    row, site = divmod(first, len(table))
    for case in range(count):
        for k in range(table.shape[1]):
            target[row, np.uintp(table[site, k])] += block[k, case]
        row, site = (row, site + 1) if site + 1 < len(table) else (row + 1, 0)


@kernel
def _silu(values: Array, gates: Array) -> None:
    """Turn x into x σ(x).

    A library's exp does not vectorise, so e⁻ˣ is a Taylor polynomial at −x/32, squared five times.
    """
    number = values.dtype.type
    one, limit = number(1), number(20)
    for i in range(len(values)):
        x = values[i]
        t = (limit if x > limit else -limit if x < -limit else x) * number(-1 / 32)
        tail = number(1 / 24) + t * (number(1 / 120) + t * number(1 / 720))
        decay = one + t * (one + t * (number(1 / 2) + t * (number(1 / 6) + t * tail)))
        for _ in range(5):
            decay *= decay
        gate = one / (one + decay)
        values[i] = x * gate
        gates[i] = gate


@kernel
def run_layers(
    state: Array,
    weights: Array,
    wiring: Wiring,
    first: int,
    count: int,
    layers: int,
    activations: Array,
) -> None:
    """Fill the activations of the first `layers` layers, for `count` cases from the `first`."""
    sizes = wiring.sizes
    units, gates = activations[0], activations[1]
    zero = weights.dtype.type(0)
    gather(units, state, wiring.inputs, first, count)
    for i in range(sizes[0]):
        low, high = wiring.bounds[0, i], wiring.bounds[1, i]
        for case in range(BLOCK):
            value = units[i, case]
            units[i, case] = low if value < low else high if value > high else value

    unit = weight = 0
    for layer in range(layers):
        fan_in, fan_out = sizes[layer], sizes[layer + 1]
        bias = weight + fan_in * fan_out
        matrix = weights[weight:bias].reshape(fan_out, fan_in)
        multiply(units[unit + fan_in :], weights[bias:], 1.0, matrix, units[unit:], count, 0)
        unit, weight = unit + fan_in, bias + fan_out
        if layer == len(sizes) - 2:
            break
        values = units[unit : unit + fan_out].reshape(-1)
        if wiring.smooth:
            _silu(values, gates[unit : unit + fan_out].reshape(-1))
        else:
            for i in range(len(values)):
                values[i] = zero if values[i] < zero else values[i]


@kernel
def forward(
    state: Array, weights: Array, wiring: Wiring, out: Array, tape: Array, work: Workspace
) -> None:
    """Add the network's terms to `out`."""
    r, w = wiring.outputs.shape[1], wiring.factors.shape[1]
    results, factors = work.results, work.factors
    cases = len(state) * len(wiring.inputs)
    for first in range(0, cases, BLOCK):
        count = min(BLOCK, cases - first)
        activations = tape[first // BLOCK] if len(tape) else work.scratch[0]
        run_layers(state, weights, wiring, first, count, len(wiring.sizes) - 1, activations)
        top = activations[0][wiring.sizes[:-1].sum() :]
        gather(factors, state, wiring.factors, first, count)
        for i in range(r):
            for case in range(BLOCK):
                results[i, case] = top[i, case]
            g = top[r + i * w :]
            for k in range(w):
                for case in range(BLOCK):
                    results[i, case] += g[k, case] * factors[k, case]
        scatter_add(out, results, wiring.outputs, first, count)


@kernel
def bare(state: Array, weights: Array, wiring: Wiring, out: Array, work: Workspace) -> None:
    """Fill `out` (batch x sites, ·) with each case's f and g. Its rows must be `padded`."""
    activations = work.scratch[0]
    top = activations[0][wiring.sizes[:-1].sum() :]
    cases = len(state) * len(wiring.inputs)
    for first in range(0, cases, BLOCK):
        count = min(BLOCK, cases - first)
        run_layers(state, weights, wiring, first, count, len(wiring.sizes) - 1, activations)
        transpose(out[first:], top, wiring.sizes[-1], count)
