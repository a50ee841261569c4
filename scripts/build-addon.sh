#!/usr/bin/env bash
# Builds the addon, in a checkout or in an installed package. It installs nothing.
set -euo pipefail
cd "$(dirname "$0")/.."

missing=() apt_packages=() brew_packages=()
read -ra compiler <<<"${CXX:-c++} ${CXXFLAGS:-}"

has() { command -v "$1" >/dev/null; }

# lacks THING APT_PACKAGE [BREW_PACKAGE]
lacks() {
  missing+=("$1")
  apt_packages+=("$2")
  if [ -n "${3:-}" ]; then brew_packages+=("$3"); fi
}

has_header() {
  if has "${compiler[0]}"; then
    printf '#if !__has_include(<%s>)\n#error\n#endif\n' "$1" |
      "${compiler[@]}" -E -x c++ - >/dev/null 2>&1
  else
    [ -f "/usr/include/$1" ]
  fi
}

if has brew; then compiler+=("-I$(brew --prefix)/include"); fi
has "${compiler[0]}" || lacks "${compiler[0]}" g++
has make || has ninja || lacks make make
has cmake || lacks cmake cmake cmake
has flatc || lacks flatc flatbuffers-compiler flatbuffers
has_header flatbuffers/flatbuffers.h || lacks flatbuffers.h libflatbuffers-dev flatbuffers
has_header zmq.h || lacks zmq.h libzmq3-dev zeromq
has_header zmq.hpp || lacks zmq.hpp cppzmq-dev cppzmq
has_header sodium.h || lacks sodium.h libsodium-dev libsodium
has_header sqlite3.h || lacks sqlite3.h libsqlite3-dev sqlite
has_header xxhash.h || lacks xxhash.h libxxhash-dev xxhash

if [ ${#missing[@]} -gt 0 ]; then
  echo "Headrace cannot build its addon without: ${missing[*]}"
  if has apt-get; then
    [ "$EUID" = 0 ] || as_root="sudo "
    echo "Run this, then try again: ${as_root:-}apt-get install ${apt_packages[*]}"
  elif [[ $OSTYPE == darwin* && ${#brew_packages[@]} = 0 ]]; then
    echo "Run this, then try again: xcode-select --install"
  elif [[ $OSTYPE == darwin* ]]; then
    echo "Run this, then try again: brew install ${brew_packages[*]}"
  else
    echo "Install your system's equivalent of these Debian packages: ${apt_packages[*]}"
  fi
  exit 1
fi >&2

# In an installed package, these are wherever the package manager put them.
node_headers=$(node -p 'require("node-api-headers").include_dir + ";" +
  path.dirname(require.resolve("node-addon-api"))')
# CMake reads this only for a new build folder.
if has ninja; then export CMAKE_GENERATOR=${CMAKE_GENERATOR:-Ninja}; fi
bash scripts/configure.sh build/addon -DCMAKE_BUILD_TYPE=Release \
  -DHEADRACE_NODE_HEADERS="$node_headers" >/dev/null
cmake --build build/addon --parallel "$(getconf _NPROCESSORS_ONLN)"
