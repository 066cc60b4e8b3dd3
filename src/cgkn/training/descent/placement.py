"""A descent is placed on the faster device. For networks so small, that may be the CPU."""

import copy
import math
import time
from dataclasses import replace
from typing import NamedTuple

import torch

from cgkn.errors import CGKNError
from cgkn.models.base import DynamicalModel
from cgkn.training.descent.checkpoints import Checkpoints
from cgkn.training.descent.loop import Descent, descend

TIMED_STEPS = 3


class Placement(NamedTuple):
    """On a GPU, the dense filter either is an associative `scan` there, or runs on the CPU."""

    device: torch.device
    scan: bool = True

    def __str__(self) -> str:
        return str(self.device) + " with the filter on the CPU" * (not self.scan)


CPU = Placement(torch.device("cpu"))


def candidates(model: DynamicalModel, gpu: torch.device) -> list[Placement]:
    """Only the dense discrete filter has a scan."""
    scans = getattr(model, "scheme", "") == "discrete"
    return [CPU, Placement(gpu), *[Placement(gpu, scan=False)] * scans]


def seconds_a_step(model: DynamicalModel, descent: Descent) -> float:
    """Time a few steps, after one that warms up, and put the weights back."""
    weights = copy.deepcopy(model.state_dict())

    def take(steps: int) -> float:
        brief = replace(descent, steps=steps, validate=None)
        began = time.perf_counter()
        descend(model, brief, Checkpoints())
        return (time.perf_counter() - began) / steps

    try:
        take(1)
        return take(TIMED_STEPS)
    except (torch.OutOfMemoryError, CGKNError):
        return math.inf
    finally:
        model.load_state_dict(weights)


def explanation(stage: str, seconds: dict[Placement, float], chosen: Placement) -> str:
    times = ", ".join(f"{1000 * own:.3g} ms on {place}" for place, own in seconds.items())
    return f"The stage {stage} runs on {chosen}. A step took {times}."
