#!/usr/bin/env bash
# Regenerates what is committed and derived: the wire code, and the JSON Schema of the config file.
set -euo pipefail
cd "$(dirname "$0")/.."

rm -rf src/wire/generated src/cluster/generated
flatc --ts -o src/wire/generated native/wire/wire.fbs
flatc --ts -o src/cluster/generated native/wire/bridge.fbs
# flatc's output does not meet the project's strictness.
find src/{wire,cluster}/generated -name '*.ts' -exec perl -pi -e 'print "// \@ts-nocheck\n" if $. == 1' {} \;
# A bundler cannot drop unused methods. No buffer has a size prefix, and only C++ writes a report's rows.
perl -0pi -e 's/^static \w*SizePrefixed.*?^}\n+//gms' src/{wire,cluster}/generated/headrace/*/*.ts
perl -0pi -e 's/^static .*?^}\n+//gms' src/wire/generated/headrace/wire/{*-row,counter}.ts

python_out=python/src/headrace/_generated
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
flatc --python -o "$scratch" native/wire/wire.fbs
rm -rf "$python_out"
mv "$scratch/headrace/wire" "$python_out"
# The schema's namespace would make this a public module.
perl -pi -e 's/from headrace\.wire\./from headrace._generated./' "$python_out"/*.py

# The config file's schema comes from the options as they are built.
node_modules/.bin/tsc
node scripts/config-schema.mjs
