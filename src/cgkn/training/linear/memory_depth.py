"""Cross-validation says how far back a model should remember its observations."""

import math

import numpy as np

from cgkn.blocks import Runs
from cgkn.models.base import Spec
from cgkn.models.parts.memory import Memory, carried_forward
from cgkn.training.linear.ridge import errors_by_depth
from cgkn.training.runs import joined

MOST_LEVELS, MOST_REMEMBERED, LONGEST_DELAY = 8, 72, 64
# The memory is the shallowest whose regression errs by no more than this factor over the best.
WORTH_REMEMBERING = 1.01


def default_memory(runs: Runs, spec: Spec, pooled: bool) -> tuple[int, ...]:
    """A plain lag, and then delays that grow evenly, as far back as a regression gains by them.

    Deeper levels would only add noise that the networks cannot see, and so cannot cancel.
    """
    run_rows = int(np.median([len(run) for run in runs]))
    longest = max(1, min(LONGEST_DELAY, run_rows // 16))
    affordable = max(1, MOST_REMEMBERED // (len(spec.observed) + len(spec.inputs)))
    levels = min(MOST_LEVELS, affordable, 2 + int(math.log2(longest)))
    spans = (1, *np.geomspace(1, min(longest, 3 ** (levels - 1)), levels - 1).round().astype(int))

    memory = Memory(spec.given, len(spec.observed) + len(spec.inputs), spans)
    values = joined(runs)
    centre = np.nanmean(values, 0)
    scale = np.nanstd(values, 0).clip(min=1e-300)
    if pooled:
        scale[spec.given :] = 1
    scale[memory.remembered : spec.given] = 1
    designs, targets = [], []
    for run in runs:
        given, hidden = np.split((run - centre) / scale, [spec.given], 1)
        held = carried_forward(given)
        designs.append(memory.along(memory.at_rest(held[0]), held[1:]))
        targets.append(hidden)
    errors = errors_by_depth(np.vstack(designs), np.vstack(targets), memory.levels)
    return spans[
        : max(
            spec.constants.network.levels_seen,
            int(np.argmax(errors <= WORTH_REMEMBERING * errors.min())),
        )
    ]
