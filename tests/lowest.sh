#!/usr/bin/env bash
# Runs the tests on the lowest version of each package that pyproject.toml allows, in an environment
# of its own. It needs Python 3.11. Any arguments go to pytest.
# The SLURM plugin and its one test are left out, since the plugin demands a recent NumPy.
set -euo pipefail
unset CDPATH
cd "$(dirname "$0")/.."
venv=${LOWEST_VENV:-$PWD/.venv-lowest}
"${PYTHON:-python3}" -m venv "$venv"
export PATH="$venv/bin:$PATH"

python - > "$venv/lowest.txt" <<'PYTHON'
import tomllib

with open("pyproject.toml", "rb") as file:
    project = tomllib.load(file)["project"]
extras = project["optional-dependencies"]
for requirement in (*project["dependencies"], *extras["workflow"], *extras["xlsx"], *extras["test"]):
    if "slurm" not in requirement:
        print(requirement.partition(",")[0].replace(">=", "=="))
PYTHON
python -m pip install --quiet --requirement "$venv/lowest.txt"
python -m pip install --quiet --no-deps --editable .
python tests/compile_kernels.py ring &
python tests/compile_kernels.py dense
wait $!
exec pytest --numprocesses 2 --dist loadgroup -m "" -k "not on_a_cluster" "$@"
