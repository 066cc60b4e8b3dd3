# Sourced by ./replicate and ./check: creates .venv from the pins, and activates it.
# install_pins NAME installs envs/NAME.txt, unless that very file is installed already.
checkout=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv="$checkout/.venv"

install_pins() {
    cmp -s "$checkout/envs/$1.txt" "$venv/$1.txt" && return
    echo "Installing envs/$1.txt into .venv. This takes a few minutes, once." >&2
    "$venv/bin/python" -m pip install --quiet --requirement "$checkout/envs/$1.txt"
    "$venv/bin/python" -m pip install --quiet --no-deps --editable "$checkout"
    cp "$checkout/envs/$1.txt" "$venv/$1.txt"
}

if [ ! -f "$venv/requirements.txt" ]; then
    python=${PYTHON:-python3}
    if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
        echo "cgkn needs Python 3.11 or newer. Name one with PYTHON=python3.11." >&2
        exit 1
    fi
    "$python" -m venv "$venv"
fi
install_pins requirements
export VIRTUAL_ENV="$venv" PATH="$venv/bin:$PATH"
