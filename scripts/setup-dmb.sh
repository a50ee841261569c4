#!/usr/bin/env bash
# Installs the real django-message-broker in build/venv-dmb, for the tests that run against it.
# Running it again changes nothing. Without a suitable Python it says so, and fails only in CI.
set -euo pipefail
cd "$(dirname "$0")/.."

venv=build/venv-dmb
pins=(
  django-message-broker==0.2.1 msgspec==0.3.2 pyzmq==22.3.0 tornado==6.4.2
  Django==4.2.30 asgiref==3.8.1 sqlparse==0.5.3 typing_extensions==4.12.2 channels==4.1.0
)

say() { echo "setup: $*" >&2; }

# It needs 3.8 or newer, and on 3.11 its server delivers nothing.
find_python() {
  local python pyenv_root
  pyenv_root=$(pyenv root 2>/dev/null || echo "${PYENV_ROOT:-${HOME:-}/.pyenv}")
  for python in python3.{10,9,8} python3 "$pyenv_root"/versions/3.{10,9,8}*/bin/python; do
    if "$python" -c 'import ensurepip, sys; sys.exit(not (3, 8) <= sys.version_info < (3, 11))' \
      2>/dev/null; then
      echo "$python"
      return
    fi
  done
  return 1
}

if [ "$(cat "$venv/installed" 2>/dev/null)" = "$PWD ${pins[*]}" ] && [ -x "$venv/bin/python" ]; then
  exit 0
fi
rm -rf "$venv"
if ! python=$(find_python); then
  say "found no Python 3.8 to 3.10 on PATH or in pyenv, so the real django-message-broker cannot be tested"
  if [ "${CI:-}" = true ]; then exit 1; fi
  exit 0
fi

say "installing django-message-broker in $venv with $python"
"$python" -m venv "$venv"
"$venv/bin/python" -m pip install --quiet --disable-pip-version-check --no-compile "${pins[@]}" >&2
echo "$PWD ${pins[*]}" >"$venv/installed"
