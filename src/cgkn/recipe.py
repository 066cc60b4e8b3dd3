"""The settings of a model and its training, in groups by what they steer."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from cgkn.errors import CGKNError, nearest


def _setting(
    default: Any, meaning: str, low: float = 0, high: float = math.inf, of: Any = ()
) -> Any:
    metadata = {"meaning": meaning, "low": low, "high": high, "choices": of}
    if isinstance(default, dict):
        return field(default_factory=dict, metadata=metadata)
    return field(default=default, metadata=metadata)


METHOD_NAMES = ("auto", "paper", "anchored", "closed_loop", "ekf", "multiscale", "local")
# Released names of settings, with the names that they stand for.
ALIASES = {"reach": "localisation_radius", "twins": "folds"}
_TINY = 1e-12
_Widths = tuple[int, ...]


@dataclass(frozen=True)
class Architecture:
    """The model."""

    layout: str = _setting(
        "dense",
        "`ring` is the paper's local form, and `grid` that of the method local",
        of=("dense", "ring", "grid"),
    )
    latent: int = _setting(10, "latent dimension (on a ring, for each site)", low=1)
    modes: int = _setting(0, "patterns that stand for the hidden variables; 0 for none")
    memory: _Widths = _setting((), "delays of the levels that remember the observations", low=1)
    linear_start: bool = _setting(False, "on in the anchored method, and off in the paper's")
    activation: str = _setting("relu", "the networks' units", of=("relu", "silu"))
    autoencoder: _Widths = _setting((32, 64, 64, 32), "hidden widths of φ and of ψ", low=1)
    eta: _Widths = _setting((16, 32, 64, 16), "hidden widths of η", low=1)
    dnn: _Widths = _setting(
        (16, 32, 64, 128, 64, 16), "hidden widths of the DNN, or of a modal model's network", low=1
    )
    residual_net: _Widths = _setting((16, 32, 32, 16), "hidden widths of the residual net", low=1)
    periodic: tuple[str, ...] = _setting(
        (), "the axes that wrap round, for the methods local and multiscale"
    )
    channels: int = _setting(16, "features at each cell of a local model", low=1)
    dilations: _Widths = _setting((4, 2, 1), "spacing of the stencil in each of its blocks", low=1)
    smoothing: _Widths = _setting((2,), "widths, in cells, at which it sees the far field", low=1)


@dataclass(frozen=True)
class Dynamics:
    """Scaling, time, symmetry and noise."""

    standardise: bool = _setting(True, "scale by the training mean and standard deviation")
    dt: float = _setting(0.01, "model time between samples; it scales η's output", low=_TINY)
    discrete_time: bool = _setting(False, "forecast by one Euler step a sample, not by RK4")
    correlated_noise: bool = _setting(False, "let the noises of all variables be correlated")
    mirrored: tuple[str, ...] = _setting(
        (), "hidden variables whose signs can flip together with no effect on the observations"
    )
    sigma1: float = _setting(0.0, "starting σ₁; 0 takes it from the quadratic variation")
    sigma2: float = _setting(0.0, "starting σ₂; 0 takes it from the quadratic variation")

    @property
    def forecast_method(self) -> str:
        """Forecasts after training take one step a sample with this integrator."""
        return "euler" if self.discrete_time else "rk4"


@dataclass(frozen=True)
class Filtering:
    """The filter."""

    scheme: str = _setting("discrete", "the filter's scheme", of=("discrete", "euler"))
    localisation_radius: int = _setting(
        0,
        "sites beyond which a ring's covariance is cut, or the width of an ensemble's taper in "
        "cells; 0 for no localisation",
    )
    members: int = _setting(32, "size of a local model's ensemble", low=4, high=1024)
    inflation: float = _setting(
        0.35, "share of lost spread that it gets back; validated unless stated", high=1
    )
    model_noise: float = _setting(1.0, "size of its noise, over that of the errors of a step")
    covariance_every: int = _setting(
        1, "with localisation and 32 bits, rows between steps of the covariance; 0 validates it"
    )
    initial_variance: float = _setting(0.01, "the filter starts at N(0, this × I)", low=_TINY)
    filter_bits: int = _setting(
        64, "precision of the filter in training, or with localisation", of=(32, 64)
    )


@dataclass(frozen=True)
class Scoring:
    """Scoring."""

    horizon: int = _setting(10, "length of a forecast window, N_s", low=2, high=100_000)
    warm_up: int = _setting(0, "samples left out of the DA score, N_b")
    unscored: tuple[str, ...] = _setting((), "variables left out of the forecast loss and score")

    def scored(self, names: Sequence[str]) -> list[int]:
        """Give the positions of the variables that count in the forecast loss and score."""
        return [i for i, name in enumerate(names) if name not in self.unscored]


@dataclass(frozen=True)
class Losses:
    """The losses."""

    autoencoder_weight: float = _setting(1.0, "weight of L_AE")
    forecast_weight: float = _setting(1.0, "weight of L_u")
    latent_weight: float = _setting(1.0, "weight of L_v")
    da_weight: float = _setting(1.0, "weight of L_DA")
    norm: str = _setting("squares", "`roots` takes each term's root", of=("squares", "roots"))
    forecast_windows: int = _setting(200, "forecast windows in a step", low=1)
    filtered_windows: int = _setting(0, "further forecast windows, started from the filter's mean")
    integrator: str = _setting("rk4", "integrator in training", of=("euler", "midpoint", "rk4"))
    stride: int = _setting(1, "samples in an integrator step", low=1)
    substeps: float = _setting(
        1.0, "integrator steps in a stride; below 1, a spline gives the samples between", low=_TINY
    )
    da_window: int = _setting(1000, "length of a DA window, N_l", low=2)
    da_windows: int = _setting(1, "DA windows in a step", low=1)
    da_warm_up: int = _setting(100, "samples left out of the DA loss")
    da_start: str = _setting("zero", "the mean that starts a DA window", of=("zero", "encoded"))
    decode_every: int = _setting(1, "spacing of the samples in L_DA and L_AE", low=1)
    input_noise: float = _setting(0.0, "largest noise on a local model's scaled fields in training")
    accumulate: int = _setting(
        1, "parts to take the forecast windows in, to save memory or use threads", low=1
    )

    def forecast_span(self, horizon: int) -> int:
        """A training forecast has this many samples: the horizon, rounded up to whole strides."""
        return math.ceil((horizon - 1) / self.stride) * self.stride + 1


@dataclass(frozen=True)
class Stages:
    """The stages of training."""

    pretrain_steps: int = _setting(0, "steps without the DA loss")
    one_step_batch: int = _setting(0, "if set, pre-train on this many single Euler steps instead")
    reinitialise: bool = _setting(False, "discard the pre-trained networks and keep only σ₁")
    steps: int = _setting(1000, "steps on all the losses")
    trial_steps: int = _setting(0, "of `steps`, a cautious first part; the rest follow if it gains")
    residual_steps: int = _setting(1000, "steps for the residual net")


@dataclass(frozen=True)
class Optimisation:
    """The optimiser."""

    optimiser: str = _setting("soap", "the optimiser", of=("soap", "adam"))
    learning_rate: float = _setting(0.003, "peak learning rate", low=_TINY)
    noise_learning_rate: float = _setting(0.01, "the same for log σ; 0 keeps the noise fixed")
    weight_decay: float = _setting(0.0, "decoupled weight decay")
    schedule: str = _setting("cosine", "learning-rate schedule", of=("cosine", "constant"))
    ramp_steps: int = _setting(50, "steps over which the learning rate first rises")
    clip: float = _setting(1.0, "largest gradient norm; 0 for no clipping")


@dataclass(frozen=True)
class Selection:
    """Validation."""

    validation: float = _setting(0.1, "last fraction of the rows, kept for validation", high=0.5)
    validate_every: int = _setting(250, "steps between validations", low=1)
    keep: str = _setting(
        "best", "end with the weights that validate best, or the last", of=("best", "last")
    )
    patience: int = _setting(0, "stop after this many validations without a gain; 0 for never")
    folds: int = _setting(4, "most further folds of cross-validation, to calibrate the band")


@dataclass(frozen=True)
class Regression:
    """CG-Reg."""

    threshold: float = _setting(0.001, "causation entropy above which a term is kept")
    thresholds: dict[str, float] = _setting({}, "the same, for the named variables")
    intercept: bool = _setting(True, "fit a constant term")


@dataclass(frozen=True, init=False)
class Recipe:
    """A recipe has one of each group. Lengths are in samples.

    Users give and read a setting by its name alone: `Recipe(dt=0.1).dt`. The library takes the
    group that it needs, so its signatures show what steers each part.
    """

    architecture: Architecture
    dynamics: Dynamics
    filter: Filtering
    scoring: Scoring
    losses: Losses
    stages: Stages
    optimisation: Optimisation
    selection: Selection
    regression: Regression

    def __init__(self, **settings: Any) -> None:
        groups = {name: settings.pop(name, None) or kind() for name, kind in GROUPS.items()}
        checked = check_settings(settings)
        for name, group in groups.items():
            own = {key: value for key, value in checked.items() if _GROUP_OF[key] == name}
            object.__setattr__(self, name, dataclasses.replace(group, **own))
        self._check_together()

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            name = ALIASES.get(name, name)
            if name not in _GROUP_OF:
                raise AttributeError(f"A recipe has no setting {name!r}.")
            return getattr(getattr(self, _GROUP_OF[name]), name)

    def settings(self) -> dict[str, Any]:
        """Give every setting by its name."""
        return {k: v for group in dataclasses.asdict(self).values() for k, v in group.items()}

    def changed(self, **settings: Any) -> "Recipe":
        return Recipe(**vars(self) | settings)

    @property
    def forecast_span(self) -> int:
        return self.losses.forecast_span(self.scoring.horizon)

    def _check_together(self) -> None:
        model, filtering, losses = self.architecture, self.filter, self.losses
        ring, localised = model.layout == "ring", filtering.localisation_radius > 0
        if losses.da_warm_up + losses.decode_every >= losses.da_window:
            raise CGKNError(
                f"da_window ({losses.da_window}) must exceed da_warm_up plus decode_every "
                f"({losses.da_warm_up} + {losses.decode_every}). Lengthen it or shorten them."
            )
        if ring and (self.dynamics.correlated_noise or model.linear_start):
            raise CGKNError("A ring model needs correlated_noise and linear_start to be false.")
        if localised and not (model.layout != "dense" and filtering.scheme == "discrete"):
            raise CGKNError(
                "localisation_radius (or reach) needs layout ring and the discrete scheme. "
                "Set it to 0."
            )
        if filtering.covariance_every > 1 and not (localised and filtering.filter_bits == 32):
            raise CGKNError(
                "covariance_every needs a localisation_radius, and filter_bits 32. Set it to 1."
            )
        if not model.smoothing:
            raise CGKNError("smoothing needs at least one width.")
        if model.modes and ring:
            raise CGKNError("A ring model keeps every variable. Set modes to 0.")
        if model.memory and not (model.linear_start and steps_row_by_row(self.settings())):
            raise CGKNError(
                "memory needs linear_start, and one Euler step a sample: discrete_time, the euler "
                "integrator, a stride and substeps of 1, and the discrete scheme."
            )
        if losses.filtered_windows and losses.da_window <= losses.da_warm_up + self.forecast_span:
            raise CGKNError("filtered_windows needs a da_window above da_warm_up plus horizon.")


GROUPS: dict[str, Any] = {group.name: group.type for group in dataclasses.fields(Recipe)}
SETTINGS = {entry.name: entry for group in GROUPS.values() for entry in dataclasses.fields(group)}
_GROUP_OF = {f.name: name for name, group in GROUPS.items() for f in dataclasses.fields(group)}


class ReleasedNames(dict[str, Any]):
    """Settings are listed here under their released names, and found under the present ones too."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        self._released = {present: released for released, present in ALIASES.items()}
        super().__init__({self._released.get(k, k): v for k, v in settings.items()})

    def __missing__(self, name: str) -> Any:
        return self[self._released[name]]


