"""The usual ways to fill a field from scattered observations. None knows any dynamics."""

import numpy as np
import xarray as xr
from scipy.linalg import cho_solve, solve_triangular
from scipy.spatial.distance import cdist

from cgkn.io.grids.geometry import cell_positions
from cgkn.replication.comparisons.interface import Band, Case, Method

RANKS = (1, 2, 3, 4, 5, 6, 8, 10, 13, 16, 20)
RADII = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, np.inf)
VALIDATION, VALIDATION_ROWS, VALIDATION_VALUES = 0.2, 100, 40_000
# The correlations of errors fade so many times faster than the field's.
SHORTER, ROUNDS = 10, 2
JITTER, NEIGHBOURS, CLIMATOLOGY_PASSES = 1e-5, 3, 4
HELD_OUT_ROWS, MOST_PASSES, TOLERANCE = 0.3, 100, 1e-3


def _row_means(values: np.ndarray) -> np.ndarray:
    return np.asarray(np.nansum(values, 1) / (~np.isnan(values)).sum(1).clip(min=1))[:, None]


def _square_distances(case: Case) -> np.ndarray:
    """Give those between the case's columns, in the spacing of its cells."""
    points = cell_positions(case.record.schema, case.periodic)[case.used]
    return np.asarray(cdist(points, points, "sqeuclidean"), np.float32)


def _analysis(covariance: np.ndarray, anomalies: np.ndarray, error: float, band: bool) -> Band:
    mean, explained = np.zeros((2, *anomalies.shape))
    noise = error**2 + JITTER * covariance.diagonal().mean()
    for row, values in enumerate(anomalies):
        if not (seen := ~np.isnan(values)).any():
            continue
        cross = covariance[seen]
        root = np.linalg.cholesky(cross[:, seen] + noise * np.eye(seen.sum()))
        mean[row] = cho_solve((root, True), values[seen]) @ cross
        if band:
            explained[row] = (solve_triangular(root, cross, lower=True) ** 2).sum(0)
    return Band(mean, np.sqrt((covariance.diagonal() - explained).clip(min=0)))


def _first_correlations(anomalies: np.ndarray, squares: np.ndarray, error: float) -> np.ndarray:
    """They fade exponentially with distance, at the rate that nearest neighbours show."""
    nearest = squares.argsort(1)[:, 1]
    semivariance = np.nanmean((anomalies - anomalies[:, nearest]) ** 2) / 2 - error**2
    correlation = 1 - semivariance / (np.nanvar(anomalies) - error**2)
    return np.asarray(np.clip(correlation, 0, 1 - JITTER) ** np.sqrt(squares))


def _covariance(anomalies: np.ndarray, squares: np.ndarray, error: float) -> np.ndarray:
    """Any gaps are first filled by interpolation, in a few rounds of expectation–maximisation.

    The first round's correlations come from the `squares` of the distances.
    """
    anomalies = anomalies[~np.isnan(anomalies).all(1)]
    if not np.isnan(anomalies).any():
        return np.cov(anomalies.T)
    near = _first_correlations(anomalies, squares, error)
    covariance = np.nanvar(anomalies) * near
    for _ in range(ROUNDS):
        mean, std = _analysis(covariance, anomalies, error, True)
        assert std is not None
        unknown = np.sqrt((std**2).mean(0))
        covariance = np.cov(mean.T) + np.outer(unknown, unknown) * near**SHORTER
    return np.asarray(covariance)


def _climatology(values: np.ndarray, clock: np.ndarray) -> np.ndarray:
    """Regress each column on [1, `clock`], and give the weights.

    With gaps, each column has seen other weather, so each row's mean anomaly is taken off first.
    One with less than half of the usual number of values gets the others' mean cycle.
    """
    design, present = np.insert(clock, 0, 1, 1), ~np.isnan(values)
    weights, weather = np.zeros((design.shape[1], values.shape[1])), np.zeros((len(values), 1))
    long = present.sum(0) >= np.median(present.sum(0)) / 2
    for _ in range(1 if present.all() else CLIMATOLOGY_PASSES):
        usual = values - weather
        for column in np.flatnonzero(long):
            rows = present[:, column]
            weights[:, column] = np.linalg.lstsq(design[rows], usual[rows, column])[0]
        weights[:, ~long] = weights[:, long].mean(1, keepdims=True)
        weights[0] += np.nansum(usual - design @ weights, 0) / present.sum(0).clip(min=1)
        weather = _row_means(values - design @ weights)
    return weights


