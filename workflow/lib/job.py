"""What every job does first: limit its threads, log to its file, and measure itself."""

import atexit
import gc
import json
import logging
import os
import sys
import time
from pathlib import Path
from typing import Any

from cgkn.errors import CGKNError
from cgkn.io.writing.atomic import write_text
from cgkn.replication.benchmarks.meters import peak_mb

_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")

# Searching PyTorch's modules for garbage, as they load and again at exit, takes two seconds a job.
gc.disable()
atexit.register(gc.freeze)


def begin(snakemake: Any) -> dict[str, Any]:
    """Return the job's record, which is written beside its log if the job succeeds."""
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
    # Imports come before this call, and take processor time only.
    record = {"rule": snakemake.rule, "began": time.time() - time.process_time()}

    def finish() -> None:
        record.update(seconds=time.time() - record["began"], peak_mb=peak_mb(with_children=True))
        write_text(log.with_suffix(".json"), json.dumps(record))

    def fail(kind: type[BaseException], error: BaseException, traceback: Any) -> None:
        atexit.unregister(finish)
        if isinstance(error, CGKNError):
            print(f"Error: {error}", file=sys.stderr)
        else:
            sys.__excepthook__(kind, error, traceback)

    atexit.register(finish)
    sys.excepthook = fail
    return record
