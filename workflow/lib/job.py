"""What every job does first: limit its threads, log to its file, and record what it is."""

import atexit
import gc
import json
import logging
import os
import sys
import time
from pathlib import Path
from typing import Any

from code_hash import ROOT

from cgkn.errors import CGKNError
from cgkn.replication.benchmarks.meters import peak_mb
from cgkn.replication.reporting.jobs import (
    UNRECORDED,
    Job,
    commit,
    file_digest,
    read_record,
    with_earlier,
    write_record,
)
from cgkn.replication.reporting.machine import hardware

_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")

# Searching PyTorch's modules for garbage, as they load and again at exit, takes two seconds a job.
gc.disable()
atexit.register(gc.freeze)


def _new_record(snakemake: Any) -> Job:
    unrecorded = [snakemake.input.get(name) for name in UNRECORDED]
    record = {
        "rule": snakemake.rule,
        "wildcards": dict(snakemake.wildcards.items()),
        "settings": json.loads(json.dumps(dict(snakemake.params.items()))),
        "inputs": [path for path in snakemake.input if path not in unrecorded],
        "commit": commit(ROOT),
        "hardware": hardware(),
        # Imports come before this call, and take processor time only.
        "began": time.time() - time.process_time(),
    }
    before = read_record(snakemake.output[0]) if snakemake.output else {}
    interrupted = "seconds" not in before and before.get("settings") == record["settings"]
    return record | ({"earlier": with_earlier(before)} if interrupted else {})


def begin(snakemake: Any) -> Job:
    """Return the job's record, which is written beside its first result if the job succeeds."""
    gc.freeze()
    gc.enable()
    os.environ.update(dict.fromkeys(_THREADS, str(snakemake.threads)))
    if "torch" in sys.modules:
        sys.modules["torch"].set_num_threads(snakemake.threads)
    log = Path(snakemake.log[0])
    with log.open("w") as file:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(file.fileno(), stream.fileno())
    logging.basicConfig(format="%(message)s")
    logging.getLogger("cgkn").setLevel(logging.INFO)
    record = _new_record(snakemake)

    def finish() -> None:
        record.update(seconds=time.time() - record["began"], peak_mb=peak_mb(with_children=True))
        if snakemake.output:
            files = *record["inputs"], *snakemake.output
            record["digests"] = {path: file_digest(path) for path in files}
            write_record(record, snakemake.output[0])

    def fail(kind: type[BaseException], error: BaseException, traceback: Any) -> None:
        atexit.unregister(finish)
        if isinstance(error, CGKNError):
            print(f"Error: {error}", file=sys.stderr)
        else:
            sys.__excepthook__(kind, error, traceback)

    atexit.register(finish)
    sys.excepthook = fail
    return record