class Interpolation(Method):
    """Optimal interpolation takes each row alone, with the training covariance times a Gaussian
    taper. The last training rows choose its radius, with a covariance that has not seen them."""

    def __init__(self, case: Case, seed: int) -> None:
        self.case, self.weights = case, _climatology(case.known, case.clock(case.train))
        anomalies = case.known - (usual := self._usual(case.train))
        readings = case.signals(case.observations(case.train)) - usual
        filled = np.flatnonzero(~np.isnan(anomalies).all(1))
        cut = round(len(filled) * (1 - VALIDATION))
        count = VALIDATION_VALUES / (~np.isnan(readings[filled])).sum(1).mean()
        rows = filled[
            np.unique(
                np.linspace(cut, len(filled) - 1, round(min(count, VALIDATION_ROWS))).astype(int)
            )
        ]
        truth, given = anomalies[rows], readings[rows]
        if not (np.isnan(given) & ~np.isnan(truth)).any():
            # The truth is then the readings themselves, so the gaps of another row hide some.
            given[~np.isnan(np.roll(given, len(given) // 2, 0))] = np.nan
            truth[~np.isnan(given)] = np.nan
        if case.scores_gaps:
            truth[~np.isnan(given)] = np.nan
        squares = _square_distances(case)
        earlier = _covariance(anomalies[: filled[cut]], squares, case.error)

        def error(radius: float) -> float:
            tapered = earlier * np.exp(-squares / (2 * radius**2))
            errors = _analysis(tapered, given, case.error, False).mean - truth
            return float(np.nanmean(errors**2))

        self.radius = min(RADII, key=error)
        taper = np.exp(-squares / (2 * self.radius**2))
        self.covariance = _covariance(anomalies, squares, case.error) * taper

    def _usual(self, data: xr.Dataset) -> np.ndarray:
        return np.asarray(np.insert(self.case.clock(data), 0, 1, 1) @ self.weights)

    def assimilate(self, observations: xr.Dataset) -> Band:
        usual, bounds = self._usual(observations), self.case.bounds
        anomalies = self.case.signals(observations) - usual
        mean, std = _analysis(self.covariance, anomalies, self.case.error, True)
        return Band(usual + mean if bounds is None else (usual + mean).clip(*bounds), std)


class Neighbours(Method):
    """A gap takes the mean of the three nearest stations that have a value, each shifted by its
    mean difference from that station in training."""

    def __init__(self, case: Case, seed: int) -> None:
        self.case, self.nearest = case, _square_distances(case).argsort(1)
        present, values = ~np.isnan(case.known) * 1.0, np.nan_to_num(case.known)
        sums = values.T @ present - present.T @ values
        self.offsets = sums / (present.T @ present).clip(min=1)

    def assimilate(self, observations: xr.Dataset) -> Band:
        values = self.case.signals(observations)
        filled = np.where(np.isnan(values), np.nanmean(self.case.known, 0), values)
        for row, gap in np.argwhere(np.isnan(values) & ~np.isnan(values).all(1)[:, None]):
            nearest = self.nearest[gap][~np.isnan(values[row, self.nearest[gap]])][:NEIGHBOURS]
            filled[row, gap] = (values[row, nearest] + self.offsets[gap, nearest]).mean()
        return Band(filled)


def _low_rank_fill(anomalies: np.ndarray, guess: np.ndarray, rank: int) -> np.ndarray:
    """Fill the gaps from the leading EOFs, again and again, and give those EOFs' field."""
    missing = np.isnan(anomalies)
    for _ in range(MOST_PASSES):
        filled = np.where(missing, guess, anomalies)
        patterns = np.linalg.eigh(filled.T @ filled)[1][:, -rank:]
        before, guess = guess, filled @ patterns @ patterns.T
        if np.std((guess - before)[missing]) < TOLERANCE * np.nanstd(anomalies):
            break
    return guess


class Dineof(Method):
    """The gap filling of Beckers and Rixen (2003). It sees the whole record at once.

    Its rank is the one that best restores some values that are hidden from it. Those are hidden
    in the shapes of other rows' clear patches, since scattered ones would be far easier.
    """

    def __init__(self, case: Case, seed: int) -> None:
        self.case = case
        self.rng = np.random.default_rng(seed)

    def assimilate(self, observations: xr.Dataset) -> Band:
        record = np.vstack([self.case.known, self.case.signals(observations)])
        centre = np.nanmean(record, 0)
        anomalies = record - centre
        hidden = ~np.isnan(self.rng.permutation(anomalies))
        hidden &= self.rng.random((len(record), 1)) < HELD_OUT_ROWS
        guess, errors, guesses = np.zeros(record.shape), [], []
        for rank in RANKS:
            guess = _low_rank_fill(np.where(hidden, np.nan, anomalies), guess, rank)
            errors.append(np.nanmean((guess - anomalies)[hidden] ** 2))
            guesses.append(guess)
        best = int(np.argmin(errors))
        filled = np.where(
            np.isnan(record), _low_rank_fill(anomalies, guesses[best], RANKS[best]), anomalies
        )
        return Band(centre + filled[len(self.case.known) :])
