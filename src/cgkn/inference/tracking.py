"""Data assimilation with a closed-loop model."""

from collections.abc import Iterator, Mapping

import numpy as np
import torch

from cgkn.filters.steps import Gaussian
from cgkn.filters.tracking import Measurements, Track, Tracker, Watch, smoothed_tracks
from cgkn.inference.estimate import ByReading, ByRow, Estimate
from cgkn.models.closed_loop import ClosedLoop
from cgkn.models.parts.memory import carried_forward
from cgkn.progress import Advance


class Tracking:
    """Takes a record in parts of any length, and gives the same estimates as for the whole.

    It is to a closed-loop model what `cgkn.inference.exact.ExactFilter` is to the others.
    """

    def __init__(self, model: ClosedLoop, band: bool = True) -> None:
        self.model = model
        self.band = band
        self.tracker = Tracker(model.dynamics())

    @property
    def state(self) -> Gaussian | None:
        """The law of z = [ε, w] at the last row. That row's ε has no bearing on the next."""
        if self.tracker.fresh:
            return None
        model, device = self.model, self.model.centre.device
        mean = np.pad(self.tracker.mean, (model.observed, 0))
        covariance = self.tracker.covariance[None, model.inputs :, model.inputs :]
        return Gaussian(torch.tensor(mean, device=device), torch.tensor(covariance, device=device))

    def tracks(
        self, given: np.ndarray, measured: Measurements, smooth: bool = False, slopes: bool = False
    ) -> Iterator[tuple[slice, Track]]:
        """The filter's track, a piece at a time. With `smooth`, the smoother's pieces follow."""
        model, tracker = self.model, self.tracker
        signals = model.standardised(given)[:, model.observed :]
        inputs = carried_forward(signals, tracker.mean[: model.inputs])
        starts = []
        for rows in tracker.pieces(len(given)):
            starts += [tracker.copy()] if smooth else []
            yield rows, tracker.advance(measured, inputs, rows, slopes)
        if smooth:
            yield from (
                (rows, track) for rows, track, _ in smoothed_tracks(starts, measured, inputs)
            )

    def update(
        self, given: np.ndarray, measured: Measurements | None, smooth: bool, advance: Advance
    ) -> Estimate:
        """Go on through what was `measured` in the rows of `given` (T, observed then inputs)."""
        assert measured is not None
        model, m, length = self.model, self.model.observed, len(given)
        slope, offset = (array.cpu().numpy() for array in model.sensor_path.buffers())
        read_out = np.hstack([slope, np.eye(len(slope))[:, model.inputs :]])
        mean, variance = np.zeros((2, length, m + model.hidden))
        covariance = np.empty((length if self.band else 0, model.hidden, model.hidden), np.float32)
        by_row, by_reading = np.empty((2, length)), np.empty((2, len(measured.values)))

        for rows, track in self.tracks(given, measured, smooth):
            mean[rows] = track.means @ read_out
            if self.band:
                variance[rows] = (track.covariances @ read_out * read_out).sum(1)
                covariance[rows] = track.covariances[:, model.inputs :, model.inputs :]
            by_row[:, rows] = track.log_likelihoods, track.widenings
            own = slice(measured.starts[rows.start], measured.starts[rows.stop])
            by_reading[:, own] = track.innovations, track.variances
            advance(len(track.means))

        mean[:, :m] += offset
        variance[:, :m] += model.noise_covariances()[0]
        centre, scale = model.variable_units()
        mean, std = centre + scale * mean, scale * np.sqrt(variance.clip(min=0))
        present = ~np.isnan(given[:, :m])
        np.copyto(mean[:, :m], given[:, :m], where=present)
        np.copyto(std[:, :m], 0.0, where=present)
        sane = np.isfinite(mean).all(1)
        none_aside = np.zeros(len(measured.values), np.int8)
        return Estimate(
            mean,
            std,
            None if sane.all() else int(sane.argmin()),
            covariance if self.band else None,
            by_row=ByRow(by_row[0], by_row[1] > 0),
            by_reading=ByReading(by_reading[0], np.sqrt(by_reading[1]), none_aside),
            errors=np.sqrt(self.tracker.watch.noise),
        )

    def to_arrays(self) -> dict[str, np.ndarray]:
        """All that a later process needs to go on."""
        tracker = self.tracker
        if tracker.fresh:
            return {}
        watch = {name: array.copy() for name, array in tracker.watch._asdict().items()}
        return {"mean": tracker.mean, "covariance": tracker.covariance, **watch}

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        self.tracker = tracker = Tracker(self.tracker.dynamics)
        if "mean" not in arrays:
            return
        mean, covariance = (arrays[name].astype(float) for name in ("mean", "covariance"))
        watch = Watch(*(arrays[name].astype(float) for name in Watch._fields))
        fitting = mean.shape == tracker.mean.shape and covariance.shape == tracker.covariance.shape
        if not fitting or watch.surprise.shape != (1,) or watch.noise.shape != watch.evidence.shape:
            raise ValueError("its state does not fit the model")
        tracker.mean, tracker.covariance, tracker.watch, tracker.fresh = (
            mean,
            covariance,
            watch,
            False,
        )
