"""A model's results depend on these constants, so each model file holds its own.

The values here are for new fits. A change to one leaves every stored model as it was.
"""

from typing import NamedTuple


class NetworkConstants(NamedTuple):
    # The linear paths see the whole memory. Networks that saw more levels mostly fitted noise.
    levels_seen: int = 2
    # In a local model, features of size one stand for a displacement of about so many cells.
    displacement_cells: float = 4.0


class FilterConstants(NamedTuple):
    # An estimate without any skill errs by twice the climatological variance.
    variance_ceiling: float = 2.0
    # A Jacobian is a secant over ± √3 standard deviations, and never over less than this.
    smallest_spread: float = 0.01
    # Members stay within so many climatological deviations, where the networks have seen data.
    member_limit: float = 8.0
    # No estimate this far from zero, in the model's scaled units, means anything.
    divergence_limit: float = 1e6


class ExtendedConstants(NamedTuple):
    """These steer the extended Kalman filter. The ensemble filter shares its test for divergence,
    its estimate of errors, and the `representation_share`."""

    # A network's errors last for some rows, which white noise does not allow for. So with one, the
    # covariance is multiplied by this before each step.
    inflation: float = 1.04
    # The modes may leave out this share of the variance. Fainter modes only follow the others, and
    # a filter that lets them stray asks the network about states that it has never seen.
    representation_share: float = 3e-4
    # No observation is trusted to more than this share of its variable's variance.
    least_variance: float = 1e-8
    # A normalised innovation squared counts for no more than this, so one spike raises no alarm.
    largest_square: float = 9.0
    # A cumulative sum gains what those squares exceed `usual_square` by. Above `alarm`, the filter
    # has diverged.
    usual_square: float = 2.0
    alarm: float = 16.0
    # One row's innovations share one forecast error, so no more than this many count.
    most_counted: float = 4.0
    # An error that must be estimated starts at this share of its variable's standard deviation,
    # which counts as so many observations.
    first_error: float = 0.3
    first_evidence: float = 4.0
    # It forgets its evidence over about this many observations, and moves by so many of Newton's
    # steps, since it starts far too large.
    remembered: float = 2000.0
    error_step: float = 2.0


class LocalisationConstants(NamedTuple):
    # An ensemble's taper ends at this many radii.
    taper_radii: float = 3.0
    # Small scales go together over about so many cells, and so do not all cancel in an area.
    correlated_cells: float = 64.0
    # In a tile, rounding needs this much variance in every scaled observation.
    least_variance: float = 1e-6


class LinearisationConstants(NamedTuple):
    """These steer the regression that makes a nonlinear observation operator linear."""

    iterations: int = 2
    # The quadrature has up to so many points in all, and so many nodes along each field.
    most_points: int = 250
    most_nodes: int = 7
    # A flat function still gets this slope, in errors for each climatological deviation.
    least_slope: float = 0.01


class BandConstants(NamedTuple):
    """These steer the running statistics of the observations, and the band that they predict."""

    # The normalised innovation squared is averaged over each of these many rows, and no
    # observation counts for more than `largest_square`. The band uses the first span, and quality
    # control the last.
    innovation_spans: tuple[int, ...] = (3, 30)
    largest_square: float = 25.0
    # The share of rows without any observation is averaged over each of these many horizons. The
    # band uses the first.
    outage_horizons: tuple[int, ...] = (1,)
    # The silence of each fixed sensor is followed, if there are no more than this many.
    most_watched: int = 16
    # A silent sensor's whole impact is reached over this many horizons.
    silence_horizons: float = 8.0
    # The filter's variance counts as a ratio to its usual one up to `largest_ratio`, and as an
    # excess from `excess_from` times the usual.
    largest_ratio: float = 16.0
    excess_from: float = 2.0


class ObservationConstants(NamedTuple):
    # So many implausible observations in a row are rejected, and further ones believed.
    patience: int = 3
    # Nothing is believed that lies this many times the training range beyond it.
    wild: float = 1000.0
    # A place is on land if more than this share of its weight falls on cells without values.
    most_land: float = 0.5
    # A row with a smaller share of its cells, and fewer than two for each mode, has no modes.
    least_share: float = 0.5


class Constants(NamedTuple):
    network: NetworkConstants = NetworkConstants()
    filter: FilterConstants = FilterConstants()
    extended: ExtendedConstants = ExtendedConstants()
    localisation: LocalisationConstants = LocalisationConstants()
    linearisation: LinearisationConstants = LinearisationConstants()
    band: BandConstants = BandConstants()
    observations: ObservationConstants = ObservationConstants()
