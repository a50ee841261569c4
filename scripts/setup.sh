#!/usr/bin/env bash
# Installs whatever is missing and builds. Running it again changes nothing.
# Usage: setup.sh [test|node|native|python|lint|bench|release|platforms]
# `test` is for every test; `node`, `native` and `python` are for the tests in one language.
set -euo pipefail
cd "$(dirname "$0")/.."

apt_packages=(g++ make cmake libzmq3-dev cppzmq-dev libsodium-dev libsqlite3-dev libxxhash-dev flatbuffers-compiler libflatbuffers-dev patchelf)
brew_packages=(cmake zeromq cppzmq libsodium sqlite xxhash flatbuffers)

purpose=${1:-}
is_for() { [[ " $* " == *" $purpose "* ]]; }

if is_for test native lint; then
  apt_packages+=(libgtest-dev nlohmann-json3-dev clang libclang-rt-dev)
  brew_packages+=(googletest nlohmann-json llvm)
fi
if is_for test node; then apt_packages+=(git openssl chromium); fi
if is_for test node python; then apt_packages+=(procps); fi
if is_for test node python lint bench release platforms; then apt_packages+=(python3-venv); fi
if is_for test node python bench; then
  apt_packages+=(nats-server)
  brew_packages+=(nats-server)
fi
if is_for lint; then
  apt_packages+=(clang-format clang-tidy)
  brew_packages+=(clang-format)
fi
if is_for bench; then
  apt_packages+=(redis-server)
  brew_packages+=(redis)
fi

if is_for release platforms; then apt_packages+=(llvm lld-19); fi
if is_for platforms; then
  apt_packages+=(qemu-user libc6-arm64-cross libstdc++6-arm64-cross wine wine64 strace procps
    debian-archive-keyring)
fi
# `cargo info` came in 1.82. Debian 12 has a new enough one only under this other name.
if is_for lint release platforms && ! cargo info --help >/dev/null 2>&1; then
  if grep -qs bookworm /etc/os-release; then apt_packages+=(cargo-web); else apt_packages+=(cargo); fi
fi

say() { echo "setup: $*" >&2; }

install_with_apt() {
  local missing=() package as_root=()
  for package in "${apt_packages[@]}"; do
    [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] ||
      missing+=("$package")
  done
  [ ${#missing[@]} -gt 0 ] || return 0
  say "installing system packages with apt: ${missing[*]}"
  [ "$(id -u)" = 0 ] || as_root=(sudo)
  "${as_root[@]}" apt-get update -qq >&2
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
    apt-get install -y -qq --no-install-recommends "${missing[@]}" >&2
}

require_from_brew() {
  local missing=() package
  for package in "${brew_packages[@]}"; do
    brew list --versions "$package" >/dev/null || missing+=("$package")
  done
  [ ${#missing[@]} -gt 0 ] || return 0
  say "run this, then try again: brew install ${missing[*]}"
  exit 1
}

if is_for release platforms && ! command -v apt-get >/dev/null; then
  say "a release is built on Debian or Ubuntu, which may be in a container or in WSL"
  exit 1
elif command -v apt-get >/dev/null; then
  install_with_apt
elif command -v brew >/dev/null; then
  require_from_brew
else
  say "found neither apt nor Homebrew; these packages or their like are needed: ${apt_packages[*]}"
fi

# The native tests build the C++ themselves, and use nothing else.
if is_for native; then exit 0; fi

if ! cmp -s package-lock.json node_modules/.installed-lock.json; then
  say "installing npm packages with npm ci"
  npm ci --ignore-scripts --include=dev --no-audit --no-fund >&2
  cp package-lock.json node_modules/.installed-lock.json
fi

trap wait EXIT
{
  if is_for test node python lint bench; then bash scripts/setup-python.sh; fi
  if is_for lint release platforms && [[ $OSTYPE == linux* ]]; then bash scripts/setup-release.sh; fi
  if is_for bench; then bash scripts/setup-peers.sh; fi
  if is_for test node; then bash scripts/setup-dmb.sh; fi
  if is_for test node; then bash scripts/setup-nestjs.sh; fi
} &
python_setup=$!

say "building"
# A release builds addons of its own.
if is_for release platforms; then node scripts/compile.mjs >&2; else bash scripts/build.sh >&2; fi
if is_for test node; then cmake --build build/addon --target simulated_broker >&2; fi
wait "$python_setup"
