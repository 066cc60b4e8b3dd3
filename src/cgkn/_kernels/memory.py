"""The recursion that fills the memory of the observations."""

from cgkn._kernels.jit import kernel
from cgkn._kernels.matrices import Array


@kernel
def remember(x: Array, sources: Array, rates: Array) -> None:
    """From row 0 of x, fill its last columns: each moves at its rate towards its source column."""
    first = x.shape[1] - len(rates)
    for t in range(1, len(x)):
        for j in range(len(rates)):
            before = x[t - 1, first + j]
            x[t, first + j] = before + rates[j] * (x[t - 1, sources[j]] - before)
