"""Rerunning a job whose record does not match what the job would be now.

Snakemake keeps its own such records in .snakemake, and trusts a result that has none. Ours lie
beside the results, so they go with a copy.
"""

import json
import time
from functools import cache

from cgkn.replication.reporting.jobs import UNRECORDED, files_unchanged, lineage, read_record

# An input of every job. It is newer than any result, but `ancient` while the job's record matches.
STAMP = Path(".snakemake/record_does_not_match")
if workflow.is_main_process:
    STAMP.parent.mkdir(exist_ok=True)
    STAMP.write_text(str(time.time()))


class Wildcards(dict):
    """A record's, in the form that the rules' functions take."""

    __getattr__ = dict.__getitem__


def settings_now(rule, wildcards):
    params = getattr(rules, rule).params.items()
    values = {name: value(wildcards) if callable(value) else value for name, value in params}
    return json.loads(json.dumps(values))


def paths_in(item, wildcards):
    if callable(item):
        found = item(wildcards)
        return [*map(str, found)] if isinstance(found, list) else [str(found)]
    if isinstance(item, list):
        return [path for part in item for path in paths_in(part, wildcards)]
    return [str(item).format(**dict(wildcards.items()))]


def inputs_now(rule, wildcards):
    named = getattr(rules, rule).input.items()
    return [path for name, item in named if name not in UNRECORDED for path in paths_in(item, wildcards)]


def matches(record, rule, wildcards):
    return (
        record.get("settings") == settings_now(rule, wildcards)
        and record["inputs"] == inputs_now(rule, wildcards)
        and files_unchanged(record)
    )


def unless_recorded(rule):
    """The input function that reruns a job of that `rule`, unless its record matches."""

    def stamp(wildcards):
        if not workflow.is_main_process:
            return ancient(str(STAMP))
        (result,) = paths_in(getattr(rules, rule).output[0], wildcards)
        return ancient(str(STAMP)) if matches(read_record(result), rule, wildcards) else str(STAMP)

    return stamp


@cache
def is_current(path):
    """Whether a result, and all that it was made from, would be made in the same way now."""
    records = lineage([path]).values()
    try:
        current = [matches(job, job["rule"], Wildcards(job["wildcards"])) for job in records]
    except (KeyError, AttributeError, SystemExit):  # An entry, a rule or a file has gone since.
        current = []
    if not (current and all(current)):
        logger.warning(f"{path} is left out, since other settings or code made it. Build it again.")
    return bool(current and all(current))


def when_asked(target, path):
    """An optional target's result, as an input only of runs that build that target anyway.

    The targets are not yet known while the rules are read, so call this from an input function.
    """
    return [path] if workflow.dag_settings and target in workflow.dag_settings.targets else []


def optional_result(target, path):
    """The result as an input, if it is current or on its way."""
    if os.path.exists(path) and not when_asked(target, path):
        return [path] if is_current(str(path)) else []
    return when_asked(target, path)
