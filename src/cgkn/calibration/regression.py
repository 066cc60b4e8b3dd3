"""Quantile regression finds weights with which two standard deviations hold 95 % of the errors."""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy  # It loads scipy.optimize on first use, which only a fit makes.
from scipy.special import expit

MISSED = 0.05
# The edge of the band is blurred over this much of the error's logarithm, to smooth the loss.
# That widens it by some 5 %, which a future that differs from the past makes good use of.
BLUR = 0.1
# These are the weights if nothing spoke against them, which is worth so many independent errors.
FIRST_GUESS = {"error": 0.5, "own variance": 0.4, "innovation": 0.1, "gap": 1.0, "outage": 0.03}
BELIEF = 0.1


class Sample(NamedTuple):
    """A sample has N `errors`, with the `terms` (N, terms) and the `ceiling` of their variance.

    `shares` weigh them, and `denied` marks those that come from data denial.
    """

    errors: np.ndarray
    terms: np.ndarray
    ceiling: np.ndarray
    shares: np.ndarray
    denied: np.ndarray

    def at(self, chosen: np.ndarray) -> "Sample":
        return Sample(*(array[chosen] for array in self))


def fit_weights(sample: Sample, guess: np.ndarray, split: int, independent: float) -> np.ndarray:
    """The terms up to `split` are the ordinary ones. One that is guessed to be zero stays so.

    The sample has about that many `independent` errors. Denials help to tell the ordinary terms
    apart, but must not widen the band of sound sensors.
    """
    used = guess > 0
    sample, split = sample._replace(terms=sample.terms[:, used]), int(used[:split].sum())
    finite = np.isfinite(sample.errors) & np.isfinite(sample.terms).all(1)
    sample, ordinary = sample.at(finite & sample.terms.any(1)), np.arange(used.sum()) < split
    regress = partial(_regression, split=split, belief=BELIEF / independent)
    found = regress(sample, guess[used], np.ones_like(ordinary))
    if sample.denied.any() and sample.terms[:, ordinary].any():
        found = regress(sample.at(~sample.denied), found, ordinary)
        found = regress(sample, found, ~ordinary)
    weights = np.zeros(len(guess))
    weights[used] = found
    return weights


def band_scale(errors: np.ndarray, shares: np.ndarray, independent: float) -> float:
    """Give the factor that a band needs, from `errors` in units of its standard deviation."""
    ones = np.ones(len(errors))
    sample = Sample(errors, ones[:, None], ones, shares, np.zeros(len(errors), bool))
    return float(np.sqrt(fit_weights(sample, np.ones(1), 1, independent)[0]))


def _regression(
    sample: Sample, start: np.ndarray, free: np.ndarray, split: int, belief: float
) -> np.ndarray:
    """Regress log |error| on log(2 σ), in the weights that are `free`.

    At its minimum, the band misses 5 % of the errors on which any one of their terms bears.
    """
    errors, terms, ceiling, shares, _ = sample
    if not len(errors):
        return start
    ordinary, further = np.split(terms, [split], 1)
    sizes, shares = np.log(np.abs(errors) / 2 + 1e-150), shares / shares.sum()
    guess = np.log(start)

    def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
        weights = np.exp(logs)
        added = further @ weights[split:]
        variance = ordinary @ weights[:split] + np.minimum(added, ceiling) + 1e-300
        beyond = sizes - np.log(variance) / 2
        value = shares @ (BLUR * np.logaddexp(0, beyond / BLUR) + MISSED * np.log(variance) / 2)
        pull = shares * (MISSED - expit(beyond / BLUR)) / (2 * variance)
        gradient = weights * np.append(pull @ ordinary, (pull * (added < ceiling)) @ further)
        return value + belief * ((logs - guess) ** 2).sum() / 2, gradient + belief * (logs - guess)

    limits = [(-20, 20) if own else (log, log) for own, log in zip(free, guess, strict=True)]
    options = {"gtol": 1e-4, "maxiter": 100}
    best = scipy.optimize.minimize(
        loss, guess, jac=True, method="L-BFGS-B", bounds=limits, options=options
    )
    return np.exp(best.x)
