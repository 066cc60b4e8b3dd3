"""A network that is affine in part of the state: its value, adjoint and Jacobian.

At every site of every row of `state` (batch, d), the network reads state[inputs[site]] and
gives f (r,) followed by g (r, w). Then out[outputs[site]] = f + g @ state[factors[site]].
`weights` holds each layer's matrix and then its bias; `sizes` the widths, input first.
Cases are taken a block at a time, with the case as the fast axis, so activations stay in cache.
"""

from typing import NamedTuple

import numpy as np

from cgkn.kernels.jit import kernel
from cgkn.kernels.matrices import Array, multiply, padded, transpose

BLOCK = 48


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
    """Blocks of cases: every layer's values, the factors, the results, and their gradients."""

    units: Array
    dunits: Array
    slopes: Array
    factors: Array
    dfactors: Array
    results: Array
    units_t: Array
    dmatrices: Array

    @classmethod
    def sized_for(cls, sizes: tuple[int, ...], r: int, w: int, dtype: np.dtype) -> "Workspace":
        units, widest = sum(sizes) + 4, max(sizes[:-1])
        shapes = [(rows, BLOCK) for rows in (units, units, units, w + 1, w + 1, r)]
        return cls(*(padded(shape, dtype) for shape in (*shapes, (BLOCK, widest), (units, widest))))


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
def _silu(values: Array, slopes: Array, shift: float) -> None:
    """x σ(x) and its derivative, at x = values + shift.

    A library's exp does not vectorise, so e⁻ˣ is a Taylor polynomial at −x/32, squared five times.
    """
    number = values.dtype.type
    one, limit = number(1), number(20)
    for case in range(BLOCK):
        x = values[case] + shift
        t = (limit if x > limit else -limit if x < -limit else x) * number(-1 / 32)
        tail = number(1 / 24) + t * (number(1 / 120) + t * number(1 / 720))
        decay = one + t * (one + t * (number(1 / 2) + t * (number(1 / 6) + t * tail)))
        for _ in range(5):
            decay *= decay
        gate = one / (one + decay)
        values[case] = x * gate
        slopes[case] = gate + x * gate * (one - gate)


@kernel
def _run_layers(
    state: Array, weights: Array, wiring: Wiring, first: int, count: int, work: Workspace
) -> None:
    sizes = wiring.sizes
    units = work.units
    zero = weights.dtype.type(0)
    _gather(units, state, wiring.inputs, first, count)
    _gather(work.factors, state, wiring.factors, first, count)
    for i in range(sizes[0]):
        low, high = wiring.bounds[0, i], wiring.bounds[1, i]
        for case in range(BLOCK):
            value = units[i, case]
            units[i, case] = low if value < low else high if value > high else value

    unit = weight = 0
    for layer in range(len(sizes) - 1):
        fan_in, fan_out = sizes[layer], sizes[layer + 1]
        bias = weight + fan_in * fan_out
        hidden = layer < len(sizes) - 2
        out = units[unit + fan_in :]
        slopes = work.slopes[unit + fan_in :]
        matrix = weights[weight:bias].reshape(fan_out, fan_in)
        multiply(out, None, 1.0, matrix, units[unit:], count, 0)
        floor = zero if hidden else weights.dtype.type(-np.inf)
        for i in range(fan_out):
            shift = weights[bias + i]
            if hidden and wiring.smooth:
                _silu(out[i], slopes[i], shift)
            else:
                for case in range(BLOCK):
                    value = out[i, case] + shift
                    out[i, case] = floor if value < floor else value
        unit, weight = unit + fan_in, bias + fan_out


@kernel
def forward(state: Array, weights: Array, wiring: Wiring, out: Array, work: Workspace) -> None:
    """Add the network's terms to `out`."""
    r, w = wiring.outputs.shape[1], wiring.factors.shape[1]
    top = work.units[wiring.sizes[:-1].sum() :]
    results, factors = work.results, work.factors
    cases = len(state) * len(wiring.inputs)
    for first in range(0, cases, BLOCK):
        count = min(BLOCK, cases - first)
        _run_layers(state, weights, wiring, first, count, work)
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
    top = work.units[wiring.sizes[:-1].sum() :]
    cases = len(state) * len(wiring.inputs)
    for first in range(0, cases, BLOCK):
        count = min(BLOCK, cases - first)
        _run_layers(state, weights, wiring, first, count, work)
        transpose(out[first:], top, wiring.sizes[-1], count)


