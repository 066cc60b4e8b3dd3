"""The weights with which two standard deviations hold 95 % of the errors, in every situation."""

from typing import NamedTuple

import numpy as np
import scipy  # It loads scipy.optimize on first use, which only a fit makes.
from scipy.special import expit

from cgkn.models.parts.calibration import ORDINARY_TERMS

MISSED = 0.05
# The edge of the band is blurred over this much of the error's logarithm, to smooth the loss.
# That widens it by some 5 %, which a future that differs from the past makes good use of.
BLUR = 0.1
# The weights if nothing spoke against them, and how many independent errors that belief is worth.
FIRST_GUESS = np.array([0.4, 0.4, 0.05, 0.15, 1.0, 0.02, 0.02, 0.1])
BELIEF = 0.1


class Sample(NamedTuple):
    """N `errors`, with the `terms` (N, terms) and the `ceiling` of their variance.

    `shares` weigh them, and `failing` marks those that come from failing sensors.
    """

    errors: np.ndarray
    terms: np.ndarray
    ceiling: np.ndarray
    shares: np.ndarray
    failing: np.ndarray

    def at(self, chosen: np.ndarray) -> "Sample":
        return Sample(*(array[chosen] for array in self))


def fit_weights(sample: Sample, independent: float) -> np.ndarray:
    """From about that many `independent` errors.

    Failures help to tell the ordinary terms apart, but must not widen the band of sound sensors.
    """
    finite = np.isfinite(sample.errors) & np.isfinite(sample.terms).all(1)
    sample, belief = sample.at(finite & sample.terms.any(1)), BELIEF / independent
    ordinary = np.arange(len(FIRST_GUESS)) < ORDINARY_TERMS
    weights = _regression(sample, FIRST_GUESS, np.ones_like(ordinary), belief)
    if sample.failing.any() and sample.terms[:, ordinary].any():
        weights = _regression(sample.at(~sample.failing), weights, ordinary, belief)
        weights = _regression(sample, weights, ~ordinary, belief)
    return weights


def _regression(sample: Sample, start: np.ndarray, free: np.ndarray, belief: float) -> np.ndarray:
    """A quantile regression of log |error| on log(2 σ), in the weights that are `free`.

    At its minimum, the band misses 5 % of the errors on which any one of their terms bears.
    """
    errors, terms, ceiling, shares, _ = sample
    if not len(errors):
        return start
    ordinary, further = np.split(terms, [ORDINARY_TERMS], 1)
    sizes, shares = np.log(np.abs(errors) / 2 + 1e-150), shares / shares.sum()
    guess = np.log(start)

    def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
        weights = np.exp(logs)
        added = further @ weights[ORDINARY_TERMS:]
        variance = ordinary @ weights[:ORDINARY_TERMS] + np.minimum(added, ceiling) + 1e-300
        beyond = sizes - np.log(variance) / 2
        value = shares @ (BLUR * np.logaddexp(0, beyond / BLUR) + MISSED * np.log(variance) / 2)
        pull = shares * (MISSED - expit(beyond / BLUR)) / (2 * variance)
        slope = weights * np.append(pull @ ordinary, (pull * (added < ceiling)) @ further)
        return value + belief * ((logs - guess) ** 2).sum() / 2, slope + belief * (logs - guess)

    limits = [(-20, 20) if own else (log, log) for own, log in zip(free, guess, strict=True)]
    options = {"gtol": 1e-4, "maxiter": 100}
    best = scipy.optimize.minimize(
        loss, guess, jac=True, method="L-BFGS-B", bounds=limits, options=options
    )
    return np.exp(best.x)
