#!/usr/bin/env bash
# Regenerates the committed code from the wire schema.
set -euo pipefail
cd "$(dirname "$0")/.."

rm -rf src/wire/generated
flatc --ts -o src/wire/generated native/wire/wire.fbs
# flatc's output does not meet the project's strictness.
find src/wire/generated -name '*.ts' -exec perl -pi -e 'print "// \@ts-nocheck\n" if $. == 1' {} \;
