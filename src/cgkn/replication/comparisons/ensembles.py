"""Square-root ensemble filters for the simulated cases: of the true model, and of a learned one.

Both are told which cells the sensors measure, and with what noise.
"""

from collections.abc import Callable

import numpy as np
import torch
import xarray as xr

from cgkn.replication.comparisons.interface import Band, Case, Method
from cgkn.replication.paper.truth import enso_ensembles
from cgkn.replication.paper.truth.ensemble_filters import square_root_update
from cgkn.systems import enso, kuramoto
from cgkn.systems.datasets import FIELD_EVERY_DAYS
from cgkn.systems.toys import lorenz63_step
from cgkn.training.descent.single_steps import fit_single_steps
from cgkn.training.linear.modes import fit_basis

INFLATION = 1.02
# Exact observations are given this error, as a share of their spread, or the ensemble collapses.
LEAST_NOISE = 0.01
MOST_MODES, ROTATIONS = 32, 64
Map = Callable[[np.ndarray], np.ndarray]


def _rotations(members: int, rng: np.random.Generator) -> np.ndarray:
    """Some random rotations of the members' anomalies, which keep any one from being an outlier."""
    across = np.linalg.qr(np.column_stack([np.ones(members), np.eye(members)[:, 1:]]))[0][:, 1:]
    turns = np.linalg.qr(rng.standard_normal((ROTATIONS, members - 1, members - 1)))[0]
    return across @ turns @ across.T


def _square_root_filter(
    advance: Map,
    measure: Map,
    states: np.ndarray,
    observations: np.ndarray,
    errors: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """From first `states` (variables, members), the ensemble after each row: (T, ·, members)."""
    rotations = INFLATION * _rotations(states.shape[1], rng)
    ensembles = np.empty((len(observations), *states.shape))
    for row, observation in enumerate(observations):
        both = np.vstack([measure(states), states])
        square_root_update(both, observation, errors)
        ensembles[row] = states = both[len(observation) :]
        anomalies = states @ rotations[rng.integers(ROTATIONS)]
        states = advance(states.mean(1, keepdims=True) + anomalies)
    return ensembles


def _climate(states: np.ndarray, members: int) -> np.ndarray:
    """States from all over the training run, as a first ensemble (variables, members)."""
    return states[np.linspace(0, len(states) - 1, members).astype(int)].T


def _errors(case: Case) -> np.ndarray:
    return np.maximum(
        case.train.attrs.get("noise", 0), LEAST_NOISE * case.known[:, : case.m].std(0)
    )


class TrueEnsemble(Method):
    """It has the true equations. On ENSO it runs only for the first `enso_years`."""

    def __init__(self, case: Case, seed: int, members: int, enso_years: int) -> None:
        self.case = case
        self.seed = seed
        self.members = members
        self.days = enso_years * enso.DAYS_PER_YEAR

    def assimilate(self, observations: xr.Dataset) -> Band:
        case, signals = self.case, self.case.signals(observations)
        if case.name == "enso_field":
            return self._enso_field(signals)
        rng = np.random.default_rng(self.seed)
        seen = np.atleast_1d(case.train.attrs["cells"])

        def advance(states: np.ndarray) -> np.ndarray:
            if case.name == "lorenz63_dapper":
                return lorenz63_step(states)
            return kuramoto.advance(states.T).T

        first = _climate(case.known[:, case.m :], self.members)
        ensembles = _square_root_filter(
            advance, lambda u: u[seen], first, signals, _errors(case), rng
        )
        return Band(ensembles.mean(-1), ensembles.std(-1, ddof=1))

    def _enso_field(self, signals: np.ndarray) -> Band:
        assert self.case.source is not None
        daily = np.full((len(signals) * FIELD_EVERY_DAYS, signals.shape[1]), np.nan)
        daily[::FIELD_EVERY_DAYS] = signals
        read_out = np.hstack([enso.OUTPUTS[:, :4], enso.fields(np.eye(enso.STATE_SIZE))[1]])
        first = _climate(self.case.source["state"].values, self.members).T
        mean, spread = enso_ensembles.ensemble_filter(
            daily[: self.days], read_out, first, _errors(self.case), self.seed, True
        )
        return Band(mean[::FIELD_EVERY_DAYS], spread[::FIELD_EVERY_DAYS])


class LearnedEnsemble(Method):
    """Its model is a network trained on single steps of the state's modes.

    Where the sensors measure no cell of the hidden variables, their series join the state.
    """

    rehearsal = {"steps": 2}

    def __init__(self, case: Case, seed: int, members: int, steps: int) -> None:
        self.case = case
        self.seed = seed
        cells = case.known.shape[1] - case.m
        if "cells" in case.train.attrs:
            states, sizes = case.known[:, case.m :], [cells]
            seen = np.atleast_1d(case.train.attrs["cells"])
        else:
            states, sizes = case.known, [1] * case.m + [cells]
            seen = np.arange(case.m)
        basis = fit_basis([states], sizes, MOST_MODES)
        modes = basis.modes(states)
        self.sensors, self.field = basis.at(seen), basis.at(slice(-cells, None))
        self.left_out = (states - basis.mean(modes)).var(0)
        self.errors = np.sqrt(_errors(case) ** 2 + self.left_out[seen])
        self.first = _climate(modes, members)
        self.network, noise = fit_single_steps(modes, steps, seed)
        self.noise_root = np.linalg.cholesky(noise)

    @torch.no_grad()
    def assimilate(self, observations: xr.Dataset) -> Band:
        rng, change = np.random.default_rng(self.seed), self.network.drift()

        def advance(states: np.ndarray) -> np.ndarray:
            moves = change(torch.tensor(states.T, dtype=torch.float32)).numpy().T
            return states + moves + self.noise_root @ rng.standard_normal(states.shape)

        def measure(states: np.ndarray) -> np.ndarray:
            return self.sensors.mean(states.T).T

        signals = self.case.signals(observations)
        ensembles = _square_root_filter(advance, measure, self.first, signals, self.errors, rng)
        spread = np.array([self.field.mean(one.T).var(0, ddof=1) for one in ensembles])
        variance = spread + self.left_out[-spread.shape[1] :]
        return Band(self.field.mean(ensembles.mean(-1)), np.sqrt(variance))
