#!/usr/bin/env bash
# Runs the formatters' checks, the linters and the type checkers. `npm run lint` sets up first.
set -euo pipefail
cd "$(dirname "$0")/.."
PATH="$PWD/node_modules/.bin:$PATH"

prettier --check --log-level warn .
eslint --max-warnings 0 .
tsc --noEmit
tsc --noEmit -p bench
tsc --noEmit -p examples
bash scripts/lint-native.sh
