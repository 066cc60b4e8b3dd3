"""The model file. Nothing in it is trusted until it has been checked against the rest."""

import hashlib
import math
import os
from collections.abc import Iterable
from dataclasses import asdict, fields
from typing import Any, TypeVar

import numpy as np
import torch
import xarray as xr

from cgkn.calibration.band import VarianceRegression
from cgkn.constants import Constants
from cgkn.io.record import Schema
from cgkn.io.series import Variable
from cgkn.io.times.axis import TimeStep
from cgkn.io.times.cycles import check_cycles, cycle_names
from cgkn.io.times.storage import time_array, time_index
from cgkn.io.writing.archive import Refusal, write_archive
from cgkn.models.base import DynamicalModel, Spec
from cgkn.models.build import KINDS, build_model, least_numbers
from cgkn.models.fitted import Fitted
from cgkn.models.parts.basis import Basis
from cgkn.models.parts.damping import Damping
from cgkn.models.parts.grid import GridPoints
from cgkn.models.parts.networks import Network
from cgkn.models.parts.tiles import TiledPoints
from cgkn.models.report import Report
from cgkn.models.ridge import LaggedRidge
from cgkn.observations.quality import SensorLimits
from cgkn.recipe import Recipe
from cgkn.storage.header import FORMAT_VERSION, reading_model
from cgkn.storage.legacy.format2 import Format2Calibration
from cgkn.storage.legacy.format3 import Format3Calibration
from cgkn.storage.legacy.models import Arrays

_NAME_LISTS = ("observed", "hidden", "inputs", "clock")
_CALIBRATIONS: dict[str, Any] = {
    "regression": VarianceRegression,
    "format 2": Format2Calibration,
    "format 3": Format3Calibration,
}
_WHOLE_NUMBERS = ("kinds", "variables", "numbers", "axes", "owners", "tiles")
_BASES: dict[str, type[Basis]] = {"local": GridPoints, "multiscale": TiledPoints}
_Part = TypeVar("_Part", Basis, Damping, LaggedRidge, SensorLimits)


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


def weights_of(model: DynamicalModel, role: str) -> Arrays:
    return {f"{role}/{name}": tensor.cpu().numpy() for name, tensor in _tensors(model).items()}


def _described(model: DynamicalModel) -> dict[str, Any]:
    names = {kind: name for name, kind in _CALIBRATIONS.items()}
    calibration = names.get(type(model.calibration))
    return model.spec.described() | {"calibration": calibration}


def save_model(fitted: Fitted, path: str | os.PathLike[str]) -> None:
    models = {"model": fitted.model} | ({"linear": fitted.linear} if fitted.linear else {})
    arrays = {k: v for role, model in models.items() for k, v in weights_of(model, role).items()}
    parts: dict[str, Any] = {
        "basis": fitted.model.spec.basis,
        "ridge": fitted.ridge,
        "limits": fitted.limits,
        "damping": fitted.model.damping,
    }
    parts |= {f"{role}_band": model.calibration for role, model in models.items()}
    for role, part in parts.items():
        arrays |= {f"{role}/{name}": array for name, array in (vars(part) if part else {}).items()}
    schema = dict(vars(fitted.schema))
    whole = enumerate(schema.pop("fields").items())
    header: dict[str, Any] = {
        "models": {role: _described(model) for role, model in models.items()},
        "schema": schema,
        "fields": [_store_field(name, v, f"fields/{i}", arrays) for i, (name, v) in whole],
        "step": asdict(fitted.step),
        "climatology": fitted.climatology,
        "ranges": fitted.ranges,
        "increments": fitted.increments,
        "area_inflations": fitted.area_inflations,
        "seed": fitted.seed,
        "quality_control": fitted.quality_control,
        "report": asdict(fitted.report),
    }
    if fitted.last_times is not None:
        arrays["last_times"], header["calendar"] = time_array(fitted.last_times)
    write_archive(path, FORMAT_VERSION, header, arrays)


def digest_of(spec: Spec, weights: Iterable[np.ndarray]) -> str:
    digest = hashlib.sha256(repr(spec.names).encode())
    for array in weights:
        digest.update(array.tobytes())
    return digest.hexdigest()


def model_digest(fitted: Fitted) -> str:
    """It is the same for the same model, wherever that was loaded."""
    return digest_of(fitted.model.spec, weights_of(fitted.model, "model").values())


def _require(condition: object, what: str) -> None:
    if not condition:
        raise ValueError(f"its header disagrees with its arrays, or is invalid, in {what}")


def _texts(items: Any, what: str) -> tuple[str, ...]:
    _require(isinstance(items, list) and all(isinstance(item, str) for item in items), what)
    return tuple(items)


def _check_size(spec: Spec, own: Arrays) -> None:
    recipe = spec.recipe
    _require(spec.kind in KINDS, "the kind of model")
    depth = max(
        map(
            len,
            (
                recipe.architecture.autoencoder,
                recipe.architecture.eta,
                recipe.architecture.dnn,
                recipe.architecture.residual_net,
            ),
        )
    )
    small = least_numbers(spec) <= sum(array.size for array in own.values())
    _require(small and depth <= 100 + len(own), "the sizes of the networks")


