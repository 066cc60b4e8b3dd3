"""Merging and checking the configuration, and giving each rule its slice of it."""

import copy
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jsonschema
import yaml

from cgkn.errors import CGKNError
from cgkn.io.options import MEANINGS
from cgkn.recipe import Recipe, check_settings

Config = dict[str, Any]
LEARNED = ("cgkn", "koopnet", "cgreg", "dnn")
PROTOCOL = ("horizon", "warm_up", "unscored")
SPLITTING = ("hidden", "fields", "inputs", "cycles", "runs", "test_fraction", "read")
FOLDER = Path(__file__).parents[2] / "config"


def _load(name: str) -> Config:
    return yaml.safe_load((FOLDER / name).read_text(encoding="utf-8"))


def _merge(base: Any, over: Any) -> Any:
    """Mappings merge key by key; anything else is replaced."""
    if not isinstance(base, dict) or not isinstance(over, dict):
        return copy.deepcopy(over)
    return base | {key: _merge(base.get(key), value) for key, value in over.items()}


def _typed(value: Any, key: str = "") -> Any:
    """Snakemake passes what is nested in --config as text, as YAML does numbers like 1e-3."""
    if key == "fields" and str(value).lower() not in ("true", "false"):
        return value
    if key in (
        "observed",
        "hidden",
        "inputs",
        "data",
        "read",
        "unscored",
        "mirrored",
        "models",
        "peers",
        "partition",
        "external_data",
        "start_from",
    ):
        return value
    if isinstance(value, dict):
        return {name: _typed(item, name) for name, item in value.items()}
    if isinstance(value, list):
        return [_typed(item) for item in value]
    try:
        return json.loads(value.lower()) if isinstance(value, str) else value
    except ValueError:
        return value


def resolve(given: Config) -> Config:
    """The base settings, then the preset's, then the `given` ones, all checked."""
    presets = sorted(path.stem for path in (FOLDER / "presets").glob("*.yaml"))
    config = _load("base.yaml") | _load("outputs.yaml")
    preset = given.get("preset", config["preset"])
    if preset not in presets:
        raise CGKNError(f"There is no preset {preset!r}. Choose from {', '.join(presets)}.")
    config = _merge(_merge(config, _load(f"presets/{preset}.yaml")), _typed(given))
    errors = jsonschema.Draft202012Validator(_load("schema.yaml")).iter_errors(config)
    if error := jsonschema.exceptions.best_match(errors):
        where = ".".join(map(str, error.absolute_path)) or "the top level"
        raise CGKNError(
            f"Bad configuration at {where}: {error.message}. See docs/configuration.md."
        )
    for name in config["experiments"]:
        try:
            _check_experiment(config, name)
        except CGKNError as error:
            raise CGKNError(f"Bad configuration for the experiment {name}: {error}") from None
    for name, table, figures in _extra_outputs(config):
        config["tables"].setdefault(f"table_{name}", table)
        config["figures"] |= {
            key: _merge(value, config["figures"].get(key, {})) for key, value in figures.items()
        }
    return config


def _check_experiment(config: Config, name: str) -> None:
    experiment = config["experiments"][name]
    if "system" in experiment and "data" in experiment:
        raise CGKNError("give either a system or data, not both.")
    if "system" in experiment and experiment["system"] not in config["systems"]:
        raise CGKNError(f"its system must be one of {', '.join(config['systems'])}.")
    if "system" in experiment and (own := {"inputs", "cycles", "runs", "method"} & {*experiment}):
        raise CGKNError(f"{min(own)} is only for experiments on your own data.")
    if "data" in experiment and name in config["systems"]:
        raise CGKNError("that is a system's name. Choose another.")
    options = list(MEANINGS)
    if not {*experiment.get("read", {})} <= {*options}:
        raise CGKNError(f"the keys under read must be among {', '.join(options)}.")
    variants = [f"cgkn-{variant}" for variant in config["ablations"] if name == "psbse_x"]
    for model in (*LEARNED, *variants):
        settings = recipe(config, name, model)
        checked = check_settings(settings)
        if "system" in experiment:
            Recipe(**checked)
        if {key: settings[key] for key in PROTOCOL if key in settings} != protocol(config, name):
            raise CGKNError(f"all models are scored alike, so set {', '.join(PROTOCOL)} under all.")


def _extra_outputs(config: Config) -> Iterator[tuple[str, Config, Config]]:
    """An experiment that no table lists gets a table and three figures of its own."""
    listed = {name for table in config["tables"].values() for name in table["experiments"]}
    for name in (name for name in config["experiments"] if name not in listed):
        shown = {
            "data": ("train", [], "series, PDFs and ACFs of the training set"),
            "da": (
                "test",
                ["cgkn", "koopnet", "cgreg"],
                "the end of the test set, with calibrated bands",
            ),
            "skill": (
                "test",
                [*LEARNED, "persistence"],
                "forecast skill, averaged over the variables",
            ),
        }
        figures = {
            f"fig_{name}_{kind}": {"notebook": f"own_{kind}", "experiment": name, "data": part}
            | {"models": models, "caption": f"{name}: {text}."}
            for kind, (part, models, text) in shown.items()
        }
        if config["experiments"][name].get("fields"):
            figures[f"fig_{name}_da"] |= {"notebook": "own_field", "models": [], "model": "cgkn"}
        yield (
            name,
            {"experiments": [name], "caption": f"{name}: forecast and DA error (NRMSE)."},
            figures,
        )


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


def data(config: Config, experiment: str) -> Config:
    """The settings that decide an experiment's training set."""
    entry = config["experiments"][experiment]
    if "system" not in entry:
        return splitting(config, experiment)
    system = config["systems"][entry["system"]]
    return {"system": entry["system"], "seed": system["seed"], "train": system["train"]}


def leads(config: Config, experiment: str) -> Config | None:
    """Which lead-time forecasts to keep. An empty mapping asks for the default ones."""
    system = config["systems"].get(config["experiments"][experiment].get("system"), {})
    drawn = config["figures"].get(f"fig_{experiment}_skill")
    return system.get("leads", {} if drawn else None)
