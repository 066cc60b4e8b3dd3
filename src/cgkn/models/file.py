"""The model file: a zip archive of one JSON header and NumPy arrays, with no pickled code."""

import io
import json
import os
import zipfile
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch

from cgkn import __version__
from cgkn.errors import CGKNError
from cgkn.io.atomic import writing
from cgkn.io.timeline import TimeStep
from cgkn.models.base import DynamicalModel, Spec
from cgkn.models.build import build_model
from cgkn.recipe import Recipe

FORMAT_VERSION = 1
HEADER = "header.json"


@dataclass(frozen=True)
class Fitted:
    """A model with what it knows of its data. `linear` is the baseline that `score` shows."""

    model: DynamicalModel
    linear: DynamicalModel | None
    step: TimeStep
    units: dict[str, str]
    climatology: list[float]
    seed: int


def save_model(fitted: Fitted, path: str | os.PathLike[str]) -> None:
    models = {"model": fitted.model} | ({"linear": fitted.linear} if fitted.linear else {})
    header = {
        "format_version": FORMAT_VERSION,
        "cgkn_version": __version__,
        "models": {role: asdict(model.spec) for role, model in models.items()},
        "step": asdict(fitted.step),
        "units": fitted.units,
        "climatology": fitted.climatology,
        "seed": fitted.seed,
    }
    # ZipInfo's fixed date makes equal models equal files.
    with writing(path) as partial, zipfile.ZipFile(partial, "w") as archive:
        archive.writestr(zipfile.ZipInfo(HEADER), json.dumps(header, indent=1))
        for role, model in models.items():
            for name, tensor in model.state_dict().items():
                with archive.open(zipfile.ZipInfo(f"{role}/{name}.npy"), "w") as file:
                    np.save(file, tensor.cpu().numpy(), allow_pickle=False)


def _restore(archive: zipfile.ZipFile, role: str, spec: dict[str, Any]) -> DynamicalModel:
    names = tuple(spec["observed"]), tuple(spec["hidden"])
    model = build_model(Spec(spec["kind"], *names, Recipe(**spec["recipe"])))
    stored = {name: io.BytesIO(archive.read(f"{role}/{name}.npy")) for name in model.state_dict()}
    model.load_state_dict(
        {k: torch.tensor(np.load(v, allow_pickle=False)) for k, v in stored.items()}
    )
    return model


def load_model(path: str | os.PathLike[str]) -> Fitted:
    """Read a model onto the CPU."""
    if not os.path.isfile(path):
        raise CGKNError(f"There is no model file {path}. Check the path.")
    try:
        with zipfile.ZipFile(path) as archive:
            header = json.loads(archive.read(HEADER))
            if header["format_version"] <= FORMAT_VERSION:
                models = {role: _restore(archive, role, s) for role, s in header["models"].items()}
                facts = (header[key] for key in ("units", "climatology", "seed"))
                return Fitted(
                    models["model"], models.get("linear"), TimeStep(**header["step"]), *facts
                )
    except Exception as error:  # Damage can surface as nearly any error.
        raise CGKNError(
            f"{path} is damaged or is not a cgkn model ({error}). Copy it again, or fit it again."
        ) from error
    raise CGKNError(
        f"{path} has format version {header['format_version']}, newer than this cgkn reads "
        f"({FORMAT_VERSION}). Upgrade cgkn."
    )
