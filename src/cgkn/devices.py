"""These functions choose where PyTorch computes, and tell how much memory there is."""

import logging
import os
import re
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import torch
from threadpoolctl import threadpool_limits

from cgkn.errors import CGKNError

# By the version of control groups: the files of the limit and the usage, and the counts' prefix.
_CGROUP_FILES = {
    1: ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    2: ("memory.max", "memory.current", ""),
}
_OTHER_BUILD = "docs/cluster.md says how to install another build of PyTorch."


def _why_no_gpu(complaints: list[warnings.WarningMessage]) -> str | None:
    """Why PyTorch sees no GPU, unless the machine really seems to have none."""
    if complaints:
        return f"PyTorch {torch.__version__} cannot start CUDA: {complaints[0].message}"
    if not (shutil.which("nvidia-smi") or os.getenv("CUDA_VISIBLE_DEVICES", "") not in ("", "-1")):
        return None
    if torch.version.cuda is None:
        return f"PyTorch {torch.__version__} is built for the CPU only."
    return f"PyTorch is built for CUDA {torch.version.cuda}, and finds no GPU or driver for that."


def _fault_of(device: torch.device) -> str | None:
    """Try one small operation: a build can see a GPU and still have no kernels for it."""
    try:
        square = torch.ones(2, 2, device=device)
        (square @ square + square).sum().item()
    except (RuntimeError, AssertionError) as error:
        cause = str(error).strip().splitlines()[0]
        build = f"PyTorch {torch.__version__} (CUDA {torch.version.cuda})"
        return f"{build} cannot compute on it: {cause}."
    return None


def resolve_device(name: str) -> torch.device:
    """Turn "auto", "cpu" or "cuda[:N]" into a device that works."""
    if not re.fullmatch(r"auto|cpu|cuda(:(0|[1-9]\d*))?", name):
        raise CGKNError(f"Unknown device {name!r}. Use auto, cpu, cuda or cuda:N.")
    if name == "cpu":
        return torch.device("cpu")
    with warnings.catch_warnings(record=True) as complaints:
        warnings.simplefilter("always")  # A driver that is too old is reported only as a warning.
        count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if int(name.partition(":")[2] or 0) < count:
        device = torch.device(name.replace("auto", "cuda"))
        if (fault := _fault_of(device)) is None:
            return device
    else:
        fault = None if count else _why_no_gpu(complaints)

    if name != "auto":
        reason = f"{fault} {_OTHER_BUILD}" if fault else f"PyTorch sees {count} GPUs."
        raise CGKNError(f"The device {name} was asked for, but {reason} Or set the device to cpu.")
    if fault:
        note = f"The GPU cannot be used, so the CPU is. {fault} {_OTHER_BUILD}"
    else:
        note = "No GPU was found, so the CPU is used."
    logging.getLogger("cgkn").warning("%s", note)
    return torch.device("cpu")


def generators(device: torch.device | str) -> list[torch.Generator]:
    """PyTorch's global generators that work on that device may draw from. The CPU's is first."""
    device = torch.device(device)
    if device.type != "cuda":
        return [torch.default_generator]
    torch.cuda.init()
    index = torch.cuda.current_device() if device.index is None else device.index
    return [torch.default_generator, torch.cuda.default_generators[index]]


@contextmanager
def seeded(device: torch.device | str, seed: int) -> Iterator[None]:
    """Seed those generators for a while, and then put them back as they were."""
    states = [(generator, generator.get_state()) for generator in generators(device)]
    try:
        for generator, _ in states:
            generator.manual_seed(seed)
        yield
    finally:
        for generator, state in states:
            generator.set_state(state)


def _group_headroom(folder: Path, limit: str, usage: str, prefix: str) -> int:
    """This much is left under a control group's limit. Cached files are given up on demand."""
    left = int((folder / limit).read_text()) - int((folder / usage).read_text())
    counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
    return left + sum(int(counts.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))


def control_group_headrooms(root: Path = Path("/")) -> Iterator[int]:
    """Give those of this process's group and all above it, since SLURM limits the whole job."""
    for line in (root / "proc/self/cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, files = root / "sys/fs/cgroup" / controllers, _CGROUP_FILES[1 if controllers else 2]
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):  # It is not mounted here, or its limit is "max".
                yield _group_headroom(mount / folder, *files)


def free_memory() -> float:
    """The bytes that this process may still take, under the machine's limit and any of its own."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(OSError, IndexError):
        limits.append(
            1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0])
        )
    with suppress(OSError, ValueError):
        limits.extend(control_group_headrooms())
    with suppress(ImportError, OSError):
        import resource

        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        if address_space != resource.RLIM_INFINITY:
            pages = int(Path("/proc/self/statm").read_text().split()[0])
            limits.append(address_space - pages * resource.getpagesize())
    return max(0, min(limits))


@contextmanager
def cpu_threads(count: int) -> Iterator[None]:
    """Limit PyTorch's and NumPy's threads for a while. With small networks, more rarely help."""
    if count < 1:
        raise CGKNError(f"threads must be at least 1, not {count}.")
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        with threadpool_limits(count, "blas"):
            yield
    finally:
        torch.set_num_threads(before)
