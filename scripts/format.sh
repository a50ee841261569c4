#!/usr/bin/env bash
set -euo pipefail
cd "$(dirname "$0")/.."
PATH="$PWD/node_modules/.bin:$PATH"

prettier --write --log-level warn .
find native bench \( -name '*.cpp' -o -name '*.h' \) -exec clang-format -i {} +
