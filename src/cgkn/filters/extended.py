"""The extended Kalman filter follows a modal model through observations of any kind.

It linearises the network about its own last mean. `cgkn._kernels.extended` has the equations.
Everything here is NumPy, in double precision.
"""

import copy
from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np
import torch

from cgkn._kernels import bridge, extended, joint
from cgkn._kernels.bands import zero_band, zero_locals
from cgkn._kernels.extended import Adaptation, Analyses, Dynamics, Linear
from cgkn.constants import ExtendedConstants
from cgkn.filters.backward import BackwardPass, Linearised
from cgkn.filters.base import GaussianFilter
from cgkn.filters.estimate import NO_BELIEF, Belief, Diagnostics, Estimate, Innovations
from cgkn.filters.sums import Slots, Sums, padded, with_every_slot, without_slots
from cgkn.models.modal import ModalModel, Operator
from cgkn.models.parts.memory import carried_forward
from cgkn.models.steps import Gaussian
from cgkn.observations.table import Observations
from cgkn.progress import Advance, unwatched

PIECE_BYTES = 2**24


class KalmanRecursion:
    """It filters a state that has these `dynamics`, and whose first entries are the inputs.

    `operator` gives that of any columns. Errors that are not stated start at `first_variances`.
    What the state leaves out of neighbouring cells goes together over about `cells_a_mode`.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        operator: Callable[[np.ndarray], Operator],
        first_variances: np.ndarray,
        constants: ExtendedConstants,
        cells_a_mode: float = 1.0,
    ) -> None:
        self.dynamics, self.operator, self.constants = dynamics, operator, constants
        self.cells_a_mode = cells_a_mode
        evidence = np.full(len(first_variances), constants.first_evidence)
        self.at_first = Adaptation(np.zeros(1), first_variances, evidence)

    def pieces(self, observations: Observations, belief: Belief) -> list[slice]:
        """Cut the rows into stretches that are short enough to keep every covariance of."""
        size = self.dynamics.climatology.nbytes * (1 + len(Slots.of(belief).ages)) ** 2
        return observations.pieces(max(4, PIECE_BYTES // size))

    def _linear(self, observations: Observations) -> Linear:
        operators, unstated = observations.own_operators, np.isnan(observations.errors)
        used, columns = np.unique(operators.columns, return_inverse=True)
        columns, operator = columns.reshape(operators.columns.shape), self.operator(used)
        estimated = operator.estimated[columns]
        parts = operators.independent_parts(self.cells_a_mode)

        def left_out(by_column: np.ndarray) -> np.ndarray:
            return operators.variance_bound(by_column[columns], estimated) / parts

        stated = observations.errors**2 + left_out(operator.representation)
        return Linear(
            np.ascontiguousarray(operator.matrix),
            observations.starts(),
            columns,
            np.array(operators.weights, order="C"),
            observations.values - (operators.weights * operator.offset[columns]).sum(1),
            np.where(unstated, left_out(operator.unstated), stated),
            np.where(unstated, estimated[:, 0], -1),
        )

    def _calls(self, given: Linear, sums: Sums) -> Iterator[tuple[slice, slice, Linear, Dynamics]]:
        """Give the rows, and their observations, that the kernel can take at once. With any sums
        in the state, each row has dynamics of its own."""
        if not sums.count:
            yield slice(None), slice(None), given, self.dynamics
            return
        drift, system, climatology, inflation = self.dynamics
        k, more = len(climatology), sums.count * len(climatology)
        system = system._replace(
            Q=np.pad(system.Q, (0, more)),
            centre=np.pad(system.centre, (0, more)),
            ceiling=np.pad(system.ceiling, (0, more), constant_values=np.inf),
        )
        drift = drift._replace(
            slope=np.pad(drift.slope, (0, more)), offset=np.pad(drift.offset, (0, more))
        )
        dynamics = Dynamics(drift, system, np.pad(climatology, (0, more)), inflation)
        for row, (first, stop) in enumerate(pairwise(given.starts)):
            change = sums.transition(row) - np.eye(1 + sums.count)
            drift.slope[:, k:] = np.kron(change[1:].T, np.eye(k))
            own, count = slice(first, stop), stop - first
            h = np.einsum("nc,nck->nk", given.weights[own], given.operator[given.columns[own]])
            alone = np.array([0, count]), np.arange(count)[:, None], np.ones((count, 1))
            linear = Linear(sums.widened(h, own), *alone, *(each[own] for each in given[4:]))
            yield slice(row, row + 1), own, linear, dynamics

    def advance(
        self, observations: Observations, belief: Belief, keep_priors: bool = False
    ) -> tuple[Analyses, Belief]:
        """Go through one piece, whose inputs are scaled and complete. It begins at climatology."""
        sums, rows = Sums(observations, belief), observations.length
        k = (1 + sums.count) * len(self.dynamics.climatology)
        first = self.dynamics.system.centre, self.dynamics.climatology
        start, covariance = padded(*(first if belief.is_first else belief[:2]), k)
        mean, P = np.array([start], float), zero_band(1, k, 0, float)
        P.values[0, :, :k] = covariance
        adapted = belief.recall(self.at_first)
        out = Analyses(
            np.empty((rows, k)),
            np.empty((rows, 1, k, k)),
            np.empty((rows, k)),
            *np.empty((2, rows if keep_priors else 1, 1, k, k)),
            *np.empty((2, rows)),
            *np.empty((2, len(observations.values))),
        )
        inputs, joint_work = (
            np.array(observations.inputs, float, order="C"),
            joint.Workspace.sized_for(P, 0, 1),
        )
        for steps, own, given, dynamics in self._calls(self._linear(observations), sums):
            # Scratch space has a single row, which serves every call.
            part = Analyses(
                *(a if len(a) < rows else a[steps] for a in out[:-2]), *(a[own] for a in out[-2:])
            )
            work = (
                zero_locals(2, k, 0, float),
                bridge.Workspace.sized_for(dynamics.drift),
                joint_work,
            )
            state = belief.is_first and not steps.start, mean, P
            extended.forward(
                given, inputs[steps], *state, dynamics, adapted, part, self.constants, *work
            )
        after = belief._replace(mean=mean[0], covariance=P.values[0, :, :k].copy())
        squares = {
            name: getattr(out, name)[:, 0] for name in ("covariances", "priors", "jacobians")
        }
        return out._replace(**squares), sums.noted(after.noting(adapted))

    def forward(
        self, observations: Observations, belief: Belief = NO_BELIEF
    ) -> Iterator[tuple[slice, Analyses, Belief]]:
        """Give each piece's rows and analyses, and the belief after it."""
        observations, belief = with_every_slot(observations, belief)
        for rows in self.pieces(observations, belief):
            analyses, belief = self.advance(observations.during(rows), belief)
            yield rows, analyses, belief

    def backward(
        self, observations: Observations, beliefs: list[Belief] | None = None
    ) -> Iterator[Linearised]:
        """Filter each piece again, the last first, from the `beliefs` after those before it."""
        observations, first = with_every_slot(observations, NO_BELIEF)
        pieces = self.pieces(observations, first)
        if beliefs is None:
            earlier = observations.during(slice(pieces[-1].start))
            beliefs = [belief for *_, belief in self.forward(earlier, first)]
        for rows, before in reversed(list(zip(pieces, [first, *beliefs], strict=False))):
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
    """This filter's belief is about w = [inputs, modes], and any sums of that over time.

    A sensor's noise lasts one row.
    """

    model: ModalModel
    takes_errors = True

    def __init__(self, model: ModalModel, band: bool = True) -> None:
        super().__init__(model, band)
        cells, constants = model.cell_operators, model.spec.constants.extended
        cells_a_mode = np.count_nonzero(cells.basis.scale) / model.hidden
        self.recursion = KalmanRecursion(
            model.dynamics(), model.operator, cells.first_variances, constants, cells_a_mode
        )
        self.size, self._by_cell = model.inputs + model.hidden, False
        slope, offset = model.sensor_path.arrays()
        self._read_out = np.hstack([slope, np.eye(len(slope))[:, model.inputs :]])
        self._offset = np.pad(offset, (0, model.hidden))
        self._sensor_variance = np.pad(model.noise_covariances()[0], (0, model.hidden))

    @property
    def spin_up(self) -> int:
        """It linearises about its own estimate, which begins far from the truth."""
        return self.model.recipe.scoring.warm_up

    def for_cells(self) -> "ExtendedKalmanFilter":
        other = copy.copy(self)
        other._by_cell = 2 * len(self.model.cell_operators.basis.centre) < self.model.hidden**2
        return other

    def filter(
        self, observations: Observations, belief: Belief = NO_BELIEF, advance: Advance = unwatched
    ) -> tuple[Estimate, Belief]:
        estimate, beliefs = self._filter(observations, belief, advance)
        after, own = [belief, *beliefs][-1], slice(self.size)
        if Slots.of(after).are_spent and not after.is_first:
            after = without_slots(after, after.mean[own], after.covariance[own, own])
        return estimate, after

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
        estimate = Estimate(mean, std)
        if self._by_cell:
            cells = len(model.cell_operators.basis.centre)
            estimate = estimate._replace(of_cells=np.empty((length, cells)))
        elif self.band:
            shape = length, model.hidden, model.hidden
            estimate = estimate._replace(covariance=np.empty(shape, np.float32))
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
        means, covariances = means[:, : self.size], covariances[:, : self.size, : self.size]
        estimate.mean[rows] = centre + scale * (means @ self._read_out + self._offset)
        variance = self._sensor_variance
        of_modes = covariances[:, self.model.inputs :, self.model.inputs :]
        if self.band:
            variance = variance + (covariances @ self._read_out * self._read_out).sum(1)
        if estimate.of_cells is not None:
            estimate.of_cells[rows] = self.model.cell_operators.basis.variance(of_modes)
        elif estimate.covariance is not None:
            estimate.covariance[rows] = of_modes
        estimate.std[rows] = scale * np.sqrt(variance.clip(min=0))

    def state(self, belief: Belief) -> Gaussian:
        model, size = self.model, (1 + len(Slots.of(belief).ages)) * self.size
        if belief.mean.shape != (size,) or belief.covariance.shape != (size, size):
            raise ValueError("its state does not fit the model")
        belief.recall(self.recursion.at_first)
        mean, modes = (
            np.pad(belief.mean[: self.size], (model.observed, 0)),
            slice(model.inputs, self.size),
        )
        covariance = belief.covariance[None, modes, modes]
        return Gaussian(*(torch.tensor(a, device=model.centre.device) for a in (mean, covariance)))

    def linearised(self, observations: Observations) -> Iterator[Linearised]:
        return self.recursion.backward(self._with_scaled_inputs(observations))

    def _decoded(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        centre, scale = self.model.variable_units()
        scaled = states[..., : self.size] @ self._read_out + self._offset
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
        w = np.concatenate([own.means[:, : self.size] for _, own, _ in pieces])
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
