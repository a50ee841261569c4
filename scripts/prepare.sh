#!/usr/bin/env bash
# npm runs this before it packs the checkout, whether for a tarball or for an install from a git
# URL. `prepack` would not do: npm skips it for git URLs, and otherwise runs it before this.
set -euo pipefail
cd "$(dirname "$0")/.."
# The output of `npm pack` is the tarball's name, or JSON.
exec >&2

if [ ! -x node_modules/.bin/tsc ]; then
  echo "Headrace's development packages are not installed in $PWD."
  echo "Run this there, then try again: bash scripts/setup.sh"
  exit 1
fi

addon=build/addon/Release/headrace.node
prebuild_folder() { node -p '"prebuilds/" + require("./dist/util/platform").platformName()'; }
rm -rf prebuilds

case "${npm_command:-}" in
  pack | publish)
    if [ -L node_modules ]; then
      echo "$PWD/node_modules is a symbolic link, so npm would leave out bundled dependencies."
      echo "Remove it and run this, then try again: bash scripts/setup.sh"
      exit 1
    fi
    bash scripts/build.sh
    bash scripts/pack-addon.sh "$addon" "$(prebuild_folder)"
    ;;
  *)
    # It will run where it was built, so it uses the system's libraries.
    bash scripts/build.sh
    mkdir -p "$(prebuild_folder)"
    cp "$addon" "$(prebuild_folder)"
    ;;
esac
