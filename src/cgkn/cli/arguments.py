"""The command line's arguments, and the checks on them that need no data."""

import argparse
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import cgkn
from cgkn.errors import CGKNError
from cgkn.io.options import MEANINGS, ReadOptions
from cgkn.io.patterns import matching_paths
from cgkn.recipe import METHOD_NAMES, check_settings

RESULT_SUFFIXES, PLOT_SUFFIXES = (".nc", ".csv"), (".png", ".pdf", ".svg")
Parser = argparse.ArgumentParser


def _add_data(sub: Parser, name: str, count: str = "+") -> None:
    kinds = "NetCDF, Zarr, text or .xlsx files, or patterns such as 'sst_*.nc'"
    sub.add_argument("data", nargs=count, type=Path, metavar=name, help=kinds)
    reading = sub.add_argument_group("reading files")
    for option, meaning in MEANINGS.items():
        flag = "--" + option.replace("_", "-")
        kind = int if option == "header_line" else str
        reading.add_argument(flag, type=kind, help=meaning.replace("%", "%%"))


def _bounds(text: str) -> Any:
    if text == "none":
        return False
    try:
        pairs = (pair.rpartition("=") for pair in text.split(","))
        return {
            name.strip(): [float(limit) if limit.strip() else None for limit in limits.split(":")]
            for name, _, limits in pairs
        }
    except ValueError:
        raise argparse.ArgumentTypeError(
            "give NAME=LOW:HIGH, where either may be left out"
        ) from None


