#!/usr/bin/env bash
# Checks the order of includes and the format of all C++, and runs clang-tidy on all of native/.
# Needs no earlier build.
set -euo pipefail
cd "$(dirname "$0")/.."

includes=()
system=linux
if [[ $OSTYPE == darwin* ]]; then
  system=macos
  PATH="$PATH:$(brew --prefix llvm)/bin"
  includes+=(-isystem "$(brew --prefix)/include")
fi

# Each folder may include only itself and those before it.
folders=(os core/{values,containers,memory,model,operations} wire link cluster protocol net storage
  server addon test)
allowed=
for folder in "${folders[@]}"; do
  allowed+="${allowed:+|}$folder"
  if grep -rnE '^#include "[^"]*/' "native/$folder" | grep -vE "#include \"($allowed)/"; then
    echo "native/$folder may include only from: ${allowed//|/, }" >&2
    exit 1
  fi
done
if [[ $(printf '%s\n' native/*/ native/core/*/ | grep -cvx native/core/) -ne ${#folders[@]} ]]; then
  echo "Give every folder of native/ its place in the order in $0." >&2
  exit 1
fi

# Standard C++ headers have no ".h", so any other is a system's or one of these libraries'.
libraries='flatbuffers/.*|fuzzer/.*|gtest/.*|napi|sodium|sqlite3|xxhash|zmq'
if grep -rnE '^ *# *(if|elif|include <.*\.h>|include "os/(posix|win32|windows|linux))' native --exclude-dir=os |
  grep -vE "#include <($libraries)\.h>"; then
  echo "Only native/os may have a system's header or an #if." >&2
  exit 1
fi

# The tests are exempt: they play the client, and write ops that no constructor would.
if grep -rnE '\bop_?(\.|->)(amount|extra|number|mode|id|ms)\(|command_?\.(other|number|ms)\b|\.(amount|extra|other) =' \
  native --exclude-dir=wire --exclude-dir=test --exclude=bridge_ops.h; then
  echo "Read and make ops through native/wire/ops.h or native/cluster/bridge_ops.h." >&2
  exit 1
fi

find native bench test/platforms -name node_modules -prune -o -name build -prune -o \
  \( -name '*.cpp' -o -name '*.h' \) -print0 | xargs -0 clang-format --dry-run --Werror

out=build/lint
rm -rf "$out"
mkdir -p "$out"
flatc --cpp --scoped-enums -o "$out/generated" native/wire/*.fbs native/storage/*/*.fbs
includes+=(-I native -isystem "$out/generated" -isystem node_modules/node-addon-api
  -isystem node_modules/node-api-headers/include)

# unit NAME FILE...: joins sources, since going through the headers is most of the work. The static
# analyzer looks into included sources only if the unit's name contains "UnifiedSource".
unit() {
  printf '#include "%s"  // NOLINT(bugprone-suspicious-include)\n' "${@:2}" >"$out/$1.cpp"
}
# The broker is two units, so that both cores have work to the end.
lower_sources=()
upper_sources=()
for folder in "${folders[@]}"; do
  case $folder in
    addon | test) ;;
    # The release's check lints the files for other systems.
    os) upper_sources+=(native/os/{posix,"$system"}*.cpp) ;;
    core/* | wire | link | cluster | protocol) lower_sources+=("native/$folder"/*.cpp) ;;
    storage) upper_sources+=(native/storage/{,*/}*.cpp) ;;
    *) upper_sources+=("native/$folder"/*.cpp) ;;
  esac
done
unit UnifiedSource-broker-lower "${lower_sources[@]}"
unit UnifiedSource-broker-upper "${upper_sources[@]}"
unit UnifiedSource-addon native/addon/*.cpp
unit UnifiedSource-simulation native/test/addon/*.cpp
# The tests get every check but the analyzer's, which takes minutes over GoogleTest's macros.
unit tests native/test/*.cpp native/os/test/*.cpp
unit UnifiedSource-zmtp native/test/net/*.cpp

# The analyzer explores each function until it has this many states. Its default of 225,000 would
# take CI past 25 minutes on two slow cores.
budget=(-Xclang -analyzer-config -Xclang "max-nodes=${ANALYZER_NODES:-50000}")
printf '%s\0' "$out"/*.cpp | xargs -0 -P 2 -I {} clang-tidy --quiet {} -- -std=c++20 "${budget[@]}" \
  -Wall -Wextra -Wshadow -iquote . "${includes[@]}" \
  -DNAPI_VERSION=8 -DNAPI_CPP_EXCEPTIONS -DNODE_ADDON_API_CPP_EXCEPTIONS_ALL
