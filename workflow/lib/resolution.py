"""From what a user writes to the whole configuration, with all that it implies."""

import hashlib
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import checks
import settings
from settings import FOLDER, Config, merge

from cgkn.errors import CGKNError, nearest


def _inherited(systems: Config, name: str, seen: tuple[str, ...] = ()) -> Config:
    """A system entry over the one that it names. Its `system` becomes the name of its equations."""
    parent = systems[name].get("system", name)
    if parent == name:
        return systems[name] | {"system": name}
    if parent not in systems or parent in seen:
        others = {*systems} - {name, *seen}
        raise CGKNError(
            f"Bad configuration at systems.{name}.system: {parent} is no other system. "
            f"{nearest(parent, sorted(others))}"
        )
    base = _inherited(systems, parent, (*seen, name))
    return merge(base, systems[name]) | {"system": base["system"]}


def _with_observed(config: Config, experiment: Config) -> Config:
    """By default, an experiment observes what the first one on the same equations does."""

    def equations(entry: Config) -> str | None:
        return config["systems"].get(entry.get("system"), {}).get("system")

    alike = (e for e in config["experiments"].values() if equations(e) == equations(experiment))
    first = next((e for e in alike if "observed" in e and equations(e)), None)
    return experiment if first is None else {"observed": first["observed"]} | experiment


def _own_outputs(config: Config, name: str) -> Iterator[tuple[str, str, Config]]:
    """The table and the three figures of an experiment that no table lists."""
    entry = config["experiments"][name]
    caption = f"{name}: forecast and DA error (NRMSE)."
    yield "tables", f"table_{name}", {"experiments": [name], "caption": caption}
    filters = ["true"] * ("system" in entry) + ["cgkn", "koopnet", "cgreg"]
    forecasters = [*settings.learned(config, name), "persistence"]
    shown = {
        "data": ("train", [], "series, PDFs and ACFs of the training set"),
        "da": ("test", filters, "estimates on the test set, with calibrated bands"),
        "skill": ("test", forecasters, "forecast skill, averaged over the variables"),
    }
    for kind, (part, models, text) in shown.items():
        figure = {"notebook": f"own_{kind}", "experiment": name, "data": part, "models": models}
        if kind == "da" and entry.get("fields"):
            figure |= {"notebook": "own_field", "models": [], "model": "cgkn"}
        yield "figures", f"fig_{name}_{kind}", figure | {"caption": f"{name}: {text}."}


def _implied_outputs(config: Config) -> Iterator[tuple[str, str, Config]]:
    listed = {name for table in config["tables"].values() for name in table.get("experiments", [])}
    for name in config["experiments"]:
        if name not in listed:
            yield from _own_outputs(config, name)
        caption = f"{name}: the weighted terms of each training's loss, with a line for each seed."
        figure = {"notebook": "losses", "losses": name, "caption": caption}
        yield "figures", f"losses_{name}", figure
    for name, sweep in config["sweeps"].items():
        caption = f"{sweep['experiment']}: the errors against {sweep['setting']}."
        yield "figures", f"sweep_{name}", {"notebook": "sweep", "sweep": name, "caption": caption}


def _slug(value: Any) -> str:
    """A value as part of a file's name."""
    text = json.dumps(value)
    plain = re.fullmatch(r"[-0-9a-z]+", slug := text.strip('"').replace(".", "p"))
    return slug if plain else hashlib.sha256(text.encode()).hexdigest()[:8]


def _swept_experiment(config: Config, name: str, value: Any) -> str:
    """Add the experiment with one value of a sweep, unless that is the one that it starts from."""
    sweep, label = config["sweeps"][name], f"{name}-{_slug(value)}"
    base = sweep["experiment"]
    entry = config["experiments"][base]
    *path, key = sweep["setting"].split(".")
    change = {path[0]: {key: value}} if path else {key: value}
    owner = checks.owner_of_setting(config, name)
    if owner == "system":
        system = config["systems"][entry["system"]]
        if key == "train":  # The test set must lie after the longest, and be the same for all.
            lengths = [rows for rows in sweep["values"] if isinstance(rows, int)]
            change["test_start"] = max([system.get("test_start", system["train"]), *lengths])
        config["systems"][label] = merge(system, change)
        unchanged = config["systems"][label] == system
        change = {"system": label}
    elif owner == "experiment":
        unchanged = merge(entry, change) == entry
    else:
        recipes = [settings.recipe(config, base, model) for model in sweep["models"]]
        unchanged = all(merge(recipe, change) == recipe for recipe in recipes)
        change = {"recipes": dict.fromkeys(["all", *settings.learned(config, base)], change)}
    if unchanged:
        config["systems"].pop(label, None)
        return base
    config["experiments"][label] = merge(entry, change) | {"sweep": name}
    return label


def resolve(given: Config) -> Config:
    """The base settings, then the preset's, then the `given` ones, completed and checked."""
    config = settings.load(FOLDER / "base.yaml") | settings.load(FOLDER / "outputs.yaml")
    chosen = str(given.get("preset", config["preset"]))
    config = merge(merge(config, settings.preset(chosen)), settings.typed(given))
    config["preset"] = Path(chosen).stem
    checks.check_schema(config)
    systems, experiments = config["systems"], config["experiments"]
    config["systems"] = {name: _inherited(systems, name) for name in systems}
    config["experiments"] = {k: _with_observed(config, v) for k, v in experiments.items()}
    checks.check_entries(config, "systems", "experiments", "models", "sweeps")
    for section, name, implied in [*_implied_outputs(config)]:
        config[section][name] = merge(implied, config[section].get(name, {}))
    checks.check_entries(config, "tables", "figures")
    for name, sweep in config["sweeps"].items():
        sweep.setdefault("models", ["cgkn"])
        sweep.setdefault("seeds", config["seeds"])
        sweep["experiments"] = [_swept_experiment(config, name, v) for v in sweep["values"]]
    checks.check_contents(config)
    return config
