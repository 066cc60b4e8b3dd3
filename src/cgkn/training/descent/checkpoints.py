"""Snapshots of a training run, reused only by the very same run."""

import hashlib
import json
import logging
import time
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch

from cgkn import __version__
from cgkn.io.writing.atomic import writing
from cgkn.models.base import Spec

FORMAT_VERSION = 5
SECONDS_BETWEEN = 10.0
_log = logging.getLogger("cgkn")


def fingerprint(spec: Spec, values: np.ndarray, choices: list[Any]) -> str:
    """A digest of all that decides the result of training."""
    digest = hashlib.sha256(np.ascontiguousarray(values).data)
    digest.update(json.dumps([FORMAT_VERSION, __version__, asdict(spec), choices]).encode())
    return digest.hexdigest()


class Checkpoints:
    """One file, replaced whole every few seconds. Without a path, nothing is kept.

    The `context` is stored with each state.
    """

    def __init__(self, path: Path | None = None, run: str = "") -> None:
        self.path = path
        self.run = run
        self.context: dict[str, Any] = {}
        self.written = time.monotonic()

    def read(self) -> dict[str, Any] | None:
        if self.path is None or not self.path.exists():
            return None
        try:
            with zipfile.ZipFile(self.path) as archive:
                intact = archive.testzip() is None
            saved = torch.load(self.path, map_location="cpu", weights_only=True)
            if intact and saved["run"] == self.run:
                return dict(saved["state"])
        except Exception as error:  # Whatever is wrong with the file, starting afresh mends it.
            _log.debug("Reading %s failed: %s", self.path, error)
        _log.info("The checkpoint %s is damaged or from another run: starting afresh.", self.path)
        return None

    def due(self) -> bool:
        return self.path is not None and time.monotonic() - self.written >= SECONDS_BETWEEN

    def write(self, state: dict[str, Any]) -> None:
        assert self.path is not None
        state = self.context | state
        with writing(self.path) as partial:
            torch.save({"format_version": FORMAT_VERSION, "run": self.run, "state": state}, partial)
        self.written = time.monotonic()
