"""The extended Kalman filter follows a modal model through observations of any kind.

It linearises the network about its own last mean. `cgkn._kernels.extended` has the equations.
Everything here is NumPy, in double precision.
"""

from collections.abc import Callable, Iterator

import numpy as np
import torch

from cgkn._kernels import bridge, extended, joint
from cgkn._kernels.bands import zero_band, zero_locals
from cgkn._kernels.extended import Adaptation, Analyses, Dynamics, Linear
from cgkn.constants import ExtendedConstants
from cgkn.filters.backward import BackwardPass, Linearised
from cgkn.filters.base import GaussianFilter
from cgkn.filters.estimate import NO_BELIEF, Belief, Diagnostics, Estimate, Innovations
from cgkn.models.modal import ModalModel, Operator
from cgkn.models.parts.memory import carried_forward
from cgkn.models.steps import Gaussian
from cgkn.observations.table import Observations
from cgkn.progress import Advance, unwatched

PIECE_BYTES = 2**24


class KalmanRecursion:
    """It filters a state that has these `dynamics`, and whose first entries are the inputs.

    `operator` gives that of any columns. Errors that are not stated start at `first_variances`.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        operator: Callable[[np.ndarray], Operator],
        first_variances: np.ndarray,
        constants: ExtendedConstants,
    ) -> None:
        self.dynamics, self.operator, self.constants = dynamics, operator, constants
        evidence = np.full(len(first_variances), constants.first_evidence)
        self.at_first = Adaptation(np.zeros(1), first_variances, evidence)

    def pieces(self, length: int) -> list[slice]:
        """Cut that many rows into stretches that are short enough to keep every covariance of."""
        most = max(4, PIECE_BYTES // self.dynamics.climatology.nbytes)
        return [slice(first, min(first + most, length)) for first in range(0, length, most)]

    def _linear(self, observations: Observations) -> Linear:
        used, columns = np.unique(observations.columns, return_inverse=True)
        columns, weights = columns.reshape(observations.columns.shape), observations.weights
        operator, unstated = self.operator(used), np.isnan(observations.errors)

        def at_each(by_column: np.ndarray) -> np.ndarray:
            return (weights * by_column[columns]).sum(1)

        stated = observations.errors**2 + at_each(operator.representation)
        return Linear(
            np.ascontiguousarray(operator.matrix),
            observations.starts(),
            columns,
            np.array(weights, order="C"),
            observations.values - at_each(operator.offset),
            np.where(unstated, at_each(operator.unstated), stated),
            np.where(unstated, operator.estimated[columns[:, 0]], -1),
        )

    def advance(
        self, observations: Observations, belief: Belief, keep_priors: bool = False
    ) -> tuple[Analyses, Belief]:
        """Go through one piece, whose inputs are scaled and complete. It begins at climatology."""
        dynamics, rows, k = self.dynamics, observations.length, len(self.dynamics.climatology)
        P = zero_band(1, k, 0, float)
        P.values[0, :, :k] = dynamics.climatology if belief.is_first else belief.covariance
        mean = np.array([dynamics.system.centre if belief.is_first else belief.mean], float)
        adapted = belief.recall(self.at_first)
        out = Analyses(
            np.empty((rows, k)),
            np.empty((rows, 1, k, k)),
            np.empty((rows, k)),
            *np.empty((2, rows if keep_priors else 1, 1, k, k)),
            *np.empty((2, rows)),
            *np.empty((2, len(observations.values))),
        )
        given = self._linear(observations), np.array(observations.inputs, float, order="C")
        work = (
            zero_locals(2, k, 0, float),
            bridge.Workspace.sized_for(dynamics.drift),
            joint.Workspace.sized_for(P, 0, 1),
        )
        state = belief.is_first, mean, P
        extended.forward(*given, *state, dynamics, adapted, out, self.constants, *work)
        after = belief._replace(mean=mean[0], covariance=P.values[0, :, :k].copy())
        squares = {
            name: getattr(out, name)[:, 0] for name in ("covariances", "priors", "jacobians")
        }
        return out._replace(**squares), after.noting(adapted)

    def forward(
        self, observations: Observations, belief: Belief = NO_BELIEF
    ) -> Iterator[tuple[slice, Analyses, Belief]]:
        """Give each piece's rows and analyses, and the belief after it."""
        for rows in self.pieces(observations.length):
            analyses, belief = self.advance(observations.during(rows), belief)
            yield rows, analyses, belief

    def backward(
        self, observations: Observations, beliefs: list[Belief] | None = None
    ) -> Iterator[Linearised]:
        """Filter each piece again, the last first, from the `beliefs` after those before it."""
        pieces = self.pieces(observations.length)
        if beliefs is None:
            earlier = observations.during(slice(pieces[-1].start))
            beliefs = [belief for *_, belief in self.forward(earlier)]
        for rows, before in reversed(list(zip(pieces, [NO_BELIEF, *beliefs], strict=False))):
            own, after = self.advance(observations.during(rows), before, keep_priors=True)
            if rows is pieces[-1]:
                yield Linearised.last(observations.length, after.mean, after.covariance)
            steps = own.jacobians, own.predicted, own.priors
            inner = slice(rows.start, rows.stop - 1)
            yield Linearised(inner, own.means[:-1], own.covariances[:-1], *(a[1:] for a in steps))
            if not before.is_first:
                state = before.mean[None], before.covariance[None]
                yield Linearised(slice(rows.start - 1, rows.start), *state, *(a[:1] for a in steps))


