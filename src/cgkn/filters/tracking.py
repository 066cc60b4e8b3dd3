"""Following a state through readings of any kind: the compiled filter, and its smoother.

`cgkn.kernels.tracking` has the equations. Everything here is NumPy, in double precision.
"""

import copy
from collections.abc import Iterator

import numpy as np

from cgkn.kernels import bridge, joint, tracking
from cgkn.kernels.bands import zero_band, zero_locals
from cgkn.kernels.tracking import Dynamics, Measurements, Track, Watch

__all__ = ["Dynamics", "Measurements", "Track", "Tracker", "Watch", "part_of", "smoothed_tracks"]
PIECE_BYTES = 2**24
# The first guess of an unknown error counts as so many readings.
FIRST_EVIDENCE = 4.0


def part_of(given: Measurements, rows: slice) -> Measurements:
    """Those of some consecutive rows. Their `starts` count from the first of those."""
    starts = given.starts[rows.start : rows.stop + 1]
    own = slice(starts[0], starts[-1])
    return Measurements._make(
        [*given[:2], starts - starts[0], *(array[own] for array in given[3:])]
    )


class Tracker:
    """Carries its `mean` (k,), `covariance` (k, k) and `watch` from one call to the next.

    It begins at the climate, and is `fresh` until it has had a row.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        self.watch = Watch(np.zeros(1), np.empty(0), np.empty(0))
        self.mean = dynamics.system.centre.copy()
        self.covariance = dynamics.climate.copy()
        self.fresh = True

    def copy(self) -> "Tracker":
        twin = copy.copy(self)
        twin.watch = copy.deepcopy(self.watch)
        return twin

    def advance(
        self, given: Measurements, inputs: np.ndarray, piece: slice, slopes: bool = False
    ) -> Track:
        """Go through a `piece` of a record that has those `inputs` (T, ·).

        With `slopes`, the track keeps every step's slope and prior covariance.
        """
        if len(self.watch.noise) != len(given.guesses):
            evidence = np.full(len(given.guesses), FIRST_EVIDENCE)
            self.watch = Watch(self.watch.surprise, given.guesses.copy(), evidence)
        given, inputs = part_of(given, piece), np.array(inputs[piece], float, order="C")
        rows, k = len(inputs), len(self.mean)
        P = zero_band(1, k, 0, float)
        P.values[0, :, :k] = self.covariance
        mean = self.mean[None].copy()
        track = Track(
            np.empty((rows, k)),
            np.empty((rows, 1, k, k)),
            np.empty((rows, k)),
            *np.empty((2, rows if slopes else 1, 1, k, k)),
            *np.empty((2, rows)),
            *np.empty((2, len(given.values))),
        )
        work = (
            zero_locals(2, k, 0, float),
            bridge.Workspace.sized_for(self.dynamics.drift),
            joint.Workspace.sized_for(P, 0, 1),
        )
        tracking.forward(
            given, inputs, self.fresh, mean, P, self.dynamics, self.watch, track, *work
        )
        self.mean, self.covariance, self.fresh = mean[0], P.values[0, :, :k].copy(), False
        squares = {name: getattr(track, name)[:, 0] for name in ("covariances", "priors", "slopes")}
        return track._replace(**squares)

    def pieces(self, rows: int) -> list[slice]:
        """Stretches that are short enough to keep every covariance of."""
        length = max(4, PIECE_BYTES // (8 * len(self.mean) ** 2))
        return [slice(first, min(first + length, rows)) for first in range(0, rows, length)]


class Smoother:
    """Takes a record's tracks from last to first, by Rauch, Tung and Striebel.

    With G = P Fᵀ P̂⁻¹ for the next row's prior (μ̂, P̂):  μ += G (μ' − μ̂),  P += G (P' − P̂) Gᵀ.
    With a generator, it also draws one path from the posterior.
    """

    def __init__(self, rng: np.random.Generator | None = None) -> None:
        self._rng = rng
        self._after: tuple[np.ndarray, ...] | None = None

    def smooth(self, track: Track) -> np.ndarray:
        """Smooth the track's means and covariances in place, and return its part of the draw."""
        means, covariances = track.means, track.covariances
        k = means.shape[1]
        # The record's last row learns nothing from the future, as if the next step had no slope.
        last = np.zeros(k), np.eye(k), np.zeros((k, k)), np.zeros(k), np.eye(k), np.zeros(k)
        *next_step, mean, P, drawn = self._after or last
        predicted, priors, slopes = (
            np.concatenate([series[1:], following[None]])
            for series, following in zip(track[2:5], next_step, strict=True)
        )
        cross = slopes @ covariances
        gains = np.linalg.solve(_regular(priors), cross).swapaxes(1, 2)
        draws = means + self._scatter(covariances, gains, cross)
        for t in reversed(range(len(means))):
            gain = gains[t]
            drawn = draws[t] = draws[t] + gain @ (drawn - predicted[t])
            mean = means[t] = means[t] + gain @ (mean - predicted[t])
            P = covariances[t] = covariances[t] + gain @ (P - priors[t]) @ gain.T
        self._after = track.predicted[0], track.priors[0], track.slopes[0], mean, P, drawn
        return draws

    def _scatter(self, covariances: np.ndarray, gains: np.ndarray, cross: np.ndarray) -> np.ndarray:
        """For each row, a draw of what the next row's state leaves open."""
        if self._rng is None:
            return np.zeros(covariances.shape[:2])
        left = covariances - gains @ cross
        roots = np.linalg.cholesky(_regular((left + left.swapaxes(1, 2)) / 2, 1e-8))
        return (roots @ self._rng.standard_normal((*left.shape[:2], 1)))[..., 0]


def _regular(matrices: np.ndarray, least: float = 1e-13) -> np.ndarray:
    """The inputs are known exactly, which leaves a covariance singular."""
    return matrices + least * np.eye(matrices.shape[-1])


def smoothed_tracks(
    starts: list[Tracker],
    given: Measurements,
    inputs: np.ndarray,
    rng: np.random.Generator | None = None,
) -> Iterator[tuple[slice, Track, np.ndarray]]:
    """Each piece's rows, smoothed track and draw, the last piece first.

    `starts` are copies of a tracker from before each of its pieces. Each piece is filtered again,
    so memory does not grow with the record.
    """
    smoother = Smoother(rng)
    for tracker, rows in reversed(list(zip(starts, starts[0].pieces(len(inputs)), strict=True))):
        track = tracker.advance(given, inputs, rows, slopes=True)
        yield rows, track, smoother.smooth(track)
