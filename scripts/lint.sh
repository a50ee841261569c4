#!/usr/bin/env bash
# Runs the formatters' checks, the linters and the type checkers. `npm run lint` sets up first.
# Usage: lint.sh [native|scripts], for only the C++ or only the rest.
set -euo pipefail
cd "$(dirname "$0")/.."
PATH="$PWD/node_modules/.bin:$PATH"

lint_native() {
  bash scripts/lint-native.sh
  if [[ $OSTYPE == linux* ]]; then node build/release-tools/main.js --check; fi
}

lint_python() {
  build/venv/bin/ruff check --quiet .
  build/venv/bin/ruff format --check --quiet .
  build/venv/bin/mypy python/src
  # One at a time, since separate programs may use the same module names.
  for program in bench examples/*/; do
    [ -z "$(find "$program" -name '*.py')" ] || build/venv/bin/mypy "$program"
  done
}

lint_scripts() {
  trap wait EXIT
  eslint --max-warnings 0 . &
  local eslint=$!
  prettier --check --log-level warn .
  node scripts/doc-tables.mjs --check
  # The build has checked the types in src/. This output serves the tests too.
  node scripts/compile.mjs bench
  tsc --noEmit -p examples
  lint_python
  wait "$eslint"
}

case "${1:-all}" in
  native) lint_native ;;
  scripts) lint_scripts ;;
  all)
    lint_scripts
    lint_native
    ;;
  *)
    echo "Usage: $0 [native | scripts]" >&2
    exit 2
    ;;
esac