class ExtendedKalmanFilter(GaussianFilter):
    """This filter's belief is about w = [inputs, modes]. A sensor's noise lasts one row."""

    model: ModalModel
    takes_errors = True

    def __init__(self, model: ModalModel, band: bool = True) -> None:
        super().__init__(model, band)
        first_variances = model.cell_operators.first_variances
        self.recursion = KalmanRecursion(
            model.dynamics(), model.operator, first_variances, model.spec.constants.extended
        )
        slope, offset = model.sensor_path.arrays()
        self._read_out = np.hstack([slope, np.eye(len(slope))[:, model.inputs :]])
        self._offset = np.pad(offset, (0, model.hidden))
        self._sensor_variance = np.pad(model.noise_covariances()[0], (0, model.hidden))

    def filter(
        self, observations: Observations, belief: Belief = NO_BELIEF, advance: Advance = unwatched
    ) -> tuple[Estimate, Belief]:
        estimate, beliefs = self._filter(observations, belief, advance)
        return estimate, [belief, *beliefs][-1]

    def smooth(self, observations: Observations, advance: Advance = unwatched) -> Estimate:
        estimate, beliefs = self._filter(observations, NO_BELIEF, advance)
        backward = BackwardPass()
        for piece in self.recursion.backward(self._with_scaled_inputs(observations), beliefs):
            self._fill(estimate, piece.rows, *backward.smooth(piece, piece.gains()))
            advance(len(piece.means))
        return estimate._replace(use="smoother").with_exact(observations, self.model.observed)

    def _with_scaled_inputs(
        self, observations: Observations, belief: Belief = NO_BELIEF
    ) -> Observations:
        """A missing input keeps its last value."""
        model = self.model
        centre, scale = model.units(slice(model.observed, model.given))
        before = self.recursion.dynamics.system.centre if belief.is_first else belief.mean
        scaled = (observations.inputs - centre) / scale
        return observations._replace(inputs=carried_forward(scaled, before[: model.inputs]))

    def _filter(
        self, observations: Observations, belief: Belief, advance: Advance
    ) -> tuple[Estimate, list[Belief]]:
        """Also give the belief after each piece."""
        model, length, starts = self.model, observations.length, observations.starts()
        mean, std = np.zeros((2, length, len(model.spec.names)))
        shape = length, model.hidden, model.hidden
        estimate = Estimate(mean, std, np.empty(shape, np.float32) if self.band else None)
        by_row, by_observation = np.empty((2, length)), np.empty((2, len(observations.values)))
        beliefs = [belief]
        scaled = self._with_scaled_inputs(observations, belief)
        for rows, own, after in self.recursion.forward(scaled, belief):
            self._fill(estimate, rows, own.means, own.covariances)
            by_row[:, rows] = own.log_likelihoods, own.divergence
            by_observation[:, starts[rows.start] : starts[rows.stop]] = (
                own.innovations,
                own.variances,
            )
            beliefs.append(after)
            advance(len(own.means))
        estimate = estimate._replace(
            diagnostics=Diagnostics(by_row[0], by_row[1] > 0),
            innovations=Innovations.all_used(by_observation[0], np.sqrt(by_observation[1])),
            errors=np.sqrt(beliefs[-1].recall(self.recursion.at_first).error_variances),
        )
        return estimate.with_exact(observations, model.observed), beliefs[1:]

    def _fill(
        self, estimate: Estimate, rows: slice, means: np.ndarray, covariances: np.ndarray
    ) -> None:
        centre, scale = self.model.variable_units()
        estimate.mean[rows] = centre + scale * (means @ self._read_out + self._offset)
        variance = self._sensor_variance
        if estimate.covariance is not None:
            variance = variance + (covariances @ self._read_out * self._read_out).sum(1)
            estimate.covariance[rows] = covariances[:, self.model.inputs :, self.model.inputs :]
        estimate.std[rows] = scale * np.sqrt(variance.clip(min=0))

    def state(self, belief: Belief) -> Gaussian:
        model, shape = self.model, self.recursion.dynamics.climatology.shape
        if belief.mean.shape != shape[:1] or belief.covariance.shape != shape:
            raise ValueError("its state does not fit the model")
        belief.recall(self.recursion.at_first)
        mean = np.pad(belief.mean, (model.observed, 0))
        covariance = belief.covariance[None, model.inputs :, model.inputs :]
        return Gaussian(*(torch.tensor(a, device=model.centre.device) for a in (mean, covariance)))

    def linearised(self, observations: Observations) -> Iterator[Linearised]:
        return self.recursion.backward(self._with_scaled_inputs(observations))

    def _decoded(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        centre, scale = self.model.variable_units()
        scaled = states @ self._read_out + self._offset
        return centre + scale * rng.normal(scaled, np.sqrt(self._sensor_variance))

    def latent(self, observations: Observations, smooth: bool) -> tuple[np.ndarray, np.ndarray]:
        estimate = self.smooth(observations) if smooth else self.filter(observations)[0]
        assert estimate.covariance is not None
        return estimate.mean[:, self.model.observed :], estimate.covariance.astype(float)

    @torch.no_grad()
    def coefficients(self, observations: Observations) -> list[np.ndarray]:
        """The network is linearised at the filter's mean, and the inputs are taken to stay."""
        model, m, first = self.model, self.model.observed, self.model.inputs
        pieces = self.recursion.forward(self._with_scaled_inputs(observations))
        w = np.concatenate([own.means for _, own, _ in pieces])
        states = torch.tensor(w, dtype=model.dtype, device=model.centre.device)
        change = model.change()(states).double().cpu().numpy()
        jacobians = model.network.linearised(states)[1][:, 0].double().cpu().numpy()
        g2 = jacobians[..., first:] + model.drift_path.arrays()[0][first:, first:].T
        f2 = change[:, first:] - (g2 @ w[:, first:, None])[..., 0]

        slope, offset = model.sensor_path.arrays()
        H, u1 = slope[first:].T, model.standardised(observations.series(m))
        u1 = np.where(np.isnan(u1), w @ slope + offset, u1)
        f1 = w[:, :first] @ slope[:first] + offset + f2 @ H.T - u1
        factor = model.noise().factor().cpu().numpy()
        factor[:m] += H @ factor[m:]  # The sensors see the state's noise too.
        return [f1, H + H @ g2, f2, g2, factor @ factor.T]
