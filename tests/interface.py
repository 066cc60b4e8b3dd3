"""The public interface as plain data. To hold a release to it, run this file at that release:

python tests/interface.py > tests/stored/interface_VERSION.json
"""

import argparse
import inspect
import json
import re
from pathlib import Path

import yaml

import cgkn
from cgkn.cli.arguments import make_parser
from cgkn.models.base import ConditionalGaussianModel, DynamicalModel, Spec
from cgkn.recipe import Recipe, ReleasedNames


class Smallest(ConditionalGaussianModel):
    drift = coefficients = None


def _parameters(function):
    """Each one's place, or -1 if it has only a name, and its default."""
    found = {}
    for place, (name, parameter) in enumerate(inspect.signature(function).parameters.items()):
        positional = parameter.kind == parameter.POSITIONAL_OR_KEYWORD
        default = "required" if parameter.default is parameter.empty else repr(parameter.default)
        found[name] = [place if positional else -1, default]
    return found


def _signatures():
    functions = {name: getattr(cgkn, name) for name in cgkn.__all__ if name.islower()}
    for kind in (cgkn.Model, cgkn.Stream, DynamicalModel, ConditionalGaussianModel):
        ours = (vars(base) for base in kind.__mro__ if base.__module__.startswith("cgkn"))
        own = (n for names in ours for n in names if n[0] != "_" and callable(getattr(kind, n)))
        functions |= {f"{kind.__name__}.{name}": getattr(kind, name) for name in own}
    functions |= {kind.__name__: kind for kind in (Spec, DynamicalModel, ConditionalGaussianModel)}
    return {name: _parameters(function) for name, function in functions.items()}


def _attributes():
    model = Smallest(Spec("mine", ("a",), ("b",), Recipe()), latent=1)
    objects = {"Model": cgkn.Model, "Stream": cgkn.Stream, "Spec": model.spec, "base": model}
    inherited = {*dir(DynamicalModel.__mro__[1])}
    return {
        label: [name for name in dir(one) if name[0] != "_" and name not in inherited]
        for label, one in objects.items()
    }


def _flags():
    (commands,) = (a for a in make_parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        name: sorted(flag for action in parser._actions for flag in action.option_strings)
        for name, parser in commands.choices.items()
    }


def _keys(schema, path=""):
    for name, part in schema.get("properties", {}).items():
        yield f"{path}{name}"
        yield from _keys(part, f"{path}{name}.")
    for key in ("additionalProperties", "items"):
        if isinstance(schema.get(key), dict):
            yield from _keys(schema[key], f"{path}*.")


def interface(root):
    outputs = yaml.safe_load((root / "config/outputs.yaml").read_text())
    rules = re.findall(r"^rule (\w+):", (root / "Snakefile").read_text(), re.M)
    return {
        "signatures": _signatures(),
        "attributes": _attributes(),
        "flags": _flags(),
        "settings": json.loads(json.dumps(ReleasedNames(Recipe().settings()))),
        "config": list(_keys(yaml.safe_load((root / "config/schema.yaml").read_text()))),
        "targets": [*rules, *outputs["tables"], *outputs["figures"]],
    }


if __name__ == "__main__":
    print(json.dumps(interface(Path(cgkn.__file__).parents[2]), indent=1, ensure_ascii=False))
