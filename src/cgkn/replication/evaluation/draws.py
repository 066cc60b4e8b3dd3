"""The bootstrap draws of scores, over blocks of the test set and over training seeds."""

import os
import zlib
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr

# In an evaluation's NetCDF file, the draws of a metric are named by this and the metric.
DRAWS = "draws_of_"
Key = tuple[str, str, str]


def over_seeds(seeds: Sequence[np.ndarray], key: Key) -> np.ndarray:
    """The draws of a mean over seeds, from each seed's draws over the test blocks.

    Each draw takes the seeds anew, with replacement. Two models' seeds have nothing to do with
    each other, so the choice depends on the `key`, and the test blocks alone stay paired.
    """
    draws, count = np.array(seeds), len(seeds)
    mean = draws.mean(0)
    if count == 1:
        return mean
    rng = np.random.default_rng(zlib.crc32("/".join(key).encode()))
    resampled = np.take_along_axis(draws, rng.integers(count, size=draws.shape), 0).mean(0)
    # Resampling n values gives only (n − 1) / n of their mean's variance.
    return mean + (resampled - mean) * np.sqrt(count / (count - 1))


def read_draws(paths: Iterable[str | os.PathLike[str]]) -> dict[Key, np.ndarray]:
    """The draws in evaluations' NetCDF files, by experiment, model and metric."""
    found = defaultdict(list)
    for path in paths:
        with xr.open_dataset(path, decode_times=False) as run:
            for name in map(str, run.data_vars):
                if name.startswith(DRAWS):
                    key = run.attrs["experiment"], run.attrs["model"], name.removeprefix(DRAWS)
                    found[key].append(run[name].values)
    return {key: over_seeds(seeds, key) for key, seeds in found.items()}
