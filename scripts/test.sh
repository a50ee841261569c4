#!/usr/bin/env bash
# Runs every test. `npm test` sets up first.
set -euo pipefail
cd "$(dirname "$0")/.."
PATH="$PWD/node_modules/.bin:$PATH"

# The Python tests mostly wait, and the native ones mostly compile.
trap wait EXIT
bash scripts/test-native.sh &
native_tests=$!
build/venv/bin/pytest --quiet python
wait "$native_tests"
vitest run
