"""A model together with all that it knows of its data."""

from dataclasses import dataclass, field

import pandas as pd

from cgkn.io.record import Schema
from cgkn.io.times.axis import TimeStep
from cgkn.models.base import DynamicalModel
from cgkn.models.report import Loss, Report
from cgkn.models.ridge import LaggedRidge
from cgkn.observations.quality import SensorLimits


@dataclass(frozen=True)
class Fitted:
    """If the model has a basis, its hidden variables are its modes, and the schema's its cells.

    `climatology` has the training mean of each of the model's variables, and `ranges` the least
    and the greatest value of the schema's. `linear` and `ridge` are the baselines of `score`.
    For a model without fixed sensors, the `last_times` of training fix where its rows lie. With
    `quality_control`, its `limits` apply unless a user forbids that. The `increments` say how each
    hidden variable changes in a step (`cgkn.training.increments`). The `area_inflations` are
    those of `cgkn.calibration.members`. The `losses` and `devices` of its training are not stored.
    """

    model: DynamicalModel
    schema: Schema
    step: TimeStep
    climatology: list[float]
    ranges: dict[str, list[float]]
    seed: int
    report: Report
    linear: DynamicalModel | None = None
    ridge: LaggedRidge | None = None
    last_times: pd.Index | None = None
    limits: SensorLimits | None = None
    quality_control: bool = True
    increments: dict[str, list[float]] = field(default_factory=dict)
    area_inflations: dict[str, list[float]] = field(default_factory=dict)
    losses: tuple[Loss, ...] = ()
    devices: tuple[str, ...] = ()
