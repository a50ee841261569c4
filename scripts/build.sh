#!/usr/bin/env bash
# Builds the addon and the TypeScript. It installs nothing.
set -euo pipefail
cd "$(dirname "$0")/.."
PATH="$PWD/node_modules/.bin:$PATH"

cmake-js build --out build/addon --parallel "$(getconf _NPROCESSORS_ONLN)" --log-level error
tsc
chmod +x dist/cli/main.js