def _constants(stored: dict[str, dict[str, Any]]) -> Constants:
    """Each must be there, with the type of its default."""

    def checked(value: Any, default: Any) -> Any:
        if isinstance(default, tuple):
            _require(0 < len(value) < 100 and 0 not in value, "the constants")
            return tuple(checked(item, 1) for item in value)
        _require(type(value) in (int, type(default)) and 0 <= value < math.inf, "the constants")
        return type(default)(value)

    return Constants._make(
        group._make(checked(stored[name][key], v) for key, v in group._asdict().items())
        for name, group in Constants()._asdict().items()
    )


def _restore_model(
    role: str,
    stored: dict[str, Any],
    arrays: Arrays,
    model_class: type[DynamicalModel] | None,
    basis: Basis | None,
) -> DynamicalModel:
    observed, hidden, inputs, clock = (_texts(stored.get(key, []), key) for key in _NAME_LISTS)
    recipe = Recipe(**stored["recipe"])
    carried = stored.get("carried_units", 0)
    spec = Spec(
        stored["kind"],
        observed,
        hidden,
        recipe,
        inputs,
        clock,
        carried,
        _constants(stored["constants"]),
        basis,
    )
    own = {k.removeprefix(f"{role}/"): v for k, v in arrays.items() if k.startswith(f"{role}/")}
    _require((observed or basis) and hidden and carried >= 0, "the variables")
    _require(basis is None or basis.fits(len(hidden), len(basis.centre)), "the basis")
    kind_of_basis = Basis if basis is None else type(basis)
    _require(_BASES.get(spec.kind, Basis) is kind_of_basis, "the kind of model")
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
    if stored["calibration"]:
        band = _restore_part(_CALIBRATIONS[stored["calibration"]], f"{role}_band", arrays)
        _require(band and band.fits(spec), "the calibration")
        model.calibration = band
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
    return kind(**{k: v.astype(int if k in _WHOLE_NUMBERS else float) for k, v in stored.items()})


def _restore_schema(header: dict[str, Any], arrays: Arrays, most_cells: int) -> Schema:
    stored = header["schema"]
    names = [_texts(stored[key], key) for key in ("observed", "hidden", "inputs", "cycles")]
    for key in ("units", "labels", "dialect"):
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
        stored["dialect"],
        {
            name: [v if v is None else float(v) for v in (low, high)]
            for name, (low, high) in stored["bounds"].items()
        },
    )


def _check_agreement(fitted: Fitted) -> None:
    spec, schema, basis, ridge = (
        fitted.model.spec,
        fitted.schema,
        fitted.model.spec.basis,
        fitted.ridge,
    )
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
        _require(len(basis.centre) == cells, "the basis")
        numbers = np.repeat(np.arange(len(schema.hidden)), [*map(schema.size, schema.hidden)])
        _require((basis.variables == numbers).all(), "the basis")
    if ridge is not None:
        rows, columns = ridge.weights.shape
        given = ridge.centre.shape == ridge.scale.shape == (spec.given,)
        _require(given and columns == hidden and rows > 1 and not (rows - 1) % spec.given, "ridge")
    if fitted.linear is not None:
        other = fitted.linear.spec
        _require((other.names, other.given) == (spec.names, spec.given), "the linear model")
    if fitted.limits is not None:
        shapes = {array.shape for array in vars(fitted.limits).values()}
        _require(shapes == {(len(spec.observed) or cells,)}, "the sensors' limits")
    _require(len(fitted.climatology) == len(spec.names), "the climatology")


def _pairs(stored: dict[str, Any]) -> dict[str, list[float]]:
    return {name: [float(first), float(second)] for name, (first, second) in stored.items()}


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
        basis = _restore_part(_BASES.get(header["models"]["model"]["kind"], Basis), "basis", arrays)
        models = {role: _restore_model(role, s, arrays, model_class, basis) for role, s in stored}
        spec = models["model"].spec
        damping = models["model"].damping = _restore_part(Damping, "damping", arrays)
        _require(damping is None or damping.fits(len(spec.names)), "the damping of forecasts")
        most_cells = max(spec.given, len(spec.hidden), len(basis.centre) if basis else 0)
        fitted = Fitted(
            models["model"],
            _restore_schema(header, arrays, most_cells),
            TimeStep(**header["step"]),
            [*map(float, header["climatology"])],
            _pairs(header["ranges"]),
            int(header["seed"]),
            Report.restored(header["report"]),
            models.get("linear"),
            _restore_part(LaggedRidge, "ridge", arrays),
            None if spec.observed else time_index(arrays["last_times"], header["calendar"]),
            _restore_part(SensorLimits, "limits", arrays),
            bool(header["quality_control"]),
            _pairs(header.get("increments", {})),
            _pairs(header.get("area_inflations", {})),
        )
        _check_agreement(fitted)
    return fitted
