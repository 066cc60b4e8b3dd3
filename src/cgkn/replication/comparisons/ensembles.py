"""Square-root ensemble filters for the simulated cases: of the true model, and of a learned one.

Both are told which cells the sensors measure, and with what noise.
"""

import math
from collections.abc import Callable
from itertools import pairwise, starmap
from typing import Any

import numpy as np
import torch
import xarray as xr

from cgkn.api.fitting import fit
from cgkn.filters.assimilation import assimilate
from cgkn.models.base import affordable_rows
from cgkn.models.local import LocalModel
from cgkn.models.modal import ModalModel
from cgkn.observations.table import Observations
from cgkn.replication.comparisons.grids import GRID_SYSTEMS, TrueLocalModel
from cgkn.replication.comparisons.interface import Band, Case, Method, Row
from cgkn.replication.evaluation.datasets import as_read
from cgkn.replication.paper.truth import enso_ensembles
from cgkn.replication.paper.truth.ensemble_filters import square_root_update
from cgkn.systems import enso, kuramoto
from cgkn.systems.datasets import FIELD_EVERY_DAYS
from cgkn.systems.toys import lorenz63_step
from cgkn.training.descent.patches import set_climatology
from cgkn.training.folds import folds_at
from cgkn.training.localisation import Trial, tune_filter
from cgkn.training.methods.local import LOCAL, TUNED

INFLATION = 1.02
# Exact observations are given this error, as a share of their spread, or the ensemble collapses.
LEAST_NOISE = 0.01
ROTATIONS = 64
Map = Callable[[np.ndarray], np.ndarray]


def _rotations(members: int, rng: np.random.Generator) -> np.ndarray:
    """Some random rotations of the members' anomalies, which keep any one from being an outlier."""
    across = np.linalg.qr(np.column_stack([np.ones(members), np.eye(members)[:, 1:]]))[0][:, 1:]
    turns = np.linalg.qr(rng.standard_normal((ROTATIONS, members - 1, members - 1)))[0]
    return across @ turns @ across.T


def _square_root_filter(
    advance: Map,
    measure: Callable[[np.ndarray, np.ndarray], np.ndarray],
    states: np.ndarray,
    observations: Observations,
    rng: np.random.Generator,
) -> np.ndarray:
    """Give the ensemble after each row, (T, ·, members), from first `states` (·, members)."""
    rotations = INFLATION * _rotations(states.shape[1], rng)
    ensembles, cells = np.empty((observations.length, *states.shape)), observations.sensors
    for row, own in enumerate(starmap(slice, pairwise(observations.starts()))):
        both = np.vstack([measure(states, cells[own]), states])
        if own.stop > own.start:
            square_root_update(both, observations.values[own], observations.errors[own])
        ensembles[row] = states = both[own.stop - own.start :]
        anomalies = states @ rotations[rng.integers(ROTATIONS)]
        states = advance(states.mean(1, keepdims=True) + anomalies)
    return ensembles


def _climatology(states: np.ndarray, members: int) -> np.ndarray:
    """States from all over the training run, as a first ensemble (variables, members)."""
    return states[np.linspace(0, len(states) - 1, members).astype(int)].T


def _errors(case: Case) -> np.ndarray:
    return np.maximum(
        case.train.attrs.get("noise", 0), LEAST_NOISE * case.known[:, : case.m].std(0)
    )


def _observations(case: Case, data: xr.Dataset) -> Observations:
    """Fixed sensors may measure some `cells`. Any other signal is of its own column."""
    seen = np.atleast_1d(case.train.attrs.get("cells", np.flatnonzero(case.used)))
    signals = case.signals(data)
    errors = np.broadcast_to(_errors(case) if case.observed else case.error, signals.shape)
    found = Observations.of_series(signals, signals.shape[1], errors)
    return found._replace(operators=found.operators._replace(columns=seen[found.operators.columns]))


def true_local_model(case: Case, seed: int) -> LocalModel:
    """Its filter is tuned on a run of its own, which is read as the case's training part is."""
    system = GRID_SYSTEMS[case.name]
    rows = min(len(case.known), affordable_rows(math.prod(system.shape[1:])))
    run = system.simulate(2 * rows, 1 + seed)
    record = Case(case.name, run.assign_attrs(case.train.attrs)).record
    problem = LOCAL.pose([record], {"periodic": case.periodic, "validation": 0.5})
    model = problem.untrained(TrueLocalModel, seed)
    model.system = system
    set_climatology(model, problem.runs)
    fold = folds_at(problem, model, range(rows, 2 * rows))[0]
    pattern = _observations(case, case.observations(case.train.isel(time=slice(len(fold.whole)))))
    exact = pattern._replace(values=fold.whole[pattern.steps, pattern.sensors])
    trial = Trial(exact.with_noise(pattern.errors, seed), fold.lead_in, fold.whole)
    tune_filter(model, trial, TUNED)
    return model


