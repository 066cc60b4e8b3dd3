"""The model file. Nothing in it is trusted until it has been checked against the rest."""

import hashlib
import math
import os
from dataclasses import asdict, fields
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import torch
import xarray as xr

from cgkn.io.record import Schema
from cgkn.io.series import Variable
from cgkn.io.times.axis import TimeStep
from cgkn.io.times.cycles import check_cycles, cycle_names
from cgkn.io.times.storage import time_array, time_index
from cgkn.io.writing.archive import Refusal, write_archive
from cgkn.models.base import ConditionalGaussianModel, DynamicalModel, Spec
from cgkn.models.build import KINDS, build_model
from cgkn.models.fitted import Fitted
from cgkn.models.parts.basis import Basis
from cgkn.models.parts.calibration import TERMS, USES, Calibration, Format2Calibration
from cgkn.models.parts.limits import SensorLimits
from cgkn.models.parts.networks import Network
from cgkn.models.report import Report
from cgkn.models.ridge import LaggedRidge
from cgkn.models.storage.header import FORMAT_VERSION, reading_model
from cgkn.models.storage.migration import Arrays, in_format_2_order
from cgkn.recipe import Recipe

_NAME_LISTS = ("observed", "hidden", "inputs", "clock")
_Part = TypeVar("_Part", Basis, LaggedRidge, SensorLimits, Calibration, Format2Calibration)


def _plain(attrs: dict[Any, Any]) -> dict[str, Any]:
    """Attributes as JSON can hold them."""
    values = (np.asarray(value) for value in attrs.values())
    plain = (v.tolist() if v.dtype.kind in "iufU" else str(v) for v in values)
    return dict(zip(map(str, attrs), plain, strict=True))


def _store_field(name: str, field: Variable, prefix: str, arrays: Arrays) -> dict[str, Any]:
    assert field.grid is not None
    coordinates = []
    for i, (label, coordinate) in enumerate(field.grid.coords.items()):
        values = coordinate.values
        arrays[f"{prefix}/{i}"] = (
            values if values.dtype.kind in "iufbMmSU" else np.array(values, str)
        )
        coordinates.append([str(label), [*map(str, coordinate.dims)], _plain(coordinate.attrs)])
    edges = {}
    for i, (label, (limits, variable)) in enumerate(field.grid.attrs.get("edges", {}).items()):
        arrays[f"{prefix}/edges/{i}"] = variable.values.astype(float)
        edges[label] = [limits, [*map(str, variable.dims)]]
    return {
        "edges": edges,
        "name": name,
        "attrs": field.attrs,
        "single": field.values.dtype == np.float32,
        "sizes": {str(dimension): size for dimension, size in field.grid.sizes.items()},
        "time_axis": field.grid.attrs["time_axis"],
        "coordinates": coordinates,
    }


def _tensors(model: DynamicalModel) -> dict[str, torch.Tensor]:
    """Views of the model's state under the names that a file gives it: layer by layer.

    Their order is part of the format, since state files hold a digest of them.
    """
    state = model.state_dict()
    tensors: dict[str, torch.Tensor] = {}
    for name, module in model.named_modules():
        tensors |= {key: tensor for key, tensor in state.items() if key.rpartition(".")[0] == name}
        if isinstance(module, Network):
            del tensors[f"{name}.weights"]
            for depth, layer in enumerate(module.layers):
                tensors[f"{name}.layers.{depth}.weight"] = layer.weight.detach()
                tensors[f"{name}.layers.{depth}.bias"] = layer.bias.detach()
    return tensors


def _weights(model: DynamicalModel, role: str) -> Arrays:
    return {f"{role}/{name}": tensor.cpu().numpy() for name, tensor in _tensors(model).items()}


