"""Ensemble filters that have the true equations of the simulated cases."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from cgkn.replication.truth import enso_ensembles
from cgkn.replication.truth.ensemble_filters import square_root_update
from cgkn.systems import enso, kuramoto
from cgkn.systems.datasets import FIELD_EVERY_DAYS
from cgkn.systems.toys import lorenz63_step

INFLATION = 1.02
# Exact observations are given this error, as a share of their spread, or the ensemble collapses.
LEAST_NOISE = 0.01
Band = tuple[np.ndarray, np.ndarray]


def _mixing(members: int, rng: np.random.Generator) -> np.ndarray:
    """A random rotation of the members that keeps their mean, so that none becomes an outlier."""
    across = np.linalg.qr(np.column_stack([np.ones(members), np.eye(members)[:, 1:]]))[0][:, 1:]
    return across @ np.linalg.qr(rng.standard_normal((members - 1,) * 2))[0] @ across.T


def _square_root_filter(
    advance: Callable[[np.ndarray], np.ndarray],
    states: np.ndarray,
    observations: np.ndarray,
    seen: np.ndarray,
    noise: float,
) -> Band:
    """From `states` (variables, members), with the variables numbered `seen` observed."""
    rng, m = np.random.default_rng(0), len(seen)
    errors = np.maximum(noise, LEAST_NOISE * observations.std(0))
    mean, spread = np.empty((2, len(observations), len(states)))
    for row, observation in enumerate(observations):
        ensemble = np.vstack([states[seen], states])
        square_root_update(ensemble, observation, errors)
        mean[row] = ensemble[m:].mean(1)
        spread[row] = ensemble[m:].std(1, ddof=1)
        centre = mean[row, :, None]
        states = advance(
            centre + INFLATION * (ensemble[m:] - centre) @ _mixing(states.shape[1], rng)
        )
    return mean, spread


def _enso_field(observations: np.ndarray, climate: np.ndarray, years: int) -> Band:
    daily = np.full((len(observations) * FIELD_EVERY_DAYS, observations.shape[1]), np.nan)
    daily[::FIELD_EVERY_DAYS] = observations
    read_out = np.hstack([enso.OUTPUTS[:, :4], enso.fields(np.eye(enso.STATE_SIZE))[1]])
    noise, days = LEAST_NOISE * observations.std(0), years * enso.DAYS_PER_YEAR
    mean, spread = enso_ensembles.ensemble_filter(daily[:days], read_out, climate, noise, 0, True)
    return mean[::FIELD_EVERY_DAYS], spread[::FIELD_EVERY_DAYS]


def true_filter(
    case: str,
    train: np.ndarray,
    observations: np.ndarray,
    source: xr.Dataset,
    members: int,
    enso_years: int,
) -> Band:
    """The mean and spread of the hidden variables. The members start at states from training.

    `source` has the case's `noise` or, for ENSO, its full `state`. That filter runs only on the
    first `enso_years`.
    """
    m = observations.shape[1]
    states = source["state"].values if case == "enso_field" else train[:, m:]
    climate = states[np.linspace(0, len(states) - 1, members).astype(int)]
    if case == "enso_field":
        return _enso_field(observations, climate, enso_years)
    seen = np.arange(m) * (states.shape[1] // m)
    noise = source.attrs["noise"]
    advance = lorenz63_step if case == "lorenz63_dapper" else lambda u: kuramoto.advance(u.T).T
    return _square_root_filter(advance, climate.T, observations, seen, noise)
