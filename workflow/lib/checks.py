"""Refusing a bad configuration before any job starts, with the nearest right name."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import jsonschema
import settings
from settings import FOLDER, LEARNED, PROTOCOL, Config

from cgkn.errors import CGKNError, nearest
from cgkn.io.options import MEANINGS
from cgkn.recipe import ALIASES, SETTINGS, Recipe, check_settings

# What each entry must have once it has inherited. Of a tuple, any one key is enough.
REQUIRED = {
    "systems": [("seed",), ("train",), ("test",), ("recipes",)],
    "experiments": [("system", "data"), ("observed",)],
    "models": [("class",)],
    "sweeps": [("experiment",), ("setting",), ("values",)],
    "tables": [("experiments",), ("caption",)],
    "figures": [("caption",)],
}
PAPERS_SYSTEMS = ("psbse", "lorenz96", "enso")
NOT_TRAINED = ("true", "persistence", "climatology", "baselines", "all")
# The comparisons hand their settings to `cgkn.fit`, which has these keywords too.
FIT_KEYWORDS = ("method", "cycles", "bounds", "device", "threads", "progress")
# Besides those of a recipe, a sweep can change these settings.
SWEPT = {
    "system": ("seed", "train", "test", "observation_noise", "parameters"),
    "experiment": ("observed", "method", "test_fraction", "inputs", "cycles"),
}


@cache
def _schema() -> Config:
    return settings.load(FOLDER / "schema.yaml")


@contextmanager
def _at(*keys: object) -> Iterator[None]:
    try:
        yield
    except CGKNError as error:
        where = ".".join(map(str, keys)) or "the top level"
        raise CGKNError(f"Bad configuration at {where}: {error}") from None


def _among(name: object, known: Collection[str], what: str) -> None:
    if name not in known:
        raise CGKNError(f"there is no {what} {name!r}. {nearest(name, known)}")


def _check_against(schema: Config, value: Any, *keys: str) -> None:
    errors = jsonschema.Draft202012Validator(schema).iter_errors(value)
    if not (error := jsonschema.exceptions.best_match(errors)):
        return
    hint = "See docs/configuration.md."
    if error.validator == "additionalProperties":
        known = error.schema["properties"]
        hint = nearest(next(key for key in error.instance if key not in known), known)
    elif error.validator == "enum":
        hint = nearest(error.instance, error.validator_value, hint)
    with _at(*keys, *error.absolute_path):
        raise CGKNError(f"{error.message}. {hint}")


def check_schema(config: Config) -> None:
    _check_against(_schema(), config)


def check_entries(config: Config, *sections: str) -> None:
    """An entry that lacks a key is most often a misspelling of one that exists."""
    for section in sections:
        for name, entry in config[section].items():
            with _at(section, name):
                _check_references(config, section, entry)
        lacking = {
            name: [keys for keys in REQUIRED[section] if not {*keys} & {*entry}]
            for name, entry in config[section].items()
        }
        whole = [name for name in lacking if not lacking[name]]
        for name in (name for name in lacking if lacking[name]):
            hint = nearest(name, whole, "See docs/laboratory.md.")
            with _at(section, name):
                raise CGKNError(f"a new entry needs {' or '.join(lacking[name][0])}. {hint}")


def _check_references(config: Config, section: str, entry: Config) -> None:
    named = [entry[key] for key in ("experiment", "losses") if key in entry]
    for name in (*named, *entry.get("experiments", [])):
        _among(name, config["experiments"], "experiment")
    if section == "experiments" and "system" in entry:
        _among(entry["system"], config["systems"], "system")
    if "sweep" in entry:
        _among(entry["sweep"], config["sweeps"], "sweep")
    for name in entry.get("models", []):
        _among(name, [*LEARNED, *config["models"], "true", "persistence"], "model")


def owner_of_setting(config: Config, name: str) -> str:
    """Whether a sweep's setting is its "system"'s, its "experiment"'s, or a "recipe"'s."""
    sweep = config["sweeps"][name]
    owners = dict.fromkeys([*SETTINGS, *ALIASES], "recipe")
    owners |= {key: owner for owner, keys in SWEPT.items() for key in keys}
    key, *inner = sweep["setting"].split(".")
    with _at("sweeps", name, "setting"):
        every = f"See docs/laboratory.md. A parameter of the equations is parameters.{key}."
        if key not in owners or len(inner) > 1:
            raise CGKNError(f"there is no setting {key!r}. {nearest(key, owners, every)}")
        if owners[key] == "system" and "system" not in config["experiments"][sweep["experiment"]]:
            raise CGKNError(f"{key} is only for experiments on a system.")
    return owners[key]


def _check_recipes(config: Config, recipes: Config, *keys: str) -> None:
    for model, recipe in recipes.items():
        with _at(*keys, model):
            _among(model, ["all", *LEARNED, *config["models"]], "model")
            check_settings(recipe)


def _check_system(config: Config, name: str) -> None:
    entry = config["systems"][name]
    _check_recipes(config, entry["recipes"], "systems", name, "recipes")
    if entry.get("parameters") or entry["system"] not in PAPERS_SYSTEMS:
        from cgkn.systems.datasets import true_system  # This takes a second.

        with _at("systems", name):
            true_system(entry["system"], entry.get("parameters", {}))


def _check_model(config: Config, name: str) -> None:
    if name in (*LEARNED, *NOT_TRAINED):
        raise CGKNError("the workflow uses that name itself. Choose another.")
    file, _ = settings.model_class(config, name) or ()
    if not Path(file).is_file():
        raise CGKNError(f"there is no file {file}. Give its path from the working directory.")


def _check_experiment(config: Config, name: str) -> None:
    experiment = config["experiments"][name]
    if "system" in experiment and "data" in experiment:
        raise CGKNError("give either a system or data, not both.")
    if "system" in experiment and (own := {"inputs", "cycles", "runs", "method"} & {*experiment}):
        raise CGKNError(f"{min(own)} is only for experiments on your own data.")
    if "data" in experiment and name in config["systems"]:
        raise CGKNError("that is a system's name. Choose another.")
    for option in experiment.get("read", {}):
        _among(option, MEANINGS, "option for reading")
    variants = [f"cgkn-{variant}" for variant in config["ablations"] if name == "psbse_x"]
    for model in (*settings.learned(config, name), *variants):
        recipe = settings.recipe(config, name, model)
        if "system" in experiment:
            Recipe(**check_settings(recipe))
        scoring = {key: recipe[key] for key in PROTOCOL if key in recipe}
        if scoring != settings.protocol(config, name):
            raise CGKNError(f"all models are scored alike, so set {', '.join(PROTOCOL)} under all.")


def _check_swept_entries(config: Config) -> None:
    """A sweep's values have not met the schema yet."""
    for section in ("systems", "experiments"):
        schema = _schema()["properties"][section]["additionalProperties"]
        for name in (name for name in config[section] if "-" in name):
            entry = {key: value for key, value in config[section][name].items() if key != "sweep"}
            _check_against(schema | {"$defs": _schema()["$defs"]}, entry, section, name)


def check_contents(config: Config) -> None:
    """Check what the schema cannot: recipes, parameters, files, and how they fit together."""
    _check_swept_entries(config)
    _check_recipes(config, config["own_data"], "own_data")
    further = {("comparisons", "cgkn"): config["comparisons"]["cgkn"]}
    further |= {("ablations", name): entry for name, entry in config["ablations"].items()}
    further |= {("authors", k, "recipe"): v.get("recipe", {}) for k, v in config["authors"].items()}
    for keys, recipe in further.items():
        with _at(*keys):
            check_settings({k: v for k, v in recipe.items() if k not in FIT_KEYWORDS})
    for name in config["models"]:
        with _at("models", name):
            _check_model(config, name)
    for name in config["systems"]:
        _check_system(config, name)
    for name, entry in config["experiments"].items():
        _check_recipes(config, entry.get("recipes", {}), "experiments", name, "recipes")
        with _at("experiments", name):
            _check_experiment(config, name)