def save_model(fitted: Fitted, path: str | os.PathLike[str]) -> None:
    models = {"model": fitted.model} | ({"linear": fitted.linear} if fitted.linear else {})
    arrays = {k: v for role, model in models.items() for k, v in _weights(model, role).items()}
    parts = {"basis": fitted.basis, "ridge": fitted.ridge, "limits": fitted.limits}
    parts |= {f"{role}_band": getattr(model, "calibration", None) for role, model in models.items()}
    for role, part in parts.items():
        arrays |= {f"{role}/{name}": array for name, array in (vars(part) if part else {}).items()}
    schema = dict(vars(fitted.schema))
    whole = enumerate(schema.pop("fields").items())
    header: dict[str, Any] = {
        "models": {role: asdict(model.spec) for role, model in models.items()},
        "schema": schema,
        "fields": [_store_field(name, v, f"fields/{i}", arrays) for i, (name, v) in whole],
        "step": asdict(fitted.step),
        "climatology": fitted.climatology,
        "ranges": fitted.ranges,
        "seed": fitted.seed,
        "report": asdict(fitted.report),
    }
    if fitted.last_times is not None:
        arrays["last_times"], header["calendar"] = time_array(fitted.last_times)
    write_archive(path, FORMAT_VERSION, header, arrays)


def model_digest(fitted: Fitted) -> str:
    """The same for the same model, wherever it was loaded."""
    digest = hashlib.sha256(repr(fitted.model.spec.names).encode())
    weights, older = _weights(fitted.model, "model"), getattr(fitted.model, "calibration", None)
    for array in (
        in_format_2_order(weights, older)
        if isinstance(older, Format2Calibration)
        else weights.values()
    ):
        digest.update(array.tobytes())
    return digest.hexdigest()


def _require(condition: object, what: str) -> None:
    if not condition:
        raise ValueError(f"its header disagrees with its arrays, or is invalid, in {what}")


def _texts(items: Any, what: str) -> tuple[str, ...]:
    _require(isinstance(items, list) and all(isinstance(item, str) for item in items), what)
    return tuple(items)


def _least_numbers(spec: Spec) -> int:
    """About how many numbers a model holds, and never more."""
    recipe, sites = spec.recipe, spec.layout.sites
    known = spec.given + (len(spec.observed) + len(spec.inputs)) * len(recipe.memory)
    m = len(spec.observed) // sites
    hidden = len(spec.hidden) // sites
    n = recipe.latent

    def chain(*sizes: int) -> int:
        return sum((fan_in + 1) * fan_out for fan_in, fan_out in pairwise(sizes))

    if spec.kind in ("cgreg", "linear"):
        return (known + len(spec.hidden)) ** 2 * (1 + known * (spec.kind == "cgreg"))
    if spec.kind == "closed_loop":
        return chain(hidden, *recipe.dnn, hidden) + (known + hidden) ** 2 // 2
    if spec.kind == "dnn":
        size = 1 if sites > 1 else m + hidden
        return chain(size, *recipe.dnn, size) + size**2 * recipe.linear_start
    widths = [width + spec.carried_units for width in recipe.eta]
    rows = m + n * (spec.kind == "cgkn")
    eta = chain(m, *widths, rows * (n + 1)) + n**2 * (spec.kind == "koopnet")
    squares = (m + n) ** 2 * recipe.correlated_noise + (known + n) ** 2 * recipe.linear_start
    coders = chain(hidden, *recipe.autoencoder, n) + chain(n, *recipe.autoencoder, hidden)
    return eta + squares + coders + chain(m, *recipe.residual_net, hidden)


def _check_size(spec: Spec, own: Arrays) -> None:
    recipe = spec.recipe
    _require(spec.kind in KINDS, "the kind of model")
    depth = max(map(len, (recipe.autoencoder, recipe.eta, recipe.dnn, recipe.residual_net)))
    small = _least_numbers(spec) <= sum(array.size for array in own.values())
    _require(small and depth <= 100 + len(own), "the sizes of the networks")


