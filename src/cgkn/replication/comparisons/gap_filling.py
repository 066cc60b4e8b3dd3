"""The usual ways to fill a field from scattered observations. Neither knows any dynamics."""

import numpy as np
import pandas as pd
import xarray as xr

from cgkn.replication.comparisons.interface import Band, Case, Method

RANKS = (1, 2, 3, 4, 5, 6, 8, 10, 13, 16, 20)
RADII = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, np.inf)
VALIDATION, VALIDATION_ROWS = 0.2, 100
HELD_OUT_ROWS, MOST_PASSES, TOLERANCE = 0.3, 100, 1e-3


def _covariance(values: np.ndarray, error: float) -> np.ndarray:
    """With gaps it comes from the pairs present. The observations' noise is then taken off it, and
    it is cut to the eigenvalues that stand above its sampling error."""
    covariance = pd.DataFrame(values).cov().fillna(0).to_numpy()
    if not np.isnan(values).any():
        return covariance
    sizes, vectors = np.linalg.eigh(covariance - error**2 * np.eye(len(covariance)))
    cut = vectors * np.where(sizes > -sizes[0], sizes, 0) @ vectors.T
    return cut + np.diag((np.nanvar(values, 0) - error**2 - cut.diagonal()).clip(min=0))


def _square_distances(case: Case) -> np.ndarray:
    """Give those between the case's columns, in cells."""
    sizes = case.train[case.hidden[0]].isel(time=0).sizes
    places = np.indices([len(case.hidden), *sizes.values()]).reshape(1 + len(sizes), -1)
    squares = np.zeros((case.used.sum(),) * 2, np.float32)
    for (name, size), along in zip(sizes.items(), places[1:, case.used], strict=True):
        apart = np.abs(along[:, None] - along)
        # A chord keeps the taper positive definite on a circle.
        squares += (
            size / np.pi * np.sin(np.pi * apart / size) if name in case.periodic else apart
        ) ** 2
    return squares


def _analysis(covariance: np.ndarray, anomalies: np.ndarray, error: float) -> Band:
    mean, variance = np.empty((2, *anomalies.shape))
    for row, values in enumerate(anomalies):
        seen = ~np.isnan(values)
        cross = covariance[seen]
        gain = np.linalg.solve(cross[:, seen] + error**2 * np.eye(seen.sum()), cross)
        mean[row] = values[seen] @ gain
        variance[row] = covariance.diagonal() - (gain * cross).sum(0)
    return Band(mean, np.sqrt(variance.clip(min=0)))


class Interpolation(Method):
    """Optimal interpolation takes each row alone, with the training covariance times a Gaussian
    taper. The last training rows choose its radius, with a covariance that has not seen them."""

    def __init__(self, case: Case, seed: int) -> None:
        self.case, self.centre = case, np.nanmean(case.known, 0)
        squares, cut = _square_distances(case), round(len(case.known) * (1 - VALIDATION))
        rows = np.unique(np.linspace(cut, len(case.known) - 1, VALIDATION_ROWS).astype(int))
        truth = case.known[rows] - self.centre
        given = case.signals(case.observations(case.train))[rows] - self.centre
        if np.isnan(truth).any():
            # The truth is then the readings themselves, so the gaps of another row hide some.
            given[~np.isnan(np.roll(given, 1, 0))] = np.nan
            truth[~np.isnan(given)] = np.nan
        earlier = _covariance(case.known[:cut], case.error)

        def error(radius: float) -> float:
            tapered = earlier * np.exp(-squares / (2 * radius**2))
            return float(np.nanmean((_analysis(tapered, given, case.error).mean - truth) ** 2))

        self.radius = min(RADII, key=error)
        taper = np.exp(-squares / (2 * self.radius**2))
        self.covariance = _covariance(case.known, case.error) * taper

    def assimilate(self, observations: xr.Dataset) -> Band:
        anomalies = self.case.signals(observations) - self.centre
        mean, std = _analysis(self.covariance, anomalies, self.case.error)
        return Band(self.centre + mean, std)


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
