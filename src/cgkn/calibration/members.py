"""The filter's draws say how errors go together, and the calibrated band how large they are."""

from dataclasses import replace

import numpy as np

from cgkn.calibration.outputs import Outputs


def calibrated_members(
    outputs: Outputs, draws: np.ndarray, mean: np.ndarray, std: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Give one row's members (members, columns), from `draws` of the model's variables.

    They have the estimate's `mean` and `std`, before any bounds. What modes leave out of a cell is
    drawn as white noise.
    """
    values = replace(outputs, bounds=None).of_values(draws)
    if (basis := outputs.basis) is not None and basis.floor.any():
        white = rng.standard_normal((len(draws), len(basis.floor)))
        values[:, len(outputs.direct) :] += np.sqrt(basis.floor) * basis.scale * white
    anomalies = values - values.mean(0)
    spread = np.sqrt((anomalies**2).mean(0))
    members = mean + std * anomalies / np.where(spread > 0, spread, 1)
    if outputs.bounds is None:
        return np.asarray(members)
    # What was measured stays as it came, even beyond a bound.
    return np.where(std > 0, members.clip(*outputs.bounds[:, outputs.columns]), members)
