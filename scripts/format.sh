#!/usr/bin/env bash
set -euo pipefail
cd "$(dirname "$0")/.."
PATH="$PWD/node_modules/.bin:$PATH"

bash scripts/setup-python.sh
node scripts/doc-tables.mjs
prettier --write --log-level warn .
build/venv/bin/ruff check --quiet --select I --fix .
build/venv/bin/ruff format --quiet .
find native bench test/platforms \( -name '*.cpp' -o -name '*.h' \) -exec clang-format -i {} +
