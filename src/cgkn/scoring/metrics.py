"""Scores of an estimate against the truth. Arrays are (T, variables); NaN truth is left out.

A variable whose truth does not vary has no scale to judge an error by, so it is left out too.
"""

import math
from collections.abc import Callable
from functools import cache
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


def varying(truth: np.ndarray) -> np.ndarray:
    """Mark the variables that take more than one value."""
    return np.fmax.reduce(truth, initial=-np.inf) > np.fmin.reduce(truth, initial=np.inf)


def _scorable(truth: np.ndarray, *others: np.ndarray) -> list[np.ndarray]:
    kept = varying(truth)
    arrays = [np.broadcast_to(array, truth.shape) for array in (truth, *others)]
    return arrays if kept.all() else [array[:, kept] for array in arrays]


def _block_sums(terms: Callable[..., np.ndarray], *series: np.ndarray) -> np.ndarray:
    """`terms` of the series' rows, summed over each of some consecutive blocks."""
    count = max(1, min(BLOCKS, len(series[0])))
    blocks = zip(*(np.array_split(one, count) for one in series), strict=True)
    return np.stack([terms(*block).sum(0) for block in blocks])


def _error_sums(truth: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    """The count, and the sums of the anomaly, its square and the squared error, by block."""
    truth, estimate = _scorable(truth, estimate)
    centre = np.nanmean(truth, 0) if truth.size else 0.0

    def terms(truth: np.ndarray, estimate: np.ndarray) -> np.ndarray:
        anomaly = truth - centre
        stacked = np.stack([np.ones_like(anomaly), anomaly, anomaly**2, (estimate - truth) ** 2], 1)
        np.copyto(stacked, 0.0, where=np.isnan(truth)[:, None])
        return stacked

    return _block_sums(terms, truth, estimate)


@np.errstate(divide="ignore", invalid="ignore")
def _nrmse_of(sums: np.ndarray) -> np.ndarray:
    count, total, squares, errors = np.moveaxis(sums, -2, 0)
    variance = (squares - total**2 / count) / (count - 1)
    return np.sqrt(errors / count / variance).sum(-1) / sums.shape[-1]


def nrmse(truth: np.ndarray, estimate: np.ndarray) -> float:
    """The paper's NRMSE: each variable's RMS error over its standard deviation, averaged."""
    return float(_nrmse_of(_error_sums(truth, estimate).sum(0)))


@np.errstate(divide="ignore", invalid="ignore")
def pooled_squares(truth: np.ndarray, estimate: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The mean square error, and the truth's about each cell's own mean, over weighted cells."""
    present = ~np.isnan(truth)
    anomalies = truth - np.nansum(truth, 0) / present.sum(0)
    squares = [np.where(present, one**2, 0).sum(0) for one in (estimate - truth, anomalies)]
    return np.array(squares) @ weights / (present.sum(0) @ weights)


@cache
def _block_counts(blocks: int) -> np.ndarray:
    """Each block counts once in the first row, and as often as it is drawn in the others."""
    draws = np.random.default_rng(0).multinomial(blocks, np.full(blocks, 1 / blocks), RESAMPLES)
    return np.vstack([np.ones(blocks), draws])


@np.errstate(divide="ignore", invalid="ignore")
def _resample(sums: np.ndarray, statistic: Callable[[np.ndarray], np.ndarray]) -> Score:
    """The statistic of all the blocks' sums, and of each resampling of the blocks."""
    return _score(statistic(np.tensordot(_block_counts(len(sums)), sums, 1)))


def _score(values: np.ndarray) -> Score:
    if not np.isfinite(values[0]):
        return Score(math.nan)
    return Score(float(values[0]), *interval(values[1:]), values[1:])


def interval(draws: np.ndarray) -> tuple[float, float]:
    """The central 95 % of a score's draws."""
    low, high = np.nanquantile(draws, [0.025, 0.975])
    return float(low), float(high)


def nrmse_score(truth: np.ndarray, estimate: np.ndarray) -> Score:
    return _resample(_error_sums(truth, estimate), _nrmse_of)


def pooled_score(truth: np.ndarray, estimate: np.ndarray, fields: int) -> Score:
    """Pool the cells of each of so many `fields` of one size, and average their NRMSEs."""
    sums = _error_sums(truth, estimate)
    return _resample(sums.reshape(*sums.shape[:2], fields, -1).sum(-1), _nrmse_of)


def mean_score(measure: Callable[..., np.ndarray], truth: np.ndarray, *others: np.ndarray) -> Score:
    """The mean of `measure(truth, *others)` over all the values that have a truth."""

    def terms(truth: np.ndarray, *others: np.ndarray) -> np.ndarray:
        present = ~np.isnan(truth)
        return np.stack([np.where(present, measure(truth, *others), 0).sum(1), present.sum(1)], 1)

    return _resample(_block_sums(terms, truth, *others), lambda sums: sums[:, 0] / sums[:, 1])


def coverage(truth: np.ndarray, mean: np.ndarray, std: np.ndarray, width: float = 2) -> Score:
    """The share of the truth within that many standard deviations of the mean."""

    def covered(truth: np.ndarray, mean: np.ndarray, std: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(mean), np.nan, np.abs(truth - mean) <= width * std)

    return mean_score(covered, *_scorable(truth, mean, std))


def rank_histogram(
    truth: np.ndarray, mean: np.ndarray, std: np.ndarray, ranks: int
) -> dict[str, Score]:
    """Give the share of the truth in each of so many equally likely parts of N(mean, std²)."""
    if not ranks:
        return {}
    truth, mean, std = _scorable(truth, mean, std)
    quantiles = ndtr((truth - mean) / np.where(std > 0, std, np.nan))
    counts = np.histogram(quantiles[~np.isnan(quantiles)], ranks, (0, 1))[0]
    return {f"rank_{i}": Score(n / max(1, counts.sum())) for i, n in enumerate(counts.tolist(), 1)}


def level_name(level: float) -> str:
    """Name the coverage of the band that is meant to hold that share, as in coverage_90."""
    return f"coverage_{100 * level:g}"


def crps(truth: np.ndarray, mean: np.ndarray, std: np.ndarray) -> Score:
    """The continuous ranked probability score of a Gaussian, over the truth's deviation."""
    truth, mean, std = _scorable(truth, mean, std)
    deviation = np.nanstd(truth, 0, ddof=1) if truth.size else 1.0

    def ranked(truth: np.ndarray, mean: np.ndarray, std: np.ndarray) -> np.ndarray:
        std = np.maximum(std, 1e-12)
        z = (truth - mean) / std
        twice_density = np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2)
        return std * (z * (2 * ndtr(z) - 1) + twice_density - 1 / np.sqrt(np.pi)) / deviation

    return mean_score(ranked, truth, mean, std)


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
    """Give the correlation of series (T,), with its interval."""
    present = ~np.isnan(truth)

    def of_sums(sums: np.ndarray) -> np.ndarray:
        mean_x, mean_y, xx, yy, xy = sums[:, 1:].T / sums[:, 0]
        return (xy - mean_x * mean_y) / np.sqrt((xx - mean_x**2) * (yy - mean_y**2))

    def terms(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.stack([np.ones_like(x), x, y, x * x, y * y, x * y], 1)

    return _resample(_block_sums(terms, truth[present], estimate[present]), of_sums)
