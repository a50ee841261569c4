#!/usr/bin/env bash
# Copies the addon into a folder, with the libraries that it needs and their licences.
# Usage: pack-addon.sh ADDON FOLDER
set -euo pipefail
addon=$1 target=$2
licences=$target/licenses
notice=$target/NOTICE.md

fail() {
  echo "pack: $*" >&2
  exit 1
}

if ! command -v dpkg-query >/dev/null; then
  echo "pack: this tarball will hold no addon, since licences are collected only from dpkg." >&2
  exit 0
fi
command -v patchelf >/dev/null ||
  fail "patchelf is missing. Run this, then try again: bash scripts/setup.sh"

is_runtime() {
  [[ $1 =~ ^(ld-|linux-|lib(c|m|dl|rt|pthread|resolv|util|stdc\+\+|gcc_s)\.so) ]]
}

# The loader shares libraries by name across a process. Under their usual names, these would stand
# in for another addon's, or be displaced by them.
private_name() { echo "${1/.so/-headrace.so}"; }

# relink FILE RUNPATH. Every file needs its own, as a RUNPATH covers only direct dependencies.
relink() {
  local needed
  for needed in $(patchelf --print-needed "$1"); do
    is_runtime "$needed" || patchelf --replace-needed "$needed" "$(private_name "$needed")" "$1"
  done
  patchelf --set-rpath "$2" "$1"
}

# credit NAME PATH: copies the licences of the system package that owns PATH, and lists its source.
credit() {
  local path owner package text
  path=$(realpath "$2")
  # dpkg may know a file in /usr/lib by its older path in /lib.
  owner=$(dpkg-query -S "$path" 2>/dev/null || dpkg-query -S "${path#/usr}" 2>/dev/null) ||
    fail "no system package owns $path, so its licence is unknown."
  owner=${owner%%: *}
  package=${owner%%:*}
  cp "/usr/share/doc/$package/copyright" "$licences/$package.txt"
  # Debian's notices refer to the common licences without quoting them.
  for text in /usr/share/common-licenses/*; do
    if grep -qwF "$text" "$licences/$package.txt"; then cp "$text" "$licences"; fi
  done
  dpkg-query -W -f "| $1 | licenses/$package.txt | \${source:Package}=\${source:Version} |\n" \
    "$owner" >>"$notice"
}

mkdir -p "$target/lib" "$licences"
# shellcheck source=/dev/null
system=$(. /etc/os-release && echo "$PRETTY_NAME")
cat >"$notice" <<NOTICE
# Third-party code

The libraries in lib/ come from $system, and each keeps its own licence.
Some, such as libzmq, are under the GNU LGPL or the MPL. Only their names and library search paths
were changed, with patchelf, on $(date -u +%F). The texts that their notices cite are in licenses/.

\`apt-get source NAME=VERSION\` on that system fetches the source of each. Debian keeps past versions
at https://snapshot.debian.org, and Ubuntu at https://launchpad.net/ubuntu.

To use your own build of a library, replace its file in lib/. Or run \`npm run build:addon\` in this
package: that builds the addon against your system's libraries, and takes precedence.

| Part | Notice | Source package |
| ---- | ------ | -------------- |
NOTICE

libraries=$(ldd "$addon")
while read -r name _ path _; do
  if is_runtime "${name##*/}"; then continue; fi
  [ -f "$path" ] || fail "the addon needs $name, which is not installed."
  copy=$(private_name "$name")
  install -m 644 "$path" "$target/lib/$copy"
  patchelf --set-soname "$copy" "$target/lib/$copy"
  relink "$target/lib/$copy" '$ORIGIN'
  credit "lib/$copy" "$path"
done <<<"$libraries"

install -m 644 "$addon" "$target/headrace.node"
relink "$target/headrace.node" '$ORIGIN/lib'

# header NAME: where CMake found it.
header() { sed -n "s/^$1:PATH=//p" "$(dirname "$addon")/../CMakeCache.txt"; }
credit "cppzmq, compiled in" "$(header CPPZMQ_INCLUDE)/zmq.hpp"
credit "FlatBuffers, compiled in" "$(header FLATBUFFERS_INCLUDE)/flatbuffers/flatbuffers.h"
credit "SQLite, compiled in" "$(header SQLITE_INCLUDE)/sqlite3.h"
cp node_modules/node-addon-api/LICENSE.md "$licences/node-addon-api.txt"
echo "| node-addon-api, compiled in | licenses/node-addon-api.txt | on npm |" >>"$notice"
# Version 3 of the LGPL is a supplement to the GPL, and asks for both texts.
if [ -f "$licences/LGPL-3" ]; then cp /usr/share/common-licenses/GPL-3 "$licences"; fi
