"""Scores of an estimate against the truth. Arrays are (T, variables); NaN truth is left out."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

BLOCKS = 40
RESAMPLES = 2000


class Score(NamedTuple):
    """A value and its 95 % block-bootstrap interval.

    `draws` (RESAMPLES,) are the resampled values. Series of equal length are resampled alike, so
    the draws of two scores on one test set are paired.
    """

    value: float
    low: float = math.nan
    high: float = math.nan
    draws: np.ndarray | None = None


def nrmse(truth: np.ndarray, estimate: np.ndarray) -> float:
    """The paper's NRMSE: each variable's RMS error over its standard deviation, averaged."""
    return float(_nrmse_of(_error_terms(truth, estimate).sum(0)))


def _error_terms(truth: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    """What the NRMSE sums over time: (T, 4, variables)."""
    anomaly = truth - np.nanmean(truth, 0)
    terms = np.stack([np.ones_like(anomaly), anomaly, anomaly**2, (estimate - truth) ** 2], 1)
    np.copyto(terms, 0.0, where=np.isnan(truth)[:, None])
    return terms


def _nrmse_of(sums: np.ndarray) -> np.ndarray:
    count, total, squares, errors = np.moveaxis(sums, -2, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        variance = (squares - total**2 / count) / (count - 1)
        return np.sqrt(errors / count / variance).mean(-1)


def _resample(terms: np.ndarray, statistic: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The statistic of the whole series, then of each resampling of its consecutive blocks."""
    sums = np.stack([block.sum(0) for block in np.array_split(terms, min(BLOCKS, len(terms)))])
    count = len(sums)
    draws = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), RESAMPLES)
    with np.errstate(invalid="ignore"):
        return statistic(np.tensordot(np.vstack([np.ones(count), draws]), sums, 1))


def _score(values: np.ndarray) -> Score:
    if not np.isfinite(values[0]):
        return Score(math.nan)
    low, high = np.nanquantile(values[1:], [0.025, 0.975])
    return Score(float(values[0]), float(low), float(high), values[1:])


def nrmse_score(truth: np.ndarray, estimate: np.ndarray) -> Score:
    return _score(_resample(_error_terms(truth, estimate), _nrmse_of))


def nrmse_ratio(truth: np.ndarray, estimate: np.ndarray, rival: np.ndarray) -> Score:
    """The NRMSE of `estimate` over that of `rival`, with both resampled alike."""
    ours, theirs = (_resample(_error_terms(truth, e), _nrmse_of) for e in (estimate, rival))
    with np.errstate(divide="ignore", invalid="ignore"):
        return _score(ours / theirs)


def _mean_score(truth: np.ndarray, values: np.ndarray) -> Score:
    present = ~np.isnan(truth)
    terms = np.stack([np.where(present, values, 0).sum(1), present.sum(1)], 1)
    return _score(_resample(terms, lambda sums: sums[:, 0] / sums[:, 1]))


def coverage(truth: np.ndarray, mean: np.ndarray, std: np.ndarray) -> Score:
    """The share of the truth within two standard deviations of the mean."""
    return _mean_score(truth, np.where(np.isnan(mean), np.nan, np.abs(truth - mean) <= 2 * std))


def crps(truth: np.ndarray, mean: np.ndarray, std: np.ndarray) -> Score:
    """The continuous ranked probability score of a Gaussian, over the truth's deviation."""
    std = np.maximum(std, 1e-12)
    z = (truth - mean) / std
    score = z * (2 * ndtr(z) - 1) + np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2) - 1 / np.sqrt(np.pi)
    return _mean_score(truth, std * score / np.nanstd(truth, 0, ddof=1))


def autocorrelation(series: np.ndarray, lags: int) -> np.ndarray:
    """The autocorrelation of one series at lags 0 to `lags`, over the pairs that have no NaN."""

    def lagged_sums(x: np.ndarray) -> np.ndarray:
        return np.fft.irfft(np.abs(np.fft.rfft(x, 2 * len(x))) ** 2)[: lags + 1]

    pairs = lagged_sums(~np.isnan(series)).round()
    covariance = lagged_sums(np.nan_to_num(series - np.nanmean(series))) / np.maximum(pairs, 1)
    return covariance / covariance[0]


def band_scores(
    truth: np.ndarray, mean: np.ndarray, std: np.ndarray, suffix: str = ""
) -> dict[str, Score]:
    return {
        f"coverage{suffix}": coverage(truth, mean, std),
        f"crps{suffix}": crps(truth, mean, std),
    }


def correlation(truth: np.ndarray, estimate: np.ndarray) -> float:
    """The paper's pattern correlation, for one variable."""
    present = ~np.isnan(truth)
    return float(np.corrcoef(truth[present], estimate[present])[0, 1])


def correlation_score(truth: np.ndarray, estimate: np.ndarray) -> Score:
    """The same for series (T,), with its interval."""
    present = ~np.isnan(truth)
    x, y = truth[present], estimate[present]

    def of_sums(sums: np.ndarray) -> np.ndarray:
        mean_x, mean_y, xx, yy, xy = sums[:, 1:].T / sums[:, 0]
        return (xy - mean_x * mean_y) / np.sqrt((xx - mean_x**2) * (yy - mean_y**2))

    return _score(_resample(np.stack([np.ones_like(x), x, y, x * x, y * y, x * y], 1), of_sums))
