# Builds the release once, and tests it on the real systems that `npm run test:platforms` can only
# emulate or not run at all.
name: Platforms

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  release:
    runs-on: ubuntu-24.04
    container: node:20-bookworm
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v5
      - run: npm run release
      - name: Build the program with which tests read access lists on Windows
        run: >
          build/release/zig/zig c++ -target x86_64-windows-gnu -O2 -s -municode
          test/platforms/fixtures/access_list.cpp -o access-list.exe
      - uses: actions/upload-artifact@v5
        with:
          name: release
          path: |
            headrace-*.tgz
            access-list.exe
          if-no-files-found: error

  test:
    needs: release
    strategy:
      fail-fast: false
      matrix:
        runner: [macos-15, macos-15-intel, windows-2025, ubuntu-24.04-arm]
        node: [20, 24]
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-node@v5
        with:
          node-version: ${{ matrix.node }}
      - uses: actions/download-artifact@v5
        with:
          name: release
      - name: Check the signature
        if: matrix.runner == 'macos-15'
        run: |
          tar -xzf headrace-*.tgz package/prebuilds/darwin-arm64
          codesign --verify --strict package/prebuilds/darwin-arm64/headrace.node
      - run: node test/platforms/run.mjs headrace-*.tgz
        shell: bash
        env:
          ACCESS_LIST: ${{ github.workspace }}/access-list.exe

  # Actions cannot run inside an Alpine container on Arm, so only the tests do.
  alpine:
    needs: release
    strategy:
      fail-fast: false
      matrix:
        runner: [ubuntu-24.04, ubuntu-24.04-arm]
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v5
      - uses: actions/download-artifact@v5
        with:
          name: release
      - run: >
          docker run --rm --init --volume "$PWD:/checkout" --workdir /checkout node:22-alpine
          sh -c 'apk add bash procps && node test/platforms/run.mjs headrace-*.tgz'
