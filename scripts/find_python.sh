#!/bin/sh
# Print the path of a Python of 3.12 or later that can make a virtual environment: $PYTHON, or one from PATH, pyenv or uv.
try() {
    if "$1" -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 12))' >/dev/null 2>&1; then
        "$1" -c 'import sys; print(sys.executable)'
        exit 0
    fi
}

for name in "${PYTHON:-}" python3.12 python3.13 python3.14 python3 python; do try "$name"; done
for path in "$(pyenv root 2>/dev/null || echo "${PYENV_ROOT:-$HOME/.pyenv}")"/versions/3.*/bin/python; do try "$path"; done
try "$(uv python find '>=3.12' 2>/dev/null)"

echo "No Python of 3.12 or later was found on PATH, in pyenv or by uv. Install one, or set PYTHON to its path." >&2
exit 1
