"""A network that is affine in part of the state: its value, adjoint and Jacobian.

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

from cgkn.kernels.jit import kernel
from cgkn.kernels.matrices import Array, multiply, padded, transpose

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


class Sums(NamedTuple):
    """The weights' gradients while they are being added up, with a row for each unit."""

    matrices: Array
    biases: Array

    @classmethod
    def zeros(cls, work: Workspace) -> "Sums":
        units, dtype = len(work.dunits), work.dunits.dtype
        return cls(padded((units, work.units_t.shape[1]), dtype), padded((units, BLOCK), dtype))


@kernel
def _gather(block: Array, source: Array, table: Array, first: int, count: int) -> None:
    row, site = divmod(first, len(table))
    for case in range(count):
        for k in range(table.shape[1]):
            block[k, case] = source[row, np.uintp(table[site, k])]
        row, site = (row, site + 1) if site + 1 < len(table) else (row + 1, 0)


@kernel
def _scatter_add(target: Array, block: Array, table: Array, first: int, count: int) -> None:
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
def _run_layers(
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
    _gather(units, state, wiring.inputs, first, count)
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
        _run_layers(state, weights, wiring, first, count, len(wiring.sizes) - 1, activations)
        top = activations[0][wiring.sizes[:-1].sum() :]
        _gather(factors, state, wiring.factors, first, count)
        for i in range(r):
            for case in range(BLOCK):
                results[i, case] = top[i, case]
            g = top[r + i * w :]
            for k in range(w):
                for case in range(BLOCK):
                    results[i, case] += g[k, case] * factors[k, case]
        _scatter_add(out, results, wiring.outputs, first, count)


@kernel
def bare(state: Array, weights: Array, wiring: Wiring, out: Array, work: Workspace) -> None:
    """Fill `out` (batch x sites, ·) with each case's f and g. Its rows must be `padded`."""
    activations = work.scratch[0]
    top = activations[0][wiring.sizes[:-1].sum() :]
    cases = len(state) * len(wiring.inputs)
    for first in range(0, cases, BLOCK):
        count = min(BLOCK, cases - first)
        _run_layers(state, weights, wiring, first, count, len(wiring.sizes) - 1, activations)
        transpose(out[first:], top, wiring.sizes[-1], count)


@kernel
def _pull_back(
    weights: Array, wiring: Wiring, count: int, activations: Array, dunits: Array
) -> None:
    """Take `dunits` from the last layer to the inputs."""
    sizes, zero = wiring.sizes, weights.dtype.type(0)
    units = activations[0]
    unit, weight = sizes[:-1].sum(), len(weights)
    for layer in range(len(sizes) - 2, -1, -1):
        fan_in, fan_out = sizes[layer], sizes[layer + 1]
        weight -= (fan_in + 1) * fan_out
        dout = dunits[unit:]
        unit -= fan_in
        matrix = weights[weight : weight + fan_in * fan_out].reshape(fan_out, fan_in)
        multiply(dunits[unit:], None, 1.0, matrix.T, dout, count, 0)
        values = units[unit : unit + fan_in].reshape(-1)
        dvalues = dunits[unit : unit + fan_in].reshape(-1)
        if layer and wiring.smooth:
            gates = activations[1][unit : unit + fan_in].reshape(-1)
            for i in range(len(values)):
                dvalues[i] *= gates[i] + values[i] - values[i] * gates[i]
        elif layer:
            for i in range(len(values)):
                dvalues[i] = dvalues[i] if values[i] > zero else zero

    for i in range(sizes[0]):
        low, high = wiring.bounds[0, i], wiring.bounds[1, i]
        for case in range(BLOCK):
            inside = (units[i, case] > low) & (units[i, case] < high)
            dunits[i, case] = dunits[i, case] if inside else zero


@kernel
def _add_block_gradients(
    sizes: Array, count: int, units: Array, sums: Sums, work: Workspace
) -> None:
    """After `_pull_back`, add this block's terms to the sums."""
    unit = 0
    for layer in range(len(sizes) - 1):
        fan_in, fan_out = sizes[layer], sizes[layer + 1]
        transpose(work.units_t, units[unit:], fan_in, count)
        unit += fan_in
        dout = work.dunits[unit : unit + fan_out]
        dmatrix = sums.matrices[unit:]
        multiply(dmatrix, dmatrix, 1.0, dout[:, :count], work.units_t, fan_in, 0)
        if count < BLOCK:
            dout[:, count:].fill(0)
        terms = dout.reshape(-1)
        totals = sums.biases[unit : unit + fan_out].reshape(-1)
        for i in range(len(terms)):
            totals[i] += terms[i]


@kernel
def collect_gradients(sizes: Array, sums: Sums, dweights: Array) -> None:
    """Fill `dweights`, which is laid out as the weights are."""
    unit = weight = 0
    for layer in range(len(sizes) - 1):
        fan_in, fan_out = sizes[layer], sizes[layer + 1]
        unit += fan_in
        bias = weight + fan_in * fan_out
        for i in range(fan_out):
            row = dweights[weight + i * fan_in :]
            dmatrix = sums.matrices[unit + i]
            for k in range(fan_in):
                row[k] = dmatrix[k]
            total = dweights.dtype.type(0)
            for case in range(BLOCK):
                total += sums.biases[unit + i, case]
            dweights[bias + i] = total
        weight = bias + fan_out


@kernel
def jacobian(
    state: Array, weights: Array, wiring: Wiring, values: Array, out: Array, work: Workspace
) -> None:
    """For a network without factors, add f to `values`, and fill `out` with ∂f/∂inputs.

    `out` is (batch x sites, r, inputs).
    """
    cases, r, inputs = out.shape
    activations = work.scratch[0]
    top = activations[0][wiring.sizes[:-1].sum() :]
    dtop = work.dunits[wiring.sizes[:-1].sum() :]
    for first in range(0, cases, BLOCK):
        count = min(BLOCK, cases - first)
        _run_layers(state, weights, wiring, first, count, len(wiring.sizes) - 1, activations)
        _scatter_add(values, top, wiring.outputs, first, count)
        dtop[:r].fill(0)
        for i in range(r):
            dtop[i].fill(1)
            _pull_back(weights, wiring, count, activations, work.dunits)
            dtop[i].fill(0)
            for case in range(count):
                slopes = out[first + case, i]
                for k in range(inputs):
                    slopes[k] = work.dunits[k, case]


@kernel
def adjoint(
    state: Array,
    weights: Array,
    wiring: Wiring,
    dout: Array,
    dstate: Array,
    sums: Sums,
    tape: Array,
    work: Workspace,
) -> None:
    """Add the gradient for `dout` to `dstate`, and the weights' to `sums`."""
    sizes, r, w = wiring.sizes, wiring.outputs.shape[1], wiring.factors.shape[1]
    dtop = work.dunits[sizes[:-1].sum() :]
    factors, dfactors = work.factors, work.dfactors
    layers = len(sizes) - 1 if w else len(sizes) - 2  # Only the factors' gradient needs g.
    cases = len(state) * len(wiring.inputs)
    for first in range(0, cases, BLOCK):
        count = min(BLOCK, cases - first)
        activations = tape[first // BLOCK] if len(tape) else work.scratch[0]
        if not len(tape):
            _run_layers(state, weights, wiring, first, count, layers, activations)
        top = activations[0][sizes[:-1].sum() :]
        _gather(factors, state, wiring.factors, first, count)
        _gather(dtop, dout, wiring.outputs, first, count)
        dfactors.fill(0)
        for i in range(r):
            g, dg = top[r + i * w :], dtop[r + i * w :]
            for k in range(w):
                for case in range(BLOCK):
                    dg[k, case] = dtop[i, case] * factors[k, case]
                for case in range(BLOCK):
                    dfactors[k, case] += dtop[i, case] * g[k, case]
        _pull_back(weights, wiring, count, activations, work.dunits)
        _add_block_gradients(sizes, count, activations[0], sums, work)
        _scatter_add(dstate, work.dunits, wiring.inputs, first, count)
        _scatter_add(dstate, dfactors, wiring.factors, first, count)


@kernel
def bare_adjoint(
    state: Array,
    weights: Array,
    wiring: Wiring,
    dout: Array,
    dstate: Array,
    sums: Sums,
    work: Workspace,
) -> None:
    """The same for `bare`, without a tape. The rows of `dout` must be `padded`."""
    sizes = wiring.sizes
    activations = work.scratch[0]
    dtop = work.dunits[sizes[:-1].sum() :]
    cases = len(state) * len(wiring.inputs)
    for first in range(0, cases, BLOCK):
        count = min(BLOCK, cases - first)
        _run_layers(state, weights, wiring, first, count, len(sizes) - 2, activations)
        transpose(dtop, dout[first:], count, sizes[-1])
        _pull_back(weights, wiring, count, activations, work.dunits)
        _add_block_gradients(sizes, count, activations[0], sums, work)
        _scatter_add(dstate, work.dunits, wiring.inputs, first, count)
