"""One tile of a multiscale model is a small linear model, and sees some of the observations.

Its state is [s, r, d, b]. These are all the modes, and the small scales of its own cells. Any new
place that was observed differs from the interpolation of its neighbours by d, which changes, and by
b, which lasts.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from cgkn.filters.kalman import Dynamics, Linear
from cgkn.filters.sums import Sums
from cgkn.models.multiscale import MultiscaleModel
from cgkn.observations.operators import AREA, POINT, Operators
from cgkn.observations.places import Places
from cgkn.observations.table import Observations


class Anomalies(NamedTuple):
    """The `observations` have these scaled `values` (N, cases), less their climatology.

    Each has one of the `variances`, plus any estimated one that `unknown` numbers. It may be of one
    of the new `places`.
    """

    observations: Observations
    values: np.ndarray
    variances: np.ndarray
    unknown: np.ndarray
    places: np.ndarray


class Selection:
    """It finds a tile's observations in a time that does not grow with the other tiles'.

    Remote ones tell a tile about the modes. They share small scales that it knows nothing of, so
    they are thinned, and only make up a row's number to that of the `modes`.
    """

    def __init__(self, observations: Observations, owners: np.ndarray, modes: int) -> None:
        self.steps, self.sensors = observations.steps, observations.sensors
        self.length, self.owners, self.modes = observations.length, owners, modes
        self.by_cell = self.sensors.argsort(kind="stable")
        self.firsts = self.sensors[self.by_cell].searchsorted(np.arange(len(owners) + 1))
        ranks = np.arange(len(self.steps)) - observations.starts()[self.steps]
        spacing = -(-observations.counts() // modes)
        self.thinned = np.flatnonzero(ranks % spacing[self.steps] == 0)

    def of(self, tile: int, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give their numbers row by row, and mark those of the core, which come last in each."""
        near = np.concatenate([self.by_cell[self.firsts[c] : self.firsts[c + 1]] for c in cells])
        remote = self.thinned[~np.isin(self.sensors[self.thinned], cells)]
        steps = self.steps[remote]
        room = self.modes - np.bincount(self.steps[near], minlength=self.length)
        ranks = np.arange(len(steps)) - steps.searchsorted(steps)
        chosen = np.append(remote[ranks < room[steps]], near)
        owned = self.owners[self.sensors[chosen]] == tile
        order = np.lexsort([chosen, owned, self.steps[chosen]])
        return chosen[order], owned[order]


def interpolation_variances(model: MultiscaleModel, places: Places) -> np.ndarray:
    """Give the variances (2, N) of the changing and the lasting error of interpolating to them."""
    variogram, fields = model.variogram, model.points.variables[places.nearest]
    power, weights = variogram.power[fields][:, None], places.weights
    among = model.points.distances(places.columns) ** power[..., None]
    size = 2 * (weights * places.distances**power).sum(1)
    size -= np.einsum("ni,nij,nj->n", weights, among, weights)
    return np.array([variogram.changing, variogram.lasting])[:, fields] * size.clip(min=0)


