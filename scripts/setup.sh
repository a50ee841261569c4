#!/usr/bin/env bash
# Installs whatever is missing and builds. Running it again changes nothing.
# Usage: setup.sh [test|lint|bench]
set -euo pipefail
cd "$(dirname "$0")/.."

apt_packages=(g++ make cmake libzmq3-dev cppzmq-dev libsodium-dev flatbuffers-compiler libflatbuffers-dev patchelf)
brew_packages=(cmake zeromq cppzmq libsodium flatbuffers)
case "${1:-}" in
  test)
    apt_packages+=(libgtest-dev nlohmann-json3-dev clang libclang-rt-dev python3-venv git nats-server openssl procps)
    brew_packages+=(googletest nlohmann-json llvm nats-server)
    ;;
  lint)
    apt_packages+=(libgtest-dev nlohmann-json3-dev clang clang-format clang-tidy python3-venv)
    brew_packages+=(googletest nlohmann-json llvm clang-format)
    ;;
  bench)
    apt_packages+=(nats-server redis-server python3-venv)
    brew_packages+=(nats-server redis)
    ;;
esac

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

if command -v apt-get >/dev/null; then
  install_with_apt
elif command -v brew >/dev/null; then
  require_from_brew
else
  say "found neither apt nor Homebrew; these packages or their like are needed: ${apt_packages[*]}"
fi

if ! cmp -s package-lock.json node_modules/.installed-lock.json; then
  say "installing npm packages with npm ci"
  npm ci --ignore-scripts --include=dev --no-audit --no-fund >&2
  cp package-lock.json node_modules/.installed-lock.json
fi

trap wait EXIT
{
  case "${1:-}" in test | lint | bench) bash scripts/setup-python.sh ;; esac
  if [ "${1:-}" = test ]; then bash scripts/setup-dmb.sh; fi
} &
python_setup=$!

say "building"
bash scripts/build.sh >&2
wait "$python_setup"
