# Sourced by the other scripts: goes to the top of the checkout, and makes or reuses .venv there.
# Set PYTHON to choose the interpreter for a new .venv.

cd "$(dirname "${BASH_SOURCE[0]}")/.."

# use_environment [EXTRAS]: install the package, editable, with these extras, and put it on PATH.
use_environment() {
    local extras=${1:-} python stamp wanted
    if ! .venv/bin/python -c 'import pip' 2>/dev/null; then
        python=$(find_python)
        echo "Making .venv with $python"
        if ! "$python" -m venv --clear .venv; then
            echo "Could not make .venv. On Debian or Ubuntu: apt-get install python3-venv" >&2
            exit 1
        fi
    fi
    # An editable install points at this folder, so a checkout that has moved is installed again.
    stamp=.venv/installed-${extras:-base}
    wanted=$({ pwd -P; cat setup.cfg pyproject.toml; } | cksum)
    if [[ ! -f $stamp || $(<"$stamp") != "$wanted" ]]; then
        echo "Installing nlmodes and what it needs into .venv"
        .venv/bin/python -m pip install --quiet --disable-pip-version-check -e ".${extras:+[$extras]}"
        echo "$wanted" >"$stamp"
    fi
    export PATH=$PWD/.venv/bin:$PATH
}

find_python() {
    local name
    for name in ${PYTHON:-python3 python python3.14 python3.13 python3.12 python3.11}; do
        if "$name" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$name"
            return
        fi
    done
    echo "nlmodes needs Python 3.11 or newer. Install it, or set PYTHON to its path." >&2
    return 1
}