class TrueEnsemble(Method):
    """It has the true equations. On ENSO it runs only for the first `enso_years`.

    On a grid it is the filter of a local model, with as many members as that has.
    """

    def __init__(self, case: Case, seed: int, members: int, enso_years: int) -> None:
        self.case = case
        self.seed = seed
        self.members = members
        self.days = enso_years * enso.DAYS_PER_YEAR
        self.local = true_local_model(case, seed) if case.name in GRID_SYSTEMS else None

    def assimilate(self, observations: xr.Dataset) -> Band:
        case = self.case
        if self.local is not None:
            found = assimilate(self.local, _observations(case, observations))
            return Band(found.mean[:, case.used], found.std[:, case.used])
        if case.name == "enso_field":
            return self._enso_field(case.signals(observations))
        rng = np.random.default_rng(self.seed)
        table = _observations(case, observations)

        def advance(states: np.ndarray) -> np.ndarray:
            if case.name == "lorenz63_dapper":
                return lorenz63_step(states)
            return kuramoto.advance(states.T).T

        first = _climatology(case.known[:, case.m :], self.members)
        ensembles = _square_root_filter(advance, lambda u, seen: u[seen], first, table, rng)
        return Band(ensembles.mean(-1), ensembles.std(-1, ddof=1))

    def _enso_field(self, signals: np.ndarray) -> Band:
        assert self.case.source is not None
        daily = np.full((len(signals) * FIELD_EVERY_DAYS, signals.shape[1]), np.nan)
        daily[::FIELD_EVERY_DAYS] = signals
        read_out = np.hstack([enso.OUTPUTS[:, :4], enso.fields(np.eye(enso.STATE_SIZE))[1]])
        first = _climatology(self.case.source["state"].values, self.members).T
        mean, spread = enso_ensembles.ensemble_filter(
            daily[: self.days], read_out, first, _errors(self.case), self.seed, True
        )
        return Band(mean[::FIELD_EVERY_DAYS], spread[::FIELD_EVERY_DAYS])


@torch.no_grad()
def learned_enkf(
    model: ModalModel, observations: Observations, members: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The modes' means and covariances. The members start as draws from the climatology."""
    rng, change = np.random.default_rng(seed), model.change()
    root = np.linalg.cholesky(model.noise_covariances()[1])
    basis = model.spec.basis
    assert basis is not None
    errors = np.sqrt(observations.errors**2 + (basis.floor * basis.scale**2)[observations.sensors])
    loadings = (basis.patterns * basis.scale / basis.weight).T

    def advance(states: np.ndarray) -> np.ndarray:
        moves = change(torch.tensor(states.T, dtype=torch.float32)).numpy().T
        return states + moves + root @ rng.standard_normal(states.shape)

    def measure(states: np.ndarray, seen: np.ndarray) -> np.ndarray:
        return basis.centre[seen, None] + loadings[seen] @ states

    first = np.linalg.cholesky(model.state_covariance.numpy()) @ rng.standard_normal(
        (len(root), members)
    )
    ensembles = _square_root_filter(
        advance, measure, first, observations._replace(errors=errors), rng
    )
    means = ensembles.mean(-1)
    anomalies = ensembles - means[..., None]
    return means, anomalies @ anomalies.swapaxes(1, 2) / (members - 1)


class LearnedEnsemble(Method):
    """Its model is the one that the method closed_loop learns from single steps of the modes.

    Where the sensors measure no cell of the hidden variables, their series join the state.
    """

    first_run = {"steps": 2}

    def __init__(self, case: Case, seed: int, members: int, **settings: Any) -> None:
        self.case = case
        self.seed = seed
        on_cells = "cells" in case.train.attrs or not case.observed
        state = case.hidden if on_cells else case.observed + case.hidden
        keywords: Row = {"fields": case.fields, "method": "closed_loop", "device": "cpu"} | settings
        fitted = fit(as_read(case.train), hidden=state, seed=seed, **keywords)._fitted
        assert isinstance(fitted.model, ModalModel)
        assert fitted.model.spec.basis is not None
        self.model = fitted.model
        self.members = members
        self.field = fitted.model.spec.basis.at(slice(-(case.known.shape[1] - case.m), None))

    def assimilate(self, observations: xr.Dataset) -> Band:
        table = _observations(self.case, observations)
        means, covariances = learned_enkf(self.model, table, self.members, self.seed)
        return Band(self.field.mean(means), np.sqrt(self.field.variance(covariances)))
