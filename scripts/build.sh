#!/usr/bin/env bash
# Builds the addon and the TypeScript. It installs nothing.
set -euo pipefail
cd "$(dirname "$0")/.."

bash scripts/build-addon.sh
node scripts/compile.mjs