ROW_BY_ROW = {
    "discrete_time": True,
    "integrator": "euler",
    "stride": 1,
    "substeps": 1,
    "scheme": "discrete",
}


def steps_row_by_row(settings: Mapping[str, Any]) -> bool:
    """Say whether nothing in `settings` stops the model from being one map from row to row."""
    return all(settings.get(name, value) == value for name, value in ROW_BY_ROW.items())


def _check_value(name: str, value: Any, kind: type, rules: Mapping[str, Any]) -> Any:
    value = value.item() if hasattr(value, "item") else value
    if kind is float and type(value) is int:
        value = float(value)
    low, high, choices = rules["low"], rules["high"], rules["choices"]
    valid = type(value) is kind
    wanted = {bool: "true or false", str: "a name", int: "a whole number", float: "a number"}[kind]
    if choices:
        valid = valid and value in choices
        wanted = "one of " + ", ".join(map(str, choices))
    elif kind in (int, float):
        valid = valid and low <= value <= high and math.isfinite(value)
        wanted += " above 0" if low == _TINY else f" of at least {low}"
        wanted += f" and at most {high}" if high < math.inf else ""
    if not valid:
        raise CGKNError(f"The setting {name} must be {wanted}, not {value!r}.")
    return value


def describe_settings() -> str:
    """Each group's settings and their meanings, as plain text."""
    names = {present: f"{present}, or {released}" for released, present in ALIASES.items()}
    return "\n\n".join(
        "\n".join(
            [
                str(group.__doc__).rstrip("."),
                *(
                    f"  {names.get(f.name, f.name)}: {f.metadata['meaning']}"
                    for f in dataclasses.fields(group)
                ),
            ]
        )
        for group in GROUPS.values()
    )


def check_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return some of a recipe's settings under their present names and in their proper types,
    or say which one is wrong."""
    checked: dict[str, Any] = {}
    for name, value in settings.items():
        name = ALIASES.get(name, name)
        if name not in SETTINGS:
            hint = nearest(name, [*SETTINGS, *ALIASES], "See docs/configuration.md.")
            raise CGKNError(f"There is no setting called {name}. {hint}")
        default, rules = SETTINGS[name].default, SETTINGS[name].metadata
        if isinstance(default, tuple):
            items = value if isinstance(value, list | tuple) else [value]
            kind = int if SETTINGS[name].type == _Widths else str
            checked[name] = tuple(_check_value(name, item, kind, rules) for item in items)
        elif default is dataclasses.MISSING:
            if not isinstance(value, Mapping):
                raise CGKNError(f"The setting {name} must map names to numbers, not {value!r}.")
            checked[name] = {k: _check_value(name, v, float, rules) for k, v in value.items()}
        else:
            checked[name] = _check_value(name, value, type(default), rules)
    return checked