def _restore_model(
    role: str, stored: dict[str, Any], arrays: Arrays, model_class: type[DynamicalModel] | None
) -> DynamicalModel:
    observed, hidden, inputs, clock = (_texts(stored.get(key, []), key) for key in _NAME_LISTS)
    recipe = Recipe(**stored["recipe"])
    carried = stored.get("carried_units", 0)
    spec = Spec(stored["kind"], observed, hidden, recipe, inputs, clock, carried)
    own = {k.removeprefix(f"{role}/"): v for k, v in arrays.items() if k.startswith(f"{role}/")}
    _require((observed or spec.kind == "closed_loop") and hidden and carried >= 0, "the variables")
    if spec.kind == "own":
        model = build_model(spec, model_class=model_class)
    else:
        _check_size(spec, own)
        model = build_model(spec)
    tensors = _tensors(model)
    shapes = {name: tuple(tensor.shape) for name, tensor in tensors.items()}
    agreeing = shapes == {name: array.shape for name, array in own.items()}
    if spec.kind == "own" and not agreeing:
        raise Refusal(
            f"The stored weights do not fit the layers of {type(model).__name__}. Give the class "
            "as it was when the model was fitted."
        )
    _require(agreeing, "the shapes")
    _require(np.isfinite(own["centre"]).all() and (own["scale"] > 0).all(), "the scaling")
    for name, tensor in tensors.items():
        tensor.copy_(torch.tensor(own[name]))
    if isinstance(model, ConditionalGaussianModel):
        older = _restore_part(Format2Calibration, f"{role}_band", arrays)
        model.calibration = older or _restore_part(Calibration, f"{role}_band", arrays)
    return model


def _restore_field(stored: dict[str, Any], prefix: str, arrays: Arrays, most: int) -> Variable:
    sizes = stored["sizes"]
    count = math.prod(sizes.values())
    _require(0 < count <= most and 0 <= stored["time_axis"] <= len(sizes), "the size of a field")
    coordinates = {
        name: (dims, arrays[f"{prefix}/{i}"], attrs)
        for i, (name, dims, attrs) in enumerate(stored["coordinates"])
    }
    numbers = np.arange(count).reshape([*sizes.values()])
    grid = xr.DataArray(numbers, coordinates, [*sizes], attrs={"time_axis": stored["time_axis"]})
    grid.attrs["edges"] = {
        name: (limits, xr.Variable(dims, arrays[f"{prefix}/edges/{i}"]))
        for i, (name, (limits, dims)) in enumerate(stored.get("edges", {}).items())
    }
    no_rows = np.empty((0, count), np.float32 if stored["single"] else float)
    return Variable(no_rows, dict(stored["attrs"]), grid)


def _restore_part(kind: type[_Part], role: str, arrays: Arrays) -> _Part | None:
    if f"{role}/{fields(kind)[0].name}" not in arrays:
        return None
    stored = {field.name: arrays[f"{role}/{field.name}"] for field in fields(kind)}
    return kind(**{k: v.astype(int if k == "kinds" else float) for k, v in stored.items()})


def _restore_schema(header: dict[str, Any], arrays: Arrays, most_cells: int) -> Schema:
    stored = header["schema"]
    names = [_texts(stored[key], key) for key in ("observed", "hidden", "inputs", "cycles")]
    for key in ("units", "labels", "habits"):
        _require(isinstance(stored[key], dict), key)
        _texts([*stored[key].values()], key)
    _require(len(header["fields"]) <= sum(map(len, names)), "the fields")
    whole = {
        field["name"]: _restore_field(field, f"fields/{i}", arrays, most_cells)
        for i, field in enumerate(header["fields"])
    }
    observed, hidden, inputs, cycles = names
    return Schema(
        observed,
        hidden,
        inputs,
        cycles,
        stored["units"],
        stored["labels"],
        whole,
        bool(stored["cycles_found"]),
        stored["habits"],
        {
            name: [v if v is None else float(v) for v in (low, high)]
            for name, (low, high) in stored["bounds"].items()
        },
    )


