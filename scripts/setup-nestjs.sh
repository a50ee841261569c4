#!/usr/bin/env bash
# Installs the other versions of Nest that the tests run, each with its own peers, in build/nestjs-*.
# Running it again changes nothing.
set -euo pipefail
cd "$(dirname "$0")/.."

for fixture in test/fixtures/nestjs-*/; do
  project=build/$(basename "$fixture")
  installed=$project/node_modules/.installed-lock.json
  if cmp -s "$fixture/package-lock.json" "$installed"; then continue; fi
  echo "setup: installing $project with npm ci" >&2
  mkdir -p "$project"
  cp "$fixture"/package{,-lock}.json "$project"
  (cd "$project" && npm ci --ignore-scripts --no-audit --no-fund --loglevel error >&2)
  cp "$fixture/package-lock.json" "$installed"
done
