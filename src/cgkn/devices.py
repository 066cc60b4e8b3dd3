"""Choosing where PyTorch computes."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from cgkn.errors import CGKNError


def resolve_device(name: str) -> torch.device:
    """Turn "auto", "cpu" or "cuda[:N]" into a device that exists."""
    if not re.fullmatch(r"auto|cpu|cuda(:(0|[1-9]\d*))?", name):
        raise CGKNError(f"Unknown device {name!r}. Use auto, cpu, cuda or cuda:N.")
    if name == "cpu":
        return torch.device("cpu")
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if name == "auto":
        if not count:
            logging.getLogger("cgkn").warning("No GPU was found, so the CPU is used.")
        return torch.device("cuda" if count else "cpu")
    if int(name.partition(":")[2] or 0) >= count:
        raise CGKNError(
            f"The device {name} was asked for, but PyTorch sees {count} GPUs. "
            "Set the device to cpu or auto, or install a CUDA build of PyTorch."
        )
    return torch.device(name)


@contextmanager
def cpu_threads(count: int) -> Iterator[None]:
    """Limit PyTorch's threads for a while. On networks this small, more than one rarely helps."""
    if count < 1:
        raise CGKNError(f"threads must be at least 1, not {count}.")
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
