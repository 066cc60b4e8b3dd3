"""Each function is a command. Those that need no model start without PyTorch."""

import logging
from argparse import Namespace
from dataclasses import replace
from typing import TYPE_CHECKING

import cgkn
from cgkn.cli import arguments
from cgkn.io.description import describe
from cgkn.io.patterns import matching_paths
from cgkn.io.reading import WithOptions, open_runs
from cgkn.io.series import LABEL, listed
from cgkn.io.writing.results import write_result
from cgkn.storage.header import describe_model, is_archive

if TYPE_CHECKING:
    from cgkn.api.results import Result

PLOTTED_LEVELS = (0.2, 0.4, 0.6, 0.8, 0.9, 0.95, 0.99)
_log = logging.getLogger("cgkn")


def _data(args: Namespace) -> WithOptions:
    return WithOptions(args.data, arguments.read_options(args))


def _model(args: Namespace) -> "cgkn.Model":
    return cgkn.load(args.model, args.device)


def _deliver(result: "Result", args: Namespace) -> None:
    from cgkn.api.observations import as_in_training

    result.write(args.output)
    if args.plot:
        # Scattered observations are no truth to draw beside the estimate.
        # Nor is a feed, which may hold faulty rows.
        drawn = args.data and result.fitted.schema.observed and not args.state
        beside = as_in_training(result.fitted, _data(args)) if drawn else None
        cgkn.plot(result.for_plotting(), beside, path=args.plot, level=args.level)


def simulate(args: Namespace) -> None:
    write_result(cgkn.simulate(args.system, args.samples, args.seed), args.output)


def inspect(args: Namespace) -> None:
    options = arguments.read_options(args)
    for path in (path for pattern in args.data for path in matching_paths(pattern)):
        if is_archive(path):
            print(f"{path}\n{describe_model(path)}\n", flush=True)
            continue
        for label, (opened,) in open_runs(WithOptions(path, options), args.runs).items():
            run = f", {args.runs} {label!r}" if isinstance(args.runs, str) else ""
            print(f"{path}{run}\n{describe(opened)}\n", flush=True)


def sensors(args: Namespace) -> None:
    at, given = (texts and arguments.places(texts) for texts in (args.at, args.given))
    series = cgkn.sensors(
        _data(args), args.field, at=at, count=args.count, region=args.region, given=given
    )
    write_result(series, args.output)
    for name, variable in series.filter_by_attrs(**{LABEL: bool}).items():
        _log.info("%s is at %s.", name, variable.attrs[LABEL].partition("[")[2][:-1])


def fit(args: Namespace) -> None:
    checkpoint = args.output.with_name(args.output.name + ".checkpoint")
    periodic = {"periodic": args.periodic.split(",")} if args.periodic else {}
    model = cgkn.fit(
        _data(args),
        args.observed,
        args.hidden,
        method=args.method,
        fields=args.field and ",".join(args.field),
        inputs=args.inputs,
        cycles=args.cycles,
        bounds=args.bounds,
        runs=args.runs,
        step=args.step,
        grid=args.grid,
        seed=args.seed,
        device=args.device,
        checkpoint=checkpoint,
        **periodic | arguments.settings(args.set),
    )
    model.save(args.output)
    checkpoint.unlink(missing_ok=True)
    source = listed(model.observed) or "any observations"
    _log.info("Wrote %s: %s from %s.", args.output, listed(model.hidden), source)


def _go_on(model: "cgkn.Model", args: Namespace) -> None:
    """A job that overlaps with another waits for it, and then takes what is still new."""
    from cgkn.api.streams.state import locked

    with locked(args.state):
        stream = model.stream(
            args.state if args.state.exists() else None,
            late=args.late,
            quality_control=args.quality_control,
        )
        result = stream._advance(_data(args), args.error)
        if len(result.times):
            _deliver(result, args)
        elif args.output.exists():
            _log.info("There are no new rows, so %s stays as it is.", args.output)
        else:
            _log.info("There are no new rows.")
            result.write(args.output)
        # The state moves last, so after a kill the same command gives the same result again.
        stream.save(args.state)


def assimilate(args: Namespace) -> None:
    """Results are written a part at a time, so this takes them before they become data sets."""
    from cgkn.api import operations
    from cgkn.api.observations import read_observations
    from cgkn.api.places import locate
    from cgkn.api.results import along_runs

    model = _model(args)
    fitted, at = model._fitted, args.at and arguments.places(args.at)
    if args.state:
        _go_on(model, args)
    elif args.runs:
        results = model.assimilate(
            _data(args),
            error=args.error,
            at=at,
            smooth=args.smooth,
            runs=args.runs,
            quality_control=args.quality_control,
        )
        whole = along_runs(dict(enumerate(results)), "run") if args.runs is True else results
        write_result(whole, args.output)
        if args.plot:
            cgkn.plot(whole, path=args.plot, level=args.level)
    else:
        targets = locate(fitted, at) if at else None
        observations = read_observations(fitted, _data(args), None, args.error)[0]
        _deliver(
            operations.analysis(
                fitted, observations, args.smooth, True, args.quality_control, targets
            ),
            args,
        )


def sample(args: Namespace) -> None:
    from cgkn.api import operations
    from cgkn.api.observations import read_observations

    operations.check_counts(members=args.members, seed=args.seed)
    fitted = _model(args)._fitted
    received = read_observations(fitted, _data(args), None, args.error)[0]
    options = args.members, args.seed, args.smooth, True, args.quality_control
    operations.sample(fitted, received, *options).write(args.output)


def forecast(args: Namespace) -> None:
    from cgkn.api import operations

    operations.check_counts(steps=args.steps, members=args.members, seed=args.seed)
    model = _model(args)
    options = arguments.read_options(args)
    inputs = args.inputs and WithOptions(args.inputs, replace(options, start=None, end=None))
    plan = operations.Plan(args.steps, args.members, args.seed, inputs, args.keep_members)
    if args.state:
        stream = model.stream(args.state, quality_control=args.quality_control)
        if args.data:
            stream._advance(_data(args), args.error)
        _deliver(stream._outlook(plan), args)
    else:
        _deliver(
            operations.forecast_after(
                model._fitted, _data(args), plan, args.error, args.quality_control
            ),
            args,
        )


def score(args: Namespace) -> None:
    readings = args.readings and WithOptions(args.readings, arguments.read_options(args))
    levels = args.levels or (PLOTTED_LEVELS if args.plot else ())
    scores = _model(args).score(
        _data(args),
        readings=readings,
        error=args.error,
        runs=args.runs,
        quality_control=args.quality_control,
        levels=levels,
        ranks=args.ranks,
    )
    if args.plot:
        cgkn.plot(scores, path=args.plot)
    print(scores.reset_index().to_string(index=False, na_rep="-", float_format="%.4f"))
