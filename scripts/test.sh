#!/usr/bin/env bash
# Runs every test. `npm test` sets up first.
set -euo pipefail
cd "$(dirname "$0")/.."
PATH="$PWD/node_modules/.bin:$PATH"

bash scripts/test-native.sh
vitest run
build/venv/bin/pytest --quiet python
