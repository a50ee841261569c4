#!/usr/bin/env bash
# Runs the formatters' checks, the linters and the type checkers. `npm run lint` sets up first.
set -euo pipefail
cd "$(dirname "$0")/.."
PATH="$PWD/node_modules/.bin:$PATH"

trap wait EXIT
bash scripts/lint-native.sh &
native_lint=$!

prettier --check --log-level warn .
node scripts/doc-tables.mjs --check
eslint --max-warnings 0 .
# The build has checked the types in src/. This output serves the tests too.
node scripts/compile.mjs bench
tsc --noEmit -p examples
build/venv/bin/ruff check --quiet .
build/venv/bin/ruff format --check --quiet .
build/venv/bin/mypy python/src
# One at a time, since separate programs may use the same module names.
for program in bench examples/*/; do
  [ -z "$(find "$program" -name '*.py')" ] || build/venv/bin/mypy "$program"
done
wait "$native_lint"
if [[ $OSTYPE == linux* ]]; then node build/release-tools/main.js --check; fi
