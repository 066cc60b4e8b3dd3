"""The machine that a job runs on, and all about it that changes how sums are rounded."""

import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

import cgkn

PACKAGES = "torch numba numpy scipy pandas xarray matplotlib snakemake papermill"
# The vector and fused instructions of x86 and of ARM.
_VECTOR_FLAGS = re.compile(r"(sse|ssse|avx|fma|f16c|amx|asimd|sve|neon|bf16|i8mm)")
_OVERRIDES = ("OPENBLAS_CORETYPE", "MKL_CBWR", "MKL_ENABLE_INSTRUCTIONS", "NUMBA_CPU_NAME")


def _about_processor(*labels: str) -> str:
    """The first of these lines in Linux's description of the processor, or nothing."""
    cpuinfo = Path("/proc/cpuinfo")
    text = cpuinfo.read_text() if cpuinfo.exists() else ""
    line = re.search(rf"^(?:{'|'.join(labels)})\s*: (.*)", text, re.MULTILINE)
    return line[1] if line else ""


def processor() -> str:
    return _about_processor("model name") or platform.processor() or platform.machine()


def hardware() -> str:
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    return f"{processor()}, {os.cpu_count()} cores, {memory:.0f} GB, {platform.system()}"


def versions() -> dict[str, str]:
    own = {"cgkn": cgkn.__version__, "python": platform.python_version()}
    return own | {name: version(name) for name in PACKAGES.split()}


def arithmetic() -> dict[str, str]:
    """Runs that agree in all of this, and in their versions, seeds and threads, agree exactly."""
    import numpy  # noqa: F401  (Its BLAS is found only once it is loaded.)
    import torch
    from llvmlite.binding import get_host_cpu_name
    from threadpoolctl import threadpool_info

    flags = _about_processor("flags", "Features").split()
    libraries = {
        f"{one['internal_api']} {one['version']}, kernel {one.get('architecture', 'not stated')}"
        for one in threadpool_info()
        if one["user_api"] == "blas"
    }
    torch_blas = re.search(r"BLAS_INFO=(\w+)", torch.__config__.show())
    kernels = torch.backends.cpu.get_cpu_capability()
    return {
        "processor": f"{processor()} ({get_host_cpu_name()})",
        "instruction_sets": " ".join(sorted(filter(_VECTOR_FLAGS.match, flags))),
        "numpy_blas": "; ".join(sorted(libraries)),
        "torch_blas": f"{torch_blas[1] if torch_blas else 'not stated'}, kernels {kernels}",
        "overrides": " ".join(f"{k}={os.environ[k]}" for k in _OVERRIDES if k in os.environ),
    }
