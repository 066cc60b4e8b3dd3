"""Running a notebook in this very environment, with checked parameters."""

import os
import sys
import tempfile
from pathlib import Path
from typing import Any

import nbformat
import papermill
from jupyter_client.kernelspec import KernelSpec
from jupyter_client.manager import AsyncKernelManager

from cgkn.errors import CGKNError
from cgkn.io.writing.atomic import write_text

# A socket's path may have about 100 bytes, and the kernel's sockets add up to 25 to their folder's.
LONGEST_SOCKET_FOLDER = 70
# A user's own notebook need not take these.
OPTIONAL = ("width", "formats")


def _socket_folder() -> str:
    usual = tempfile.gettempdir()
    return usual if len(usual.encode()) <= LONGEST_SOCKET_FOLDER else "/tmp"


def _seen_from(folder: Path, files: Any) -> Any:
    """Paths, or lists and mappings of them, relative to that folder."""
    if isinstance(files, dict):
        return {name: _seen_from(folder, part) for name, part in files.items()}
    if isinstance(files, list):
        return [_seen_from(folder, part) for part in files]
    return os.path.relpath(os.path.realpath(files), os.path.realpath(folder))


def _drop_default_parameters(path: str) -> None:
    """The run's own parameters replace them, so an edit to them would do nothing."""
    notebook = nbformat.read(path, nbformat.NO_CONVERT)
    notebook.cells = [c for c in notebook.cells if "parameters" not in c.metadata.get("tags", [])]
    write_text(path, nbformat.writes(notebook) + "\n")


def run_notebook(
    source: str, executed: str, files: dict[str, Any], parameters: dict[str, Any]
) -> None:
    """It runs in the folder of the `executed` copy, as it will when Jupyter opens that."""
    declared, home = papermill.inspect_notebook(source), Path(executed).parent
    parameters = {k: v for k, v in parameters.items() if k in declared or k not in OPTIONAL}
    parameters = _seen_from(home, files) | parameters
    if unknown := sorted({*parameters} - {*declared}):
        raise CGKNError(f"{source} has no parameter {unknown[0]}; it has {', '.join(declared)}.")
    home.mkdir(parents=True, exist_ok=True)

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
            os.path.abspath(source),
            os.path.abspath(executed),
            parameters,
            cwd=os.path.abspath(home),
            progress_bar=False,
            kernel_manager_class=OwnKernel,
            shutdown_kernel="immediate",  # The cells have written all there is to write.
        )
    _drop_default_parameters(executed)