def _check_band(model: DynamicalModel | None, columns: int) -> None:
    band = getattr(model, "calibration", None)
    if model is None or band is None:
        return
    if isinstance(band, Calibration):
        kinds, watched = band.weights.shape[-1], model.layout.watched
        _require(band.kinds.min() >= 0 and band.kinds.max() < kinds, "the calibration")
        shapes = [(len(USES), TERMS, kinds), (columns,), (3 + watched, columns), (model.hidden,)]
    else:
        observed, hidden = (count // model.layout.sites for count in (model.observed, model.hidden))
        cells = columns - model.observed if model.recipe.modes else 0
        leads = max(1, len(band.lead_factor))
        shapes = [(2, hidden), (2, hidden), (hidden,), (leads, observed + hidden), (3, cells)]
    _require([array.shape for array in vars(band).values()] == shapes, "the calibration")


def _check_agreement(fitted: Fitted) -> None:
    spec, schema, basis, ridge = fitted.model.spec, fitted.schema, fitted.basis, fitted.ridge
    cells = sum(map(schema.size, schema.hidden))
    hidden = len(spec.hidden)
    _require(schema.columns(schema.observed) == spec.observed, "the observed variables")
    _require(schema.columns(schema.inputs) == spec.inputs, "the inputs")
    _require(
        cycle_names(check_cycles([*schema.cycles], fitted.step, "")) == spec.clock, "the cycles"
    )
    if basis is None:
        _require(cells == hidden, "the hidden variables")
    else:
        by_mode = {"patterns": (hidden, cells), "damping": (hidden,)}
        fitting = (own.shape == by_mode.get(name, (cells,)) for name, own in vars(basis).items())
        _require(all(fitting), "the basis")
    if ridge is not None:
        rows, columns = ridge.weights.shape
        given = ridge.centre.shape == ridge.scale.shape == (spec.given,)
        _require(given and columns == hidden and rows > 1 and not (rows - 1) % spec.given, "ridge")
    if fitted.linear is not None:
        other = fitted.linear.spec
        _require((other.names, other.given) == (spec.names, spec.given), "the linear model")
    for model in (fitted.model, fitted.linear):
        _check_band(model, len(spec.observed) + cells)
    if fitted.limits is not None:
        shapes = {array.shape for array in vars(fitted.limits).values()}
        _require(shapes == {(len(spec.observed) or cells,)}, "the sensors' limits")
    _require(len(fitted.climatology) == len(spec.names), "the climatology")


def _check_class(header: dict[str, Any], model_class: type[DynamicalModel] | None) -> None:
    """The file holds the name of a user's class only to tell it here. Nothing is imported by it."""
    own, name = header["models"]["model"]["kind"] == "own", header["report"]["method"]
    if own and model_class is None:
        raise Refusal(
            f"This model is of a class of your own, {name!r}. In Python, give that class again: "
            "cgkn.load(path, method=...)."
        )
    if not own and model_class is not None:
        raise Refusal(f"This model was fitted by the method {name!r}. Load it without a class.")


def load_model(
    path: str | os.PathLike[str], model_class: type[DynamicalModel] | None = None
) -> Fitted:
    """Read a model onto the CPU."""
    with reading_model(path) as (header, arrays):
        _check_class(header, model_class)
        stored = header["models"].items()
        models = {role: _restore_model(role, s, arrays, model_class) for role, s in stored}
        basis = _restore_part(Basis, "basis", arrays)
        spec = models["model"].spec
        most_cells = max(spec.given, len(spec.hidden), len(basis.centre) if basis else 0)
        fitted = Fitted(
            models["model"],
            _restore_schema(header, arrays, most_cells),
            TimeStep(**header["step"]),
            [*map(float, header["climatology"])],
            {name: [float(low), float(high)] for name, (low, high) in header["ranges"].items()},
            int(header["seed"]),
            Report.restored(header["report"]),
            basis,
            models.get("linear"),
            _restore_part(LaggedRidge, "ridge", arrays),
            None if spec.observed else time_index(arrays["last_times"], header["calendar"]),
            _restore_part(SensorLimits, "limits", arrays),
        )
        _check_agreement(fitted)
    return fitted
