"""The `cgkn` command. Heavy imports wait until the arguments are known to be good."""

import argparse
import dataclasses
import json
import logging
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import cgkn
from cgkn.errors import CGKNError
from cgkn.io.options import ReadOptions
from cgkn.recipe import check_settings

RESULT_SUFFIXES, PLOT_SUFFIXES = (".nc", ".csv"), (".png", ".pdf", ".svg")
_log = logging.getLogger("cgkn")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="cgkn", description=cgkn.__doc__.splitlines()[0])
    parser.add_argument("--version", action="version", version=f"cgkn {cgkn.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary)

    simulate = command("simulate", "simulate one of the paper's systems")
    simulate.add_argument("system", choices=("psbse", "lorenz96", "enso"))
    simulate.add_argument("--samples", type=int, help="rows to write (default: the paper's)")
    fit = command("fit", "fit a model to data that hold observed and hidden variables")
    assimilate = command("assimilate", "estimate the hidden variables from observations")
    forecast = command("forecast", "forecast from the end of the observations")
    score = command("score", "score a model and the baselines on data with every variable")

    for sub in (assimilate, forecast, score):
        sub.add_argument("model", type=Path, metavar="MODEL")
    for sub, name in ((fit, "DATA"), (assimilate, "OBS"), (forecast, "OBS"), (score, "DATA")):
        sub.add_argument("data", nargs="+", type=Path, metavar=name, help="NetCDF or text files")
        device = "auto" if sub is fit else "cpu"
        sub.add_argument(
            "--device", default=device, help=f"auto, cpu or cuda[:N] (default: {device})"
        )
        reading = sub.add_argument_group("reading files")
        for option in dataclasses.fields(ReadOptions):
            flag, meaning = "--" + option.name.replace("_", "-"), option.metadata["meaning"]
            kind = int if option.name == "header_line" else str
            reading.add_argument(flag, type=kind, help=meaning.replace("%", "%%"))
    fit.add_argument("--observed", required=True, metavar="a,b", help="the observed columns")
    fit.add_argument("--hidden", metavar="c,d", help="the hidden columns (default: all others)")
    fit.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a setting, such as latent=8",
    )
    assimilate.add_argument("--smooth", action="store_true", help="use later observations too")
    forecast.add_argument("--steps", type=int, required=True, metavar="N", help="rows to forecast")
    forecast.add_argument("--members", type=int, default=100, metavar="M", help="ensemble size")
    for sub in (assimilate, forecast):
        sub.add_argument("--plot", type=Path, metavar="FILE", help="a .png, .pdf or .svg to draw")
    for sub in (simulate, fit, forecast):
        sub.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")
    for sub in (simulate, fit, assimilate, forecast):
        what = "the model file" if sub is fit else "a .nc or .csv file"
        sub.add_argument("-o", "--output", type=Path, required=True, help=what)
    return parser


def _check_target(path: Path, suffixes: Sequence[str], inputs: Sequence[Path]) -> None:
    """Refuse now what could otherwise fail, or destroy an input, after the work is done."""
    if suffixes and path.suffix.lower() not in suffixes:
        raise CGKNError(f"{path} must end in {' or '.join(suffixes)}.")
    if any(path.resolve() == other.resolve() for other in inputs):
        raise CGKNError(f"{path} is also an input, and would be lost. Choose another name.")
    folder = next(parent for parent in path.resolve().parents if parent.exists())
    if (
        (path.exists() and not path.is_file())
        or not folder.is_dir()
        or not os.access(folder, os.W_OK)
    ):
        raise CGKNError(f"{path} cannot be written. Name a file in a folder that you may write to.")


def _settings(pairs: Sequence[str]) -> dict[str, Any]:
    def parse(text: str) -> Any:
        try:
            return json.loads(text.lower() if text in ("True", "False") else text)
        except ValueError:
            return [parse(item) for item in text.split(",")] if "," in text else text

    return check_settings(
        {name: parse(text) for name, _, text in (p.partition("=") for p in pairs)}
    )


def _read(args: argparse.Namespace) -> Any:
    options = {
        option.name: getattr(args, option.name) for option in dataclasses.fields(ReadOptions)
    }
    return cgkn.read(args.data, **options)


def _fit(args: argparse.Namespace) -> None:
    settings = _settings(args.set)
    checkpoint = args.output.with_name(args.output.name + ".checkpoint")
    how = {"seed": args.seed, "device": args.device, "checkpoint": checkpoint}
    model = cgkn.fit(_read(args), args.observed, args.hidden, **how, **settings)
    model.save(args.output)
    checkpoint.unlink(missing_ok=True)
    _log.info(
        "Wrote %s: %s from %s.", args.output, ", ".join(model.hidden), ", ".join(model.observed)
    )


def _run(args: argparse.Namespace) -> None:
    inputs = [*getattr(args, "data", []), *([args.model] if "model" in args else [])]
    if "output" in args:
        _check_target(args.output, () if args.command == "fit" else RESULT_SUFFIXES, inputs)
    if getattr(args, "plot", None):
        _check_target(args.plot, PLOT_SUFFIXES, inputs)
    if args.command == "fit":
        _fit(args)
        return
    from cgkn.io.output import write_result

    if args.command == "simulate":
        write_result(cgkn.simulate(args.system, args.samples, args.seed), args.output)
        return
    model, data = cgkn.load(args.model, args.device), _read(args)
    if args.command == "score":
        print(
            model.score(data).reset_index().to_string(index=False, na_rep="-", float_format="%.4f")
        )
        return
    if args.command == "assimilate":
        result = model.assimilate(data, smooth=args.smooth)
    else:
        result = model.forecast(data, args.steps, members=args.members, seed=args.seed)
    write_result(result, args.output)
    if args.plot:
        cgkn.plot(result, data, path=args.plot)


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    # The matrices are small: further threads only wait for each other.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    logging.basicConfig(format="%(message)s")
    _log.setLevel(logging.INFO)
    try:
        _run(args)
    except CGKNError as error:
        print(f"cgkn: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("\ncgkn: interrupted.", file=sys.stderr)
        return 130
    return 0