def _shares(text: str) -> list[float]:
    try:
        return [float(share) for share in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError("give shares such as 0.5,0.9") from None


def _grid(text: str) -> dict[str, list[float]]:
    try:
        axes = {name: [*map(float, ends)] for name, ends in _region(text).items()}
        return {
            name: [first + i * spacing for i in range(1 + round((last - first) / spacing))]
            for name, (first, last, spacing) in axes.items()
        }
    except (ValueError, ArithmeticError):
        raise argparse.ArgumentTypeError("give NAME=FIRST:LAST:SPACING for each axis") from None


def _add_fit(fit: Parser) -> None:
    fit.add_argument(
        "--observed", metavar="a,b", help="the observed columns (default: any observations, later)"
    )
    fit.add_argument("--hidden", metavar="c,d", help="the hidden columns (default: all others)")
    fit.add_argument("--method", choices=METHOD_NAMES, default="auto", help="default: auto")
    fit.add_argument("--field", action="append", metavar="NAME", help="a variable to keep whole")
    fit.add_argument("--periodic", metavar="x,y", help="the axes of the fields that wrap round")
    fit.add_argument("--step", metavar="6h", help="average the values on this time step")
    fit.add_argument(
        "--grid",
        type=_grid,
        metavar="lat=0:10:5,lon=0:20:5",
        help="average the fields on this grid",
    )
    fit.add_argument("--inputs", metavar="e,f", help="forcings or controls")
    fit.add_argument("--cycles", metavar="year,day", help="cycles whose phase the model sees")
    fit.add_argument(
        "--bounds", type=_bounds, metavar="rain=0:,ice=0:1", help="limits of the estimates, or none"
    )
    fit.add_argument(
        "--set", action="append", default=[], metavar="NAME=VALUE", help="such as latent=8"
    )


def _region(text: str) -> dict[str, list[str]]:
    return {name: ":".join(ends).split(":") for name, ends in places([text]).items()}


def _add_sensors(sensors: Parser) -> None:
    sensors.add_argument("--field", required=True, metavar="NAME", help="the field")
    places = sensors.add_mutually_exclusive_group(required=True)
    places.add_argument("--at", action="append", metavar="lat=0,lon=180", help="a sensor's place")
    places.add_argument("--count", type=int, metavar="N", help="how many places to choose")
    sensors.add_argument(
        "--region", type=_region, metavar="lat=-5:5,lon=170:240", help="where to choose them"
    )
    sensors.add_argument(
        "--given", action="append", metavar="lat=0,lon=180", help="a sensor that exists already"
    )


def _add_forecast(forecast: Parser) -> None:
    forecast.add_argument("--steps", type=int, required=True, metavar="N", help="rows to forecast")
    forecast.add_argument("--members", type=int, default=100, metavar="M", help="ensemble size")
    forecast.add_argument("--keep-members", action="store_true", help="write each member's path")
    forecast.add_argument("--inputs", type=Path, metavar="FILE", help="the inputs' future values")
    forecast.add_argument(
        "--state", type=Path, metavar="FILE", help="start from this state, which is not changed"
    )


def _errors(text: str) -> Any:
    if "=" in text:
        pairs = (pair.rpartition("=") for pair in text.split(","))
        return {name.strip(): _errors(value) for name, _, value in pairs}
    try:
        return float(text)
    except ValueError:
        return text


class _CommandParser(Parser):
    """Takes files after flags too. Plain argparse would not, where the files may be left out."""

    _mixing = False

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        if self._mixing:
            return super().parse_known_args(args, namespace)
        self._mixing = True
        try:
            return self.parse_known_intermixed_args(args, namespace)
        finally:
            self._mixing = False


def make_parser() -> Parser:
    parser = Parser(prog="cgkn", description=cgkn.__doc__.splitlines()[0])
    parser.add_argument("--version", action="version", version=f"cgkn {cgkn.__version__}")
    commands = parser.add_subparsers(
        dest="command", required=True, metavar="COMMAND", parser_class=_CommandParser
    )

    def command(name: str, summary: str) -> Parser:
        return commands.add_parser(name, help=summary, description=summary)

    simulate = command("simulate", "simulate one of the true systems")
    inspect = command("inspect", "show how files are understood, or how a model was fitted")
    sensors = command("sensors", "take the series of a few cells out of a field")
    fit = command("fit", "fit a model to data that hold observed and hidden variables")
    assimilate = command("assimilate", "estimate the hidden variables from observations")
    sample = command("sample", "draw states that could be the truth, given observations")
    forecast = command("forecast", "forecast from the end of the observations")
    score = command("score", "score a model and the baselines on data with every variable")

    simulate.add_argument("system", choices=("psbse", "lorenz96", "enso", "enso_fields", "ks"))
    simulate.add_argument("--samples", type=int, help="rows to write (default: a full run)")
    for sub in (assimilate, sample, forecast, score):
        sub.add_argument("model", type=Path, metavar="MODEL")
    for sub in (inspect, sensors, fit, score):
        _add_data(sub, "DATA")
    for sub in (assimilate, sample):
        _add_data(sub, "OBS")
        sub.add_argument("--smooth", action="store_true", help="use later observations too")
    sample.add_argument("--members", type=int, default=50, metavar="M", help="default: 50")
    _add_data(forecast, "OBS", count="*")
    _add_sensors(sensors)
    _add_fit(fit)
    _add_forecast(forecast)
    assimilate.add_argument(
        "--at", action="append", metavar="lat=0,lon=180", help="a place to estimate the fields at"
    )
    assimilate.add_argument(
        "--state",
        type=Path,
        metavar="FILE",
        help="go on from this file if it exists, and update it",
    )
    assimilate.add_argument(
        "--late", metavar="SPAN", help="with --state, how late a row may come: 5 (rows), or 6h"
    )
    score.add_argument("--readings", type=Path, metavar="FILE", help="observations to assimilate")
    for sub in (assimilate, sample, forecast, score):
        meaning = "the observations' error: 0.2, sst=0.2,wind=1, or a column's name"
        sub.add_argument("--error", type=_errors, metavar="SIZE", help=meaning)
        meaning = (
            "reject implausible and stuck observations (default: on, unless the model is older)"
        )
        sub.add_argument("--quality-control", action=argparse.BooleanOptionalAction, help=meaning)
    score.add_argument("--levels", type=_shares, metavar="0.5,0.9", help="more bands to check")
    score.add_argument("--ranks", type=int, default=0, metavar="N", help="bars of a rank histogram")
    for sub in (inspect, fit, assimilate, score):
        meaning = "the dimension or column that names the runs; alone, each file is a run"
        sub.add_argument("--runs", nargs="?", const=True, metavar="NAME", help=meaning)
    for sub in (fit, assimilate, sample, forecast, score):
        device = "auto" if sub is fit else "cpu"
        sub.add_argument(
            "--device", default=device, help=f"auto, cpu or cuda[:N] (default: {device})"
        )
    for sub in (assimilate, forecast, score):
        sub.add_argument("--plot", type=Path, metavar="FILE", help="a .png, .pdf or .svg to draw")
    for sub in (assimilate, forecast):
        sub.add_argument("--level", metavar="VALUE", help="the depth or level that --plot draws")
    for sub in (simulate, fit, sample, forecast):
        sub.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")
    for sub in (simulate, sensors, fit, assimilate, sample, forecast):
        what = "the model file" if sub is fit else "a .nc or .csv file"
        sub.add_argument("-o", "--output", type=Path, required=True, help=what)
    return parser


def _check_target(path: Path, suffixes: Sequence[str], others: Sequence[Path]) -> None:
    if suffixes and path.suffix.lower() not in suffixes:
        raise CGKNError(f"{path} must end in {' or '.join(suffixes)}.")
    if any(path.resolve() == other.resolve() for other in others):
        raise CGKNError(f"{path} is also an input, and would be lost. Choose another name.")
    folder = next(parent for parent in path.resolve().parents if parent.exists())
    writable = folder.is_dir() and os.access(folder, os.W_OK)
    if not writable or (path.exists() and not path.is_file()):
        raise CGKNError(f"{path} cannot be written. Name a file in a folder that you may write to.")


def check_targets(args: argparse.Namespace) -> None:
    """Refuse now what could otherwise fail, or destroy an input, after the work is done."""
    named = (getattr(args, name, None) for name in ("model", "inputs"))
    given = [*getattr(args, "data", []), *(path for path in named if isinstance(path, Path))]
    inputs = [path for pattern in given for path in matching_paths(pattern)]
    if state := getattr(args, "state", None):
        if args.command == "assimilate":
            _check_target(state, (), inputs)
            if args.smooth or args.runs or args.at:
                raise CGKNError(
                    "--state carries one filter on. Leave out --smooth and --runs, and --at."
                )
        inputs.append(state)
    elif getattr(args, "late", None):
        raise CGKNError("--late is for rows that come after a --state has moved on. Give one.")
    elif args.command == "forecast" and not args.data:
        raise CGKNError("A forecast needs observations or a --state to start from. Give one.")
    if "output" in args:
        _check_target(args.output, () if args.command == "fit" else RESULT_SUFFIXES, inputs)
    if getattr(args, "plot", None):
        _check_target(args.plot, PLOT_SUFFIXES, inputs)


def read_options(args: argparse.Namespace) -> ReadOptions:
    return ReadOptions(**{name: getattr(args, name) for name in MEANINGS})


def settings(pairs: Sequence[str]) -> dict[str, Any]:
    def parse(text: str) -> Any:
        try:
            return json.loads(text.lower() if text in ("True", "False") else text)
        except ValueError:
            return [parse(item) for item in text.split(",")] if "," in text else text

    return check_settings(
        {name: parse(text) for name, _, text in (p.partition("=") for p in pairs)}
    )


def places(texts: Sequence[str]) -> dict[str, list[str]]:
    """Turn ["lat=0,lon=180", …] into a list for each coordinate."""
    found: dict[str, list[str]] = {}
    for pair in ",".join(texts).split(","):
        name, _, value = pair.partition("=")
        found.setdefault(name.strip(), []).append(value.strip())
    return found
