#!/usr/bin/env bash
# Builds the addon and the TypeScript. It installs nothing.
set -euo pipefail
cd "$(dirname "$0")/.."
PATH="$PWD/node_modules/.bin:$PATH"

bash scripts/build-addon.sh
tsc
chmod +x dist/cli/main.js
