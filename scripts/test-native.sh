#!/usr/bin/env bash
# Tests the C++ broker under sanitizers. Needs clang (CXX overrides it) and GoogleTest.
#
#   test-native.sh                       ASan and UBSan tests, TSan tests, and 10 s of fuzzing
#   test-native.sh fuzz SECONDS          only the fuzzers; corpora and findings stay in build/fuzz
#   test-native.sh simulate RUNS [SEED]  only the simulation, with RUNS seeds from SEED on
set -euo pipefail
cd "$(dirname "$0")/.."

# Apple's clang has no libFuzzer.
if [[ -z ${CXX:-} && $OSTYPE == darwin* ]]; then CXX="$(brew --prefix llvm)/bin/clang++"; fi
export CXX="${CXX:-clang++}"

# build DIRECTORY SANITIZERS FUZZ TARGET...
build() {
  bash scripts/configure.sh "$1" -DHEADRACE_TESTS=ON -DHEADRACE_SANITIZE="$2" -DHEADRACE_FUZZ="$3"
  cmake --build "$1" --parallel 2 --target "${@:4}"
}

build_asan() { build build/asan address,undefined ON "$@"; }

# run_fuzzer NAME DIRECTORY SECONDS
run_fuzzer() {
  mkdir -p "$2/corpus"
  if ! "build/asan/native/test/$1" "$2/corpus" -artifact_prefix="$2/" \
    -max_total_time="$3" -max_len=1024 -len_control=0 -timeout=60 2>"$2/log"; then
    tail -n 100 "$2/log" >&2
    return 1
  fi
  tail -n 2 "$2/log"
}

# The two run side by side.
fuzz() {
  local failed=0
  run_fuzzer fuzz_zmtp build/fuzz/zmtp "$1" &
  run_fuzzer fuzz_broker build/fuzz "$1" || failed=1
  wait $! || failed=1
  return "$failed"
}

case "${1:-all}" in
  all)
    build build/tsan thread OFF thread_tests &
    tsan_build=$!
    build_asan core_tests thread_tests fuzz_broker fuzz_zmtp
    wait "$tsan_build"
    build/asan/native/test/core_tests --gtest_brief=1
    build/asan/native/test/thread_tests --gtest_brief=1
    TSAN_OPTIONS=suppressions=native/test/tsan.supp build/tsan/native/test/thread_tests --gtest_brief=1
    fuzz 10
    ;;
  fuzz)
    seconds="${2:?Give the number of seconds.}"
    build_asan fuzz_broker fuzz_zmtp
    fuzz "$seconds"
    ;;
  simulate)
    export HEADRACE_SIM_RUNS="${2:?Give the number of runs.}" HEADRACE_SIM_SEED="${3:-0}"
    build_asan core_tests
    build/asan/native/test/core_tests --gtest_filter='Simulation.*'
    ;;
  *)
    echo "Usage: $0 [fuzz SECONDS | simulate RUNS [SEED]]" >&2
    exit 2
    ;;
esac
