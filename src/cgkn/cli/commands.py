"""What each command does. Those that need no model start without PyTorch."""

import logging
from argparse import Namespace
from dataclasses import replace
from typing import TYPE_CHECKING

import cgkn
from cgkn.cli import arguments
from cgkn.io.description import describe
from cgkn.io.reading import WithOptions, read_runs
from cgkn.io.series import LABEL, listed
from cgkn.io.writing.results import write_result

if TYPE_CHECKING:
    from cgkn.api.results import Result
    from cgkn.models.fitted import Fitted

_log = logging.getLogger("cgkn")


def _data(args: Namespace) -> WithOptions:
    return WithOptions(args.data, arguments.read_options(args))


def _fitted(args: Namespace) -> "Fitted":
    from cgkn.api.fitting import load_onto

    return load_onto(args.model, args.device)


def _deliver(result: "Result", args: Namespace) -> None:
    result.write(args.output)
    if args.plot:
        cgkn.plot(result.for_plotting(), _data(args) if args.data else None, path=args.plot)


def simulate(args: Namespace) -> None:
    write_result(cgkn.simulate(args.system, args.samples, args.seed), args.output)


def inspect(args: Namespace) -> None:
    options = arguments.read_options(args)
    for path in args.data:
        for label, series in read_runs(WithOptions(path, options), args.runs).items():
            run = f", {args.runs} {label!r}" if isinstance(args.runs, str) else ""
            print(f"{path}{run}\n{describe(series)}\n", flush=True)


def sensors(args: Namespace) -> None:
    at = args.at and arguments.places(args.at)
    series = cgkn.sensors(_data(args), args.field, at=at, count=args.count)
    write_result(series, args.output)
    for name, variable in series.items():
        _log.info("%s is at %s.", name, variable.attrs[LABEL].partition("[")[2][:-1])


def fit(args: Namespace) -> None:
    checkpoint = args.output.with_name(args.output.name + ".checkpoint")
    model = cgkn.fit(
        _data(args),
        args.observed,
        args.hidden,
        fields=args.field and ",".join(args.field),
        inputs=args.inputs,
        cycles=args.cycles,
        runs=args.runs,
        seed=args.seed,
        device=args.device,
        checkpoint=checkpoint,
        **arguments.settings(args.set),
    )
    model.save(args.output)
    checkpoint.unlink(missing_ok=True)
    _log.info("Wrote %s: %s from %s.", args.output, listed(model.hidden), listed(model.observed))


def assimilate(args: Namespace) -> None:
    from cgkn.api import operations
    from cgkn.api.feed import Feed
    from cgkn.api.observations import read_observations
    from cgkn.api.results import along_runs

    fitted = _fitted(args)
    if args.state:
        feed = Feed(fitted, args.state if args.state.exists() else None)
        _deliver(feed.advance(feed.read(_data(args)), progress=True), args)
        # The state moves last, so after a kill the same command gives the same result again.
        feed.save(args.state)
    elif args.runs:
        results = cgkn.Model(fitted).assimilate(_data(args), smooth=args.smooth, runs=args.runs)
        whole = along_runs(dict(enumerate(results)), "run") if args.runs is True else results
        write_result(whole, args.output)
        if args.plot:
            cgkn.plot(whole, path=args.plot)
    else:
        observations = read_observations(fitted, _data(args), None)[0]
        _deliver(operations.assimilation(fitted, observations, args.smooth, True), args)


def forecast(args: Namespace) -> None:
    from cgkn.api import operations
    from cgkn.api.feed import Feed
    from cgkn.api.observations import read_observations

    operations.check_forecast(args.steps, args.members, args.seed)
    fitted = _fitted(args)
    options = arguments.read_options(args)
    inputs = args.inputs and WithOptions(args.inputs, replace(options, start=None, end=None))
    plan = args.steps, args.members, args.seed, inputs
    if args.state:
        feed = Feed(fitted, args.state)
        if args.data:
            feed.advance(feed.read(_data(args)), progress=True)
        _deliver(feed.forecast(*plan), args)
    else:
        past = read_observations(fitted, _data(args), None)[0]
        _deliver(
            operations.forecast(fitted, operations.last_state(fitted, past), past, *plan), args
        )


def score(args: Namespace) -> None:
    scores = cgkn.Model(_fitted(args)).score(_data(args), runs=args.runs)
    print(scores.reset_index().to_string(index=False, na_rep="-", float_format="%.4f"))
