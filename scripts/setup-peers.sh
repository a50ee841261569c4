#!/usr/bin/env bash
# Installs current servers for the benchmark in build/peers, since a system's own may be years old.
# Where one cannot be had, the benchmark uses the system's and says so.
set -euo pipefail
cd "$(dirname "$0")/.."

redis_version=8.8.0
nats_version=2.15.3
peers=$PWD/build/peers

say() { echo "setup: $*" >&2; }
has_version() { [[ $("$peers/$1/bin/$1" --version 2>/dev/null) == *"$2"* ]]; }

conda=$(type -P micromamba || type -P mamba || type -P conda || true)
if [ -z "${REDIS_BIN:-}" ] && [ -n "$conda" ] && ! has_version redis-server "$redis_version"; then
  say "installing Redis $redis_version from conda-forge"
  rm -rf "$peers/redis-server"
  "$conda" create -q -y -p "$peers/redis-server" --override-channels -c conda-forge \
    "redis-server=$redis_version" >&2 || say "could not install Redis $redis_version"
fi

if [ -z "${NATS_BIN:-}" ] && command -v go >/dev/null && ! has_version nats-server "$nats_version"; then
  say "building nats-server $nats_version with go"
  GOBIN=$peers/nats-server/bin go install "github.com/nats-io/nats-server/v2@v$nats_version" >&2 ||
    say "could not build nats-server $nats_version"
fi
