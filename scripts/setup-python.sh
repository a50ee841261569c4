#!/usr/bin/env bash
# Makes build/venv, with the pinned tools and ./python (editable). Running it again changes nothing.
set -euo pipefail
cd "$(dirname "$0")/.."

venv=build/venv
wanted() { pwd && cat python/requirements-dev.txt python/pyproject.toml; }
say() { echo "setup: $*" >&2; }

if [ -x "$venv/bin/python" ] && wanted | cmp -s - "$venv/installed"; then exit 0; fi
if ! python3 -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
  say "the Python tools need python3 to be 3.11 or newer, with venv (Debian: python3-venv)"
  exit 1
fi

say "installing ./python in $venv with pip, and: $(xargs <python/requirements-dev.txt)"
python3 -m venv --clear "$venv"
"$venv/bin/python" -m pip install --quiet --disable-pip-version-check --no-compile \
  --requirement python/requirements-dev.txt --editable ./python >&2
wanted >"$venv/installed"
