#!/usr/bin/env bash
# Runs CMake's configure step. Usage: configure.sh BUILD_FOLDER [OPTION...]
set -euo pipefail
cd "$(dirname "$0")/.."

# CMake's files hold absolute paths, so those of a checkout that was moved or copied are of no use.
if [ "$(cat "$1/checkout" 2>/dev/null)" != "$PWD" ]; then
  rm -rf "$1"
  mkdir -p "$1"
  echo "$PWD" >"$1/checkout"
fi
# One translation unit for each target: parsing the headers is most of the work.
cmake -S . -B "$1" --log-level=WARNING -DCMAKE_UNITY_BUILD=ON -DCMAKE_UNITY_BUILD_BATCH_SIZE=0 "${@:2}"
