"""The derivatives of `network`: its gradients by the state and the weights, and its Jacobian."""

from typing import NamedTuple

import numpy as np

from cgkn._kernels.jit import kernel
from cgkn._kernels.matrices import Array, multiply, padded, transpose
from cgkn._kernels.network import BLOCK, Wiring, Workspace, gather, run_layers, scatter_add


class Sums(NamedTuple):
    """The weights' gradients while they are being added up, with a row for each unit."""

    matrices: Array
    biases: Array

    @classmethod
    def zeros(cls, work: Workspace) -> "Sums":
        units, dtype = len(work.dunits), work.dunits.dtype
        return cls(padded((units, work.units_t.shape[1]), dtype), np.zeros(units, dtype))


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
        for i in range(fan_out):
            total = dout.dtype.type(0)
            for case in range(BLOCK):
                total += dout[i, case]
            sums.biases[unit + i] += total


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
            dweights[bias + i] = sums.biases[unit + i]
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
        run_layers(state, weights, wiring, first, count, len(wiring.sizes) - 1, activations)
        scatter_add(values, top, wiring.outputs, first, count)
        dtop[:r].fill(0)
        for i in range(r):
            dtop[i].fill(1)
            _pull_back(weights, wiring, count, activations, work.dunits)
            dtop[i].fill(0)
            for case in range(count):
                jacobians = out[first + case, i]
                for k in range(inputs):
                    jacobians[k] = work.dunits[k, case]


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
            run_layers(state, weights, wiring, first, count, layers, activations)
        top = activations[0][sizes[:-1].sum() :]
        gather(factors, state, wiring.factors, first, count)
        gather(dtop, dout, wiring.outputs, first, count)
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
        scatter_add(dstate, work.dunits, wiring.inputs, first, count)
        scatter_add(dstate, dfactors, wiring.factors, first, count)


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
    """This is the adjoint of `bare`, without a tape. The rows of `dout` must be `padded`."""
    sizes = wiring.sizes
    activations = work.scratch[0]
    dtop = work.dunits[sizes[:-1].sum() :]
    cases = len(state) * len(wiring.inputs)
    for first in range(0, cases, BLOCK):
        count = min(BLOCK, cases - first)
        run_layers(state, weights, wiring, first, count, len(sizes) - 2, activations)
        transpose(dtop, dout[first:], count, sizes[-1])
        _pull_back(weights, wiring, count, activations, work.dunits)
        _add_block_gradients(sizes, count, activations[0], sums, work)
        scatter_add(dstate, work.dunits, wiring.inputs, first, count)
