"""The posterior of z = [u₁, v] along a record of any length, a chunk at a time."""

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor

from cgkn.filters.joint import Transition, observe, predict, smooth
from cgkn.filters.run import run_filter
from cgkn.filters.steps import Gaussian
from cgkn.inference.linearisation import linearise
from cgkn.models.base import ConditionalGaussianModel

CHUNK_BYTES = 2**23
MIN_CHUNK_ROWS = 4


class Chunk(NamedTuple):
    """The posterior at `rows`: a mean (rows, m + n) and, unless it was not wanted, a covariance.

    Where no observation is missing, the covariance may cover only v: (rows, n, n).
    """

    rows: slice
    mean: Tensor
    covariance: Tensor | None

    def at(self, offsets: slice | Tensor) -> Gaussian:
        """The law of the whole of z at some of the chunk's rows."""
        assert self.covariance is not None
        return _joint(self.mean[offsets], self.covariance[offsets])


def _joint(mean: Tensor, covariance: Tensor) -> Gaussian:
    known = mean.shape[-1] - covariance.shape[-1]
    return Gaussian(mean, torch.nn.functional.pad(covariance, (known, 0, known, 0)))


def _first_state(model: ConditionalGaussianModel, u1: Tensor) -> Gaussian:
    mean, variance = (moment[: model.observed] for moment in model.calibration.climate())
    prior = model.prior()
    covariance = torch.block_diag(variance.diag() / model.calibration.innovation_gain, prior[1])
    return observe(Gaussian(torch.cat([mean, prior.mean]), covariance), u1.double())


def _advance(
    model: ConditionalGaussianModel, u1: Tensor, rows: slice, state: Gaussian, covariances: bool
) -> tuple[Chunk, Gaussian]:
    """Filter `rows`, given the state at the row before them. Also return the last state."""
    m = model.observed
    u1 = u1[rows.start - 1 : rows.stop]
    lost = u1.isnan().any(-1)
    means, kept, at = [], [], 0
    for bridged, group in groupby((lost[:-1] | lost[1:]).tolist()):
        stop = at + len(list(group))
        if bridged:
            for t in range(at, stop):
                step = linearise(model, Gaussian(*(a[None] for a in state)), lost[t : t + 1])
                state = predict(state, Transition(*(a[0] for a in step)))
                state = observe(state, u1[t + 1].double())
                means.append(state.mean[None])
                kept.append(state.covariance[None])
        else:
            start = Gaussian(state.mean[m:], state.covariance[m:, m:])
            run = run_filter(
                model.steps(u1[at : stop + 1]), start, model.recipe.scheme, covariances
            )
            means.append(torch.cat([u1[at + 1 : stop + 1].double(), run.means], -1))
            state = _joint(means[-1][-1].clone(), run.final.covariance)
            if run.covariances is not None:
                kept.append(
                    _joint(means[-1], run.covariances)[1] if lost.any() else run.covariances
                )
        at = stop
    covariance = (kept[0] if len(kept) == 1 else torch.cat(kept)) if covariances else None
    return Chunk(rows, torch.cat(means), covariance), state


def _spans(model: ConditionalGaussianModel, length: int) -> list[slice]:
    size = max(MIN_CHUNK_ROWS, CHUNK_BYTES // (8 * (model.observed + model.latent) ** 2))
    return [slice(first, min(first + size, length)) for first in range(1, length, size)]


@torch.no_grad()
def filter_chunks(
    model: ConditionalGaussianModel, u1: Tensor, covariances: bool = True
) -> Iterator[Chunk]:
    """The law of z[t] given u₁[0..t], in order of time. NaN in u₁ (T, m) marks a gap."""
    state = _first_state(model, u1[0])
    yield Chunk(slice(0, 1), state.mean[None], state.covariance[None] if covariances else None)
    for rows in _spans(model, len(u1)):
        chunk, state = _advance(model, u1, rows, state, covariances)
        yield chunk


@torch.no_grad()
def smoother_chunks(model: ConditionalGaussianModel, u1: Tensor) -> Iterator[Chunk]:
    """The law of z[t] given all of u₁, last chunk first.

    The forward pass keeps one state for each chunk, and each chunk is filtered again on the
    way back, so memory does not grow with the number of covariances.
    """
    spans, starts = _spans(model, len(u1)), [_first_state(model, u1[0])]
    for rows in spans:
        starts.append(_advance(model, u1, rows, starts[-1], False)[1])
    after = starts.pop()
    yield Chunk(slice(len(u1) - 1, len(u1)), after.mean[None], after.covariance[None])
    for rows, start in zip(reversed(spans), reversed(starts), strict=True):
        later = _advance(model, u1, rows, start, True)[0].at(slice(None))
        filtered = Gaussian(
            *(torch.cat([a[None], b[:-1]]) for a, b in zip(start, later, strict=True))
        )
        earlier = slice(rows.start - 1, rows.stop - 1)
        smoothed = smooth(filtered, linearise(model, filtered, u1[earlier].isnan().any(-1)), after)
        after = Gaussian(smoothed.mean[0], smoothed.covariance[0])
        yield Chunk(earlier, *smoothed)
