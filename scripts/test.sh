#!/usr/bin/env bash
# Runs tests on what is built. `npm test` and the `test:*` scripts set up and build first.
#
#   test.sh                              every test
#   test.sh quick [FILE...] [OPTION...]  the quick folders, or the given files, with vitest's options
#   test.sh python [ARGUMENT...]         the Python tests, with pytest's arguments
#   test.sh package [OPTION...]          the installs, the public types and the benchmark
set -euo pipefail
cd "$(dirname "$0")/.."
PATH="$PWD/node_modules/.bin:$PATH"

# Together they must take under 45 s on two cores. A slow test belongs in another folder.
quick_folders=(test/wire/ test/client/ test/broker/)

suite=${1:-all}
shift || true

case "$suite" in
  all)
    # The Python tests mostly wait, and the native ones use one core for much of their time.
    trap wait EXIT
    bash scripts/test-native.sh &
    native_tests=$!
    build/venv/bin/pytest --quiet python
    vitest run
    # libzmq serves every listener with keys or beyond loopback, so these run over it too. The
    # files left out are slow, and not about TCP.
    HEADRACE_TCP_SERVER=libzmq vitest run test/client/ test/faults/ \
      --exclude 'test/faults/{deleted-sockets,storage-health,warnings}.test.ts'
    wait "$native_tests"
    ;;
  quick)
    if [[ ${1:--} == -* ]]; then set -- "${quick_folders[@]}" "$@"; fi
    exec vitest run "$@"
    ;;
  python)
    if [[ ${1:--} == -* ]]; then set -- python "$@"; fi
    exec build/venv/bin/pytest --quiet "$@"
    ;;
  package)
    exec vitest run test/package/ "$@"
    ;;
  *)
    echo "Usage: $0 [quick | python | package] [ARGUMENT...]" >&2
    exit 2
    ;;
esac
