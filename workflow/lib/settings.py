"""Merging the configuration, and giving each rule its slice of it."""

import copy
import datetime
import json
from pathlib import Path
from typing import Any

import yaml

from cgkn.errors import CGKNError, nearest

Config = dict[str, Any]
LEARNED = ("cgkn", "koopnet", "cgreg", "dnn")
PROTOCOL = ("horizon", "warm_up", "unscored")
SPLITTING = ("hidden", "fields", "inputs", "cycles", "runs", "test_fraction", "read")
FOLDER = Path(__file__).parents[2] / "config"
# Under these keys, text stays text even if it looks like a number.
_TEXT = (
    *("observed", "hidden", "inputs", "data", "read", "unscored", "mirrored", "peers"),
    *("partition", "external_data", "start_from", "preset", "caption", "remark", "watermark"),
)


def load(path: Path) -> Config:
    try:
        content = yaml.safe_load(path.read_text(encoding="utf-8")) or {}
    except (OSError, ValueError, yaml.YAMLError) as error:
        raise CGKNError(f"Could not read {path}: {error}") from None
    if not isinstance(content, dict):
        raise CGKNError(f"{path} must hold keys and their values. See docs/configuration.md.")
    return content


def merge(base: Any, over: Any) -> Any:
    """Mappings merge key by key; anything else is replaced."""
    if not isinstance(base, dict) or not isinstance(over, dict):
        return copy.deepcopy(over)
    return base | {key: merge(base.get(key), value) for key, value in over.items()}


def typed(value: Any, key: str = "") -> Any:
    """Snakemake passes what is nested in --config as text, as YAML does numbers like 1e-3."""
    if key in _TEXT or (key == "fields" and str(value).lower() not in ("true", "false")):
        return value
    if key == "models" and isinstance(value, list):  # The true model is no Boolean.
        return ["true" if name is True else name for name in value]
    if isinstance(value, dict):
        return {name: typed(item, name) for name, item in value.items()}
    if isinstance(value, list):
        return [typed(item) for item in value]
    if isinstance(value, datetime.date):
        return value.isoformat()
    try:
        return json.loads(value.lower()) if isinstance(value, str) else value
    except ValueError:
        return value


def preset(name: str, folder: Path = Path(), seen: tuple[Path, ...] = ()) -> Config:
    """A preset of config/presets, or a file in that `folder`, laid over any that it `extends`."""
    shipped = {path.stem: path for path in sorted((FOLDER / "presets").glob("*.yaml"))}
    path = shipped.get(name, folder / name).resolve()
    if not (path.is_file() and path.suffix in (".yaml", ".yml")):
        raise CGKNError(
            f"There is no preset {name!r}. {nearest(name, shipped)} Or name a YAML file of yours."
        )
    if path in seen:
        raise CGKNError(f"The preset {name} extends itself. Let it extend another, such as full.")
    own = typed(load(path))
    parent = preset(str(own.pop("extends")), path.parent, (*seen, path)) if "extends" in own else {}
    return merge(parent, own)


def learned(config: Config, experiment: str) -> list[str]:
    """The models that are trained on an experiment: the paper's, and then any of the user's."""
    own = config["models"].items()
    return [*LEARNED, *(k for k, v in own if experiment in v.get("experiments", [experiment]))]


def model_class(config: Config, model: str) -> list[str] | None:
    """The file and the name of the class of a user's model."""
    return config["models"][model]["class"].rsplit(":", 1) if model in config["models"] else None


def recipe(config: Config, experiment: str, model: str) -> Config:
    """One model's settings: its system's, then its experiment's, then any ablation's."""
    entry = config["experiments"][experiment]
    kind, _, variant = model.partition("-")
    shared = (
        config["systems"][entry["system"]]["recipes"] if "system" in entry else config["own_data"]
    )
    settings: Config = {}
    for layer in (shared, entry.get("recipes", {})):
        settings |= layer.get("all", {}) | layer.get(kind, {})
    return settings | (config["ablations"][variant] if variant else {})


def protocol(config: Config, experiment: str) -> Config:
    """The settings that scoring needs. Training settings stay out, so they rerun nothing here."""
    settings = recipe(config, experiment, "all")
    return {key: settings[key] for key in PROTOCOL if key in settings}


def splitting(config: Config, experiment: str) -> Config:
    """How a user's files become a train and a test set."""
    entry = config["experiments"][experiment]
    return {key: entry[key] for key in ("observed", *SPLITTING) if key in entry}


def regime(config: Config, system: str) -> Config:
    """Which equations a system entry has, and any parameters of its own."""
    entry = config["systems"][system]
    return {"system": entry["system"], "parameters": entry.get("parameters", {})}


def rows(config: Config, system: str, part: str) -> list[int]:
    """Where the training or the test set lies in a simulation that holds both."""
    entry = config["systems"][system]
    start = max(entry["train"], entry.get("test_start", 0))
    return [0, entry["train"]] if part == "train" else [start, start + entry["test"]]


def data(config: Config, experiment: str) -> Config:
    """The settings that decide an experiment's training set."""
    entry = config["experiments"][experiment]
    if "system" not in entry:
        return splitting(config, experiment)
    system = config["systems"][entry["system"]]
    keys = "system", "seed", "train", "parameters", "observation_noise"
    return {key: system[key] for key in keys if key in system}


def leads(config: Config, experiment: str) -> Config | None:
    """At which leads to score forecasts. An empty mapping asks for the default ones."""
    entry = config["experiments"][experiment]
    if "sweep" in entry:
        return None
    drawn = config["figures"].get(f"fig_{experiment}_skill")
    return config["systems"].get(entry.get("system"), {}).get("leads", {} if drawn else None)
