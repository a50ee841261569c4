#!/usr/bin/env bash
# Builds and runs the benchmark. `npm run bench` sets up first.
set -euo pipefail
cd "$(dirname "$0")/.."
PATH="$PATH:/usr/sbin"

node scripts/compile.mjs bench
if [ ! build/bench-relay -nt bench/processes/relay.cpp ]; then
  c++ -std=c++20 -O2 bench/processes/relay.cpp -lzmq -o build/bench-relay
fi
exec node build/bench/main.js "$@"
