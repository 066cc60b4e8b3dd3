"""The law of z[t] given the whole record."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch

from cgkn.filters.steps import Gaussian
from cgkn.inference.linearisation import Linearisation
from cgkn.inference.posterior import Chunk, Filter, Piece
from cgkn.models.base import ConditionalGaussianModel


def _states_before_each_row(
    model: ConditionalGaussianModel, piece: Piece, chunk: Chunk
) -> Gaussian:
    later = chunk.at(slice(-1))
    first = model.blocks.resized(piece.before.covariance, later.covariance.shape[-2])
    return Gaussian(
        torch.cat([piece.before.mean[None], later.mean]),
        torch.cat([first[None].to(later.covariance), later.covariance]),
    )


def _moved(
    model: ConditionalGaussianModel, pair: Sequence[np.ndarray], q: int
) -> tuple[np.ndarray, np.ndarray]:
    """A vector and a band by site, for a state of q entries a site.

    The size changes only where x is exact, and there only the part for v matters.
    """
    (vector, band), latent = pair, model.blocks.latent
    if vector.shape[-1] == q:
        return vector, band
    band = model.blocks.resized(model.blocks.latent_part(torch.as_tensor(band)), q).numpy()
    return np.pad(vector[:, -latent:], [(0, 0), (q - latent, 0)]), band


@torch.no_grad()
def smoother_chunks(finished: Filter, signals: np.ndarray) -> Iterator[Chunk]:
    """Last chunk first, from a filter that has been through all of `signals`, keeping `pieces`.

    A long record is filtered again on the way back, so memory does not grow with its covariances.
    """
    model, after, m = finished.model, finished.state, finished.model.observed
    assert after is not None
    assert finished.pieces is not None
    yield Chunk(slice(len(signals) - 1, len(signals)), after.mean[None], after.covariance[None])

    signals = Filter(model).with_inputs_held(signals)
    forms = {exact: Linearisation(model, exact) for exact in (False, True)}
    last = forms[False].arrays(after)
    news = np.zeros_like(last[0]), np.zeros_like(last[1])
    for piece in reversed(finished.pieces):
        joint = forms[piece.exact]
        chunk = piece.chunk or finished.advance(piece, signals, True)[0]
        filtered = _states_before_each_row(model, piece, chunk)
        transitions = joint.transitions(filtered, chunk.mean[:, m : model.given])
        smoother = joint.filter_from(piece.before)
        arrays = joint.arrays(filtered)
        if model.scheme == "euler":
            smoother.smooth_plainly(*arrays, transitions, joint.arrays(after))
        else:
            news = _moved(model, news, joint.q)
            smoother.smooth(*arrays, transitions, signals[piece.rows, :m], news)
        mean, covariance = joint.states(*arrays, filtered.mean)
        if piece.exact:
            covariance = model.blocks.latent_part(covariance)
        after = Gaussian(mean[0], covariance[0])
        yield Chunk(slice(piece.rows.start - 1, piece.rows.stop - 1), mean, covariance)
