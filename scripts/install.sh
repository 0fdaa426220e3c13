#!/bin/sh
# Usage: install.sh PYTHON REQUIREMENT. Installs it, editable and with the pinned versions, for that Python.
# uv is several times as fast as pip, but reads none of pip's settings. So pip does the work if it has been given another
# index, or if uv fails. Neither writes bytecode, which is mostly for the libraries' own tests.
python=$1
set -- --quiet --constraint constraints.txt --editable "$2"
export PIP_DISABLE_PIP_VERSION_CHECK=1

if ! "$python" -m pip config list | grep -q '\.index-url='; then
    "$python" -m pip install --quiet --constraint constraints.txt uv && "$python" -m uv pip install "$@" && exit 0
    echo "Installing with pip instead." >&2
fi
"$python" -m pip install --no-compile "$@"
