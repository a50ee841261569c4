#!/usr/bin/env bash
# Installs the cross compiler in build/release, and compiles the release's own tools. Running it
# again changes nothing.
set -euo pipefail
cd "$(dirname "$0")/.."

venv=build/release/venv
# clang-tidy is of the same LLVM as zig, since an older one cannot read zig's C++ headers.
pins=(ziglang==0.15.2 clang-tidy==20.1.0)
wanted() { pwd && echo "${pins[*]}"; }

if ! wanted | cmp -s - "$venv/installed"; then
  echo "setup: installing in $venv with pip: ${pins[*]}" >&2
  python3 -m venv --clear "$venv"
  "$venv/bin/python" -m pip install --quiet --disable-pip-version-check --only-binary :all: \
    "${pins[@]}" >&2
  ln -sfn "$("$venv/bin/python" -c 'import ziglang; print(ziglang.__path__[0])')" build/release/zig
  wanted >"$venv/installed"
fi
node scripts/compile.mjs release
