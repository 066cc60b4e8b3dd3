"""How a variable changes from step to step says how well it can be interpolated between them.

Its mean square change over a time τ is taken to be  size × variance × τ ^ power.  The power is 0
for white noise, 1 for a random walk, and nearly 2 for a smooth path.
"""

import numpy as np

from cgkn.blocks import varying_sample
from cgkn.io.record import Record

MOST_CELLS = 200


def _mean_square(changes: np.ndarray) -> float:
    present = changes[~np.isnan(changes)]
    return float(np.mean(present**2)) if len(present) else np.nan


def measure_increments(record: Record) -> dict[str, list[float]]:
    """Give each hidden variable's size and power, if it has values at consecutive steps."""
    schema, found = record.schema, {}
    for name, span in schema.spans(schema.hidden, schema.given):
        cells = varying_sample([record.values[:, span]], MOST_CELLS)[0].astype(float)
        cells /= np.nanstd(cells, 0)
        one, two = (_mean_square(cells[lag:] - cells[:-lag]) for lag in (1, 2))
        if one > 0:
            found[name] = [one, float(np.clip(np.log2(two / one), 0, 2)) if two > 0 else 1.0]
    return found
