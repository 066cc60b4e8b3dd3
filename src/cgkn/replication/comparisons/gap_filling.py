"""The usual ways to fill a field from scattered observations. Neither knows any dynamics."""

import numpy as np
import pandas as pd
import xarray as xr

from cgkn.replication.comparisons.interface import Band, Case, Method

RANKS = (1, 2, 3, 4, 5, 6, 8, 10, 13, 16, 20)
HELD_OUT_ROWS, MOST_PASSES, TOLERANCE = 0.3, 100, 1e-3


class Interpolation(Method):
    """Optimal interpolation of each row alone, with the covariance of the training part.

    With gaps in that part, the covariance comes from the pairs present. The observations' noise is
    then taken off it, and it is cut to the eigenvalues that stand above its sampling error.
    """

    def __init__(self, case: Case, seed: int) -> None:
        self.case = case
        self.centre = np.nanmean(case.known, 0)
        self.covariance = pd.DataFrame(case.known).cov().fillna(0).to_numpy()
        if np.isnan(case.known).any():
            noise = case.error**2 * np.eye(len(self.centre))
            values, vectors = np.linalg.eigh(self.covariance - noise)
            self.covariance = vectors * np.where(values > -values[0], values, 0) @ vectors.T
            self.covariance += np.diag(
                (np.nanvar(case.known, 0) - case.error**2 - self.covariance.diagonal()).clip(min=0)
            )

    def assimilate(self, observations: xr.Dataset) -> Band:
        anomalies = self.case.signals(observations) - self.centre
        mean, variance = np.empty((2, *anomalies.shape))
        for row, values in enumerate(anomalies):
            seen = ~np.isnan(values)
            cross = self.covariance[seen]
            gain = np.linalg.solve(cross[:, seen] + self.case.error**2 * np.eye(seen.sum()), cross)
            mean[row] = values[seen] @ gain
            variance[row] = self.covariance.diagonal() - (gain * cross).sum(0)
        return Band(self.centre + mean, np.sqrt(variance.clip(min=0)))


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
