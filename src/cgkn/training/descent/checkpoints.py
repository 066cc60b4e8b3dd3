"""Snapshots of a training run, reused only by the very same run."""

import hashlib
import json
import logging
import time
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

from cgkn import __version__
from cgkn.errors import CGKNError
from cgkn.io.writing.atomic import writing
from cgkn.models.base import Spec

FORMAT_VERSION = 6
SECONDS_BETWEEN = 10.0
_log = logging.getLogger("cgkn")


def fingerprint(spec: Spec, values: np.ndarray, choices: list[Any]) -> str:
    """A digest of all that decides the result of training."""
    digest = hashlib.sha256(np.ascontiguousarray(values).data)
    digest.update(json.dumps([FORMAT_VERSION, __version__, spec.described(), choices]).encode())
    return digest.hexdigest()


def _load(path: Path) -> dict[str, Any] | None:
    try:
        with zipfile.ZipFile(path) as archive:
            intact = archive.testzip() is None
        saved = torch.load(path, map_location="cpu", weights_only=True)
        return saved if intact and saved["format_version"] == FORMAT_VERSION else None
    except Exception as error:  # Whatever is wrong with the file, it is of no use.
        _log.debug("Reading %s failed: %s", path, error)
        return None


def _steps_taken(state: dict[str, Any]) -> int:
    return int(sum(one["taken"][1] for one in state["ended"].values()) + state["run"]["step"])


class Checkpoints:
    """One file, replaced whole every few seconds. Without a path, nothing is kept.

    The `context` is stored with each state.
    """

    def __init__(self, path: Path | None = None, run: str = "") -> None:
        self.path = path
        self.run = run
        self.context: dict[str, Any] = {}
        self.written = time.monotonic()

    def read(self, start_from: Path | None = None) -> dict[str, Any] | None:
        """The state of this run's own checkpoint or, if that has come less far, of `start_from`."""
        states = []
        if self.path is not None and self.path.exists():
            saved = _load(self.path)
            if saved and saved["run"] == self.run:
                states.append(saved["state"])
            else:
                _log.info("The checkpoint %s is damaged or from another run.", self.path)
        if start_from is not None:
            if not (saved := _load(start_from)):
                raise CGKNError(
                    f"The checkpoint {start_from} is absent, damaged or of another format. Restore "
                    "it, or leave out start_from to train afresh."
                )
            states.append(saved["state"])
        return max(states, key=_steps_taken, default=None)

    def due(self) -> bool:
        return self.path is not None and time.monotonic() - self.written >= SECONDS_BETWEEN

    def write(self, state: dict[str, Any]) -> None:
        assert self.path is not None
        state = self.context | state
        with writing(self.path) as partial:
            torch.save({"format_version": FORMAT_VERSION, "run": self.run, "state": state}, partial)
        self.written = time.monotonic()
