"""The true ENSO model's ensemble forecast and ensemble filter."""

import numpy as np

from cgkn.progress import progress_bar
from cgkn.replication.paper.truth.ensemble_filters import square_root_update
from cgkn.systems import enso


def regress_states(outputs: np.ndarray, states: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Fit full `states` (N, 170) to their seven `outputs` (N, 7), and apply the fit `at` others."""
    design, wanted = (np.column_stack([np.ones(len(x)), x]) for x in (outputs, at))
    regressed = wanted @ np.linalg.lstsq(design, states, rcond=None)[0]
    regressed[:, enso.DECADAL] = regressed[:, enso.DECADAL].clip(0, 1)
    return regressed


def ensemble_mean(
    starts: np.ndarray,
    states: np.ndarray,
    count: int,
    members: int,
    seed: int,
    progress: bool,
    regime: enso.Regime = enso.PAPERS,
) -> np.ndarray:
    """Mean paths (years, 1 + count, 7), each from a state at the end of a year's first day."""
    rng = np.random.default_rng(seed)
    paths = np.empty((len(starts), 1 + count, len(enso.NAMES)))
    paths[:, 0] = starts
    with progress_bar("ensemble forecast", len(starts), progress, unit="year") as bar:
        for path, state in zip(paths, states, strict=True):
            ensemble = np.repeat(state[:, None], members, 1)
            path[1:] = enso.advance(ensemble, 1, count, rng, regime=regime)[..., 0] @ enso.OUTPUTS
            bar.update()
    return paths


def ensemble_filter(
    observations: np.ndarray,
    read_out: np.ndarray,
    climatology: np.ndarray,
    noise: np.ndarray,
    seed: int,
    progress: bool,
    regime: enso.Regime = enso.PAPERS,
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and spread of the hidden outputs, each (T, ·), from daily observations (T, m).

    The outputs are states @ `read_out`, the observed ones first. A day of NaN is not observed.
    The members start at the `climatology` states (members, 170). Each day, a square-root update
    corrects the state together with the day's means. Even if the data are exact, some `noise`
    (m,) keeps a finite ensemble from collapsing.
    """
    rng = np.random.default_rng(seed)
    outputs = read_out.shape[1]
    ensemble = np.empty((outputs + enso.STATE_SIZE, len(climatology)))
    means, state = ensemble[:outputs], ensemble[outputs:]
    state[:] = climatology.T
    hidden = np.empty((enso.DAYS_PER_YEAR, outputs - len(noise), len(climatology)))
    mean, spread = np.full((2, len(observations), hidden.shape[1]), np.nan)
    with progress_bar("ensemble filter", len(observations), progress, unit="day") as bar:
        for first in range(0, len(observations), enso.DAYS_PER_YEAR):
            year = slice(first, first + enso.DAYS_PER_YEAR)
            for day, observation in enumerate(observations[year]):
                means[:] = read_out.T @ enso.advance(state, day, 1, rng, True, regime)[0]
                if not np.isfinite(means.sum()):
                    return mean, spread
                if not np.isnan(observation[0]):
                    square_root_update(ensemble, observation, noise)
                hidden[day] = means[len(noise) :]
            mean[year] = hidden[: day + 1].mean(-1)
            spread[year] = hidden[: day + 1].std(-1, ddof=1)
            bar.update(day + 1)
    return mean, spread