@kernel
def _pull_back(weights: Array, wiring: Wiring, count: int, work: Workspace) -> None:
    """Take `dunits` from the last layer to the inputs."""
    sizes, zero = wiring.sizes, weights.dtype.type(0)
    unit, weight = sizes[:-1].sum(), len(weights)
    for layer in range(len(sizes) - 2, -1, -1):
        fan_in, fan_out = sizes[layer], sizes[layer + 1]
        weight -= (fan_in + 1) * fan_out
        dout = work.dunits[unit:]
        unit -= fan_in
        values, dvalues, slopes = work.units[unit:], work.dunits[unit:], work.slopes[unit:]
        matrix = weights[weight : weight + fan_in * fan_out].reshape(fan_out, fan_in)
        multiply(dvalues, None, 1.0, matrix.T, dout, count, 0)
        for i in range(fan_in):
            if layer == 0:
                low, high = wiring.bounds[0, i], wiring.bounds[1, i]
                for case in range(BLOCK):
                    inside = (values[i, case] > low) & (values[i, case] < high)
                    dvalues[i, case] = dvalues[i, case] if inside else zero
            elif wiring.smooth:
                for case in range(BLOCK):
                    dvalues[i, case] *= slopes[i, case]
            else:
                for case in range(BLOCK):
                    dvalues[i, case] = dvalues[i, case] if values[i, case] > zero else zero


@kernel
def _add_weight_gradients(sizes: Array, count: int, dweights: Array, work: Workspace) -> None:
    """After `_pull_back`, add this block's terms to `dmatrices` and to the biases."""
    unit, weight, zero = 0, 0, dweights.dtype.type(0)
    for layer in range(len(sizes) - 1):
        fan_in, fan_out = sizes[layer], sizes[layer + 1]
        transpose(work.units_t, work.units[unit:], fan_in, count)
        unit, bias = unit + fan_in, weight + fan_in * fan_out
        dout = work.dunits[unit : unit + fan_out]
        dmatrix = work.dmatrices[unit:]
        multiply(dmatrix, dmatrix, 1.0, dout[:, :count], work.units_t, fan_in, 0)
        for i in range(fan_out):
            total = zero
            for case in range(BLOCK):
                total += dout[i, case] if case < count else zero
            dweights[bias + i] += total
        weight = bias + fan_out


@kernel
def jacobian(
    state: Array, weights: Array, wiring: Wiring, values: Array, out: Array, work: Workspace
) -> None:
    """For a network without factors, add f to `values`, and fill `out` with ∂f/∂inputs.

    `out` is (batch x sites, r, inputs).
    """
    cases, r, inputs = out.shape
    dtop = work.dunits[wiring.sizes[:-1].sum() :]
    for first in range(0, cases, BLOCK):
        count = min(BLOCK, cases - first)
        _run_layers(state, weights, wiring, first, count, work)
        _scatter_add(values, work.units[wiring.sizes[:-1].sum() :], wiring.outputs, first, count)
        dtop[:r].fill(0)
        for i in range(r):
            dtop[i].fill(1)
            _pull_back(weights, wiring, count, work)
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
    dweights: Array,
    work: Workspace,
) -> None:
    """Add the gradients for `dout` to `dstate` and `dweights`. Activations are recomputed."""
    sizes, r, w = wiring.sizes, wiring.outputs.shape[1], wiring.factors.shape[1]
    top = work.units[sizes[:-1].sum() :]
    dtop = work.dunits[sizes[:-1].sum() :]
    factors, dfactors = work.factors, work.dfactors
    work.dmatrices.fill(0)
    cases = len(state) * len(wiring.inputs)
    for first in range(0, cases, BLOCK):
        count = min(BLOCK, cases - first)
        _run_layers(state, weights, wiring, first, count, work)
        _gather(dtop, dout, wiring.outputs, first, count)
        dfactors.fill(0)
        for i in range(r):
            g, dg = top[r + i * w :], dtop[r + i * w :]
            for k in range(w):
                for case in range(BLOCK):
                    dg[k, case] = dtop[i, case] * factors[k, case]
                for case in range(BLOCK):
                    dfactors[k, case] += dtop[i, case] * g[k, case]
        _pull_back(weights, wiring, count, work)
        _add_weight_gradients(sizes, count, dweights, work)
        _scatter_add(dstate, work.dunits, wiring.inputs, first, count)
        _scatter_add(dstate, dfactors, wiring.factors, first, count)

    unit = weight = 0
    for layer in range(len(sizes) - 1):
        fan_in, fan_out = sizes[layer], sizes[layer + 1]
        unit += fan_in
        for i in range(fan_out):
            row = dweights[weight + i * fan_in :]
            dmatrix = work.dmatrices[unit + i]
            for k in range(fan_in):
                row[k] += dmatrix[k]
        weight += (fan_in + 1) * fan_out
