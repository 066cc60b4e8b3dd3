# Sourced by ./replicate and ./check: creates .venv from the pins, and activates it.
# install_pins NAME installs envs/NAME.txt, unless that very file is installed already.
unset CDPATH  # With it, cd would print the folder, or go to another of that name.
checkout=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv="$checkout/.venv"

install_pins() {
    cmp -s "$checkout/envs/$1.txt" "$venv/$1.txt" && return
    echo "Installing envs/$1.txt into .venv. This takes a few minutes, once." >&2
    "$venv/bin/python" -m pip install --quiet --no-compile --requirement "$checkout/envs/$1.txt"
    "$venv/bin/python" -m pip install --quiet --no-deps --editable "$checkout"
    # pip would compile on one core, and the packages' own tests too. Some files never compile.
    "$venv/bin/python" -W ignore -m compileall -qq -j 0 -x '/tests?/' "$venv/lib" || true
    cp "$checkout/envs/$1.txt" "$venv/$1.txt"
}

base_of() {
    "$1" -c 'import sys; print(sys.base_prefix, sys.version)' 2>/dev/null
}

# Start afresh if the last attempt did not finish, or if PYTHON names another interpreter.
python=${PYTHON:-python3}
if [ ! -f "$venv/requirements.txt" ] ||
    { [ -n "${PYTHON:-}" ] && [ "$(base_of "$python")" != "$(base_of "$venv/bin/python")" ]; }; then
    if ! command -v "$python" >/dev/null; then
        echo "There is no $python. Name Python 3.11, 3.12 or 3.13, as in PYTHON=python3.12." >&2
        exit 1
    fi
    "$python" "$checkout/envs/supported.py"
    # The interpreter may be the old environment's own, so take the one that it was made from.
    python=$("$python" -c 'import sys; print(getattr(sys, "_base_executable", sys.executable))')
    "$python" -m venv --clear "$venv"
fi
install_pins requirements
export VIRTUAL_ENV="$venv" PATH="$venv/bin:$PATH"
