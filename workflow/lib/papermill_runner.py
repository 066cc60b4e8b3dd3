"""Running a notebook in this very environment, with checked parameters."""

import sys
import tempfile
from pathlib import Path
from typing import Any

import papermill
from jupyter_client.kernelspec import KernelSpec
from jupyter_client.manager import AsyncKernelManager

from cgkn.errors import CGKNError

# A socket's path may have about 100 bytes, and the kernel's sockets add up to 25 to their folder's.
LONGEST_SOCKET_FOLDER = 70


def _socket_folder() -> str:
    usual = tempfile.gettempdir()
    return usual if len(usual.encode()) <= LONGEST_SOCKET_FOLDER else "/tmp"


def run_notebook(source: str, executed: str, parameters: dict[str, Any]) -> None:
    declared = papermill.inspect_notebook(source)
    if unknown := sorted({*parameters} - {*declared}):
        raise CGKNError(f"{source} has no parameter {unknown[0]}; it has {', '.join(declared)}.")
    Path(executed).parent.mkdir(parents=True, exist_ok=True)

    with tempfile.TemporaryDirectory(dir=_socket_folder()) as folder:

        class OwnKernel(AsyncKernelManager):
            """Uses this Python whatever kernels are registered, and no port that could clash."""

            def __init__(self, **options: Any) -> None:
                super().__init__(**options, transport="ipc", ip=f"{folder}/kernel")

            @property
            def kernel_spec(self) -> KernelSpec:
                launch = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
                return KernelSpec(
                    argv=[*launch, "--HistoryManager.enabled=False"], language="python"
                )

        papermill.execute_notebook(
            source,
            executed,
            parameters,
            progress_bar=False,
            kernel_manager_class=OwnKernel,
            shutdown_kernel="immediate",  # The cells have written all there is to write.
        )
