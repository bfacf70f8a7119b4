# Sourced by the other scripts: makes the checkout's virtual environment, .venv, and installs nn2 into it.
# Set PYTHON to choose the interpreter.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=$root/.venv

find_python() {
    local candidate
    for candidate in ${PYTHON:+"$PYTHON"} python3 python python3.14 python3.13 python3.12 python3.11; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "nn2 needs Python 3.11 or later. Install it, or name it in PYTHON." >&2
    return 1
}

# install_nn2 [EXTRA]: an editable install, repeated only when pyproject.toml changes or the checkout moves.
install_nn2() {
    local extra=${1:-} python wanted stamp
    wanted="$root $(cksum <"$root/pyproject.toml")"
    stamp=$venv/installed-${extra:-base}
    if ! "$venv/bin/python" -m pip --version >/dev/null 2>&1; then
        python=$(find_python)
        "$python" -m venv --clear "$venv"
    fi
    if [[ ! -f $stamp || $(<"$stamp") != "$wanted" ]]; then
        echo "Installing nn2 into $venv" >&2
        (cd "$root" && "$venv/bin/python" -m pip install --quiet --disable-pip-version-check -e ".${extra:+[$extra]}")
        echo "$wanted" >"$stamp"
    fi
}