class Tile:
    """Of some new `places`, those that were `observed` enter its state if they lie in it."""

    def __init__(
        self, model: MultiscaleModel, number: int, places: Places, observed: np.ndarray
    ) -> None:
        self.model, self.number, self.scales = model, number, model.scales
        self.cells, self.places = model.points.tiles[number], places
        self.new = np.flatnonzero(observed & np.isin(places.nearest, self.cells))
        self.size = model.modes + len(self.cells) + 2 * len(self.new)
        self._order = self.cells.argsort()

    def dynamics(self, forcing: np.ndarray, sums: Sums) -> tuple[Dynamics, np.ndarray]:
        """Also give the state's climatological covariance."""
        scales, new = self.scales, self.places.where(self.new)
        changing, lasting = interpolation_variances(self.model, new)
        of_new = self.model.variogram.memory[self.model.points.variables[new.nearest]]
        own, local = scales.memory[self.cells].astype(float), scales.local_noise[self.number]
        memory = np.concatenate([own, of_new, np.ones(len(of_new))])
        noise_of_new = np.diag(np.append(changing * (1 - of_new**2), 0 * lasting))
        noise = block_diag(scales.noise, local, noise_of_new)
        small = local / (1 - np.outer(own, own)), np.diag(np.append(changing, lasting))
        dynamics = Dynamics(scales.transition.T.astype(float), forcing, memory, noise, sums)
        return dynamics, block_diag(scales.covariance, *small)

    def rows_of(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the operator (·, state) of any `cells`, and mark those that lie in the tile."""
        k, found = self.model.modes, np.zeros((len(cells), self.size))
        at = self._order[self.cells.searchsorted(cells, sorter=self._order) % len(self.cells)]
        inside = self.cells[at] == cells
        found[:, :k] = self.scales.loadings[:, cells].T
        found[inside, k + at[inside]] = 1
        return found, inside

    def stencil_rows(
        self, operators: Operators, places: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """For some operators, which may be of new `places`, give a table of rows, the numbers and
        weights that make up each, and the variance of the small scales that the tile lacks."""
        columns, weights, kinds = operators
        used, rows = np.unique(columns, return_inverse=True)
        rows, (table, inside) = rows.reshape(columns.shape), self.rows_of(used)
        outside = (self.scales.representation[used] * ~inside)[rows]
        lacking = (weights**2 * outside).sum(1)
        if (areas := kinds == AREA).any():
            parts = operators.independent_parts(
                self.model.spec.constants.localisation.correlated_cells
            )
            together = (weights * np.sqrt(outside)).sum(1) ** 2
            lacking = np.where(areas, together / parts, lacking)
        if count := len(self.new):
            of_new = np.hstack([np.zeros((count, self.size - 2 * count)), *[np.eye(count)] * 2])
            table, known = np.vstack([table, of_new]), np.isin(places, self.new)
            rows = np.column_stack([rows, len(used) + known * self.new.searchsorted(places)])
            weights = np.column_stack([weights, known])
        return table, rows, weights, lacking

    def _between_cells(self, operators: Operators) -> np.ndarray:
        """Give the variance of interpolating to each point. An operator does not say where that
        lies, so take its cells' mean distances."""
        found, points = np.zeros(len(operators.kinds)), operators.kinds == POINT
        used = np.flatnonzero(operators.weights[points].any(0))
        if len(used) > 1:
            columns, weights = (own[points][:, used] for own in operators[:2])
            apart = np.einsum("nij,nj->ni", self.model.points.distances(columns), weights)
            between = interpolation_variances(self.model, Places(columns, weights, apart))
            found[points] = between.sum(0)
        return found

    def given(
        self, anomalies: Anomalies, chosen: np.ndarray, owned: np.ndarray, sums: Sums
    ) -> Linear:
        """Give the `chosen` observations, of which those `owned` count."""
        own, places = anomalies.observations.where(chosen), anomalies.places[chosen]
        table, rows, weights, lacking = self.stencil_rows(own.own_operators, places)
        between = self._between_cells(own.operators)[own.which] * ~np.isin(places, self.new)
        variances = anomalies.variances[chosen] + lacking + between

        def operator(some: slice) -> np.ndarray:
            h = np.einsum("nc,nck->nk", weights[some], table[rows[some]])
            return sums.widened(h, chosen[some])

        values, unknown = anomalies.values[chosen], anomalies.unknown[chosen]
        return Linear(own.starts(), operator, values, variances, unknown, owned)

    def outputs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """It estimates its core, and the new places nearest to that, which count on from the last
        cell. Give their numbers, their operator, and the variance that the state lacks of each."""
        points, core = self.model.points, self.model.points.core(self.number)
        own = np.flatnonzero(points.owners[self.places.nearest] == self.number)
        places = self.places.where(own)
        table, rows, weights, lacking = self.stencil_rows(places.operators, own)
        lacking += interpolation_variances(self.model, places).sum(0) * ~np.isin(own, self.new)
        operator = np.vstack([self.rows_of(core)[0], np.einsum("nc,nck->nk", weights, table[rows])])
        numbers = np.append(core, self.model.hidden + own)
        return numbers, operator, np.append(np.zeros(len(core)), lacking)
