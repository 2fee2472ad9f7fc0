# Builds and tests the wheels, the source distribution and the binaries of a tag, and attaches them to a draft release.
# None of them has SoapySDR: users of real radios build with `--features soapy` against their own drivers.
name: Release

on:
  push:
    tags: ["v[0-9]*"]
  workflow_dispatch:

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  version:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
      - name: Check that the tag names the version
        if: github.ref_type == 'tag'
        run: |
          version=$(cargo metadata --no-deps --format-version 1 | jq -r '.packages[] | select(.name == "padsm").version')
          [[ $GITHUB_REF_NAME == "v$version" ]] || { echo "the tag is $GITHUB_REF_NAME, and the version $version"; exit 1; }

  build:
    needs: version
    strategy:
      fail-fast: false
      matrix:
        include:
          - { runner: ubuntu-22.04, target: x86_64-unknown-linux-gnu }
          - { runner: ubuntu-22.04-arm, target: aarch64-unknown-linux-gnu }
          - { runner: macos-15-intel, target: x86_64-apple-darwin }
          - { runner: macos-15, target: aarch64-apple-darwin }
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 60
    env:
      TARGET: ${{ matrix.target }}
    steps:
      - uses: actions/checkout@v4
      - run: rustup toolchain install stable --profile minimal && rustup default stable

      # On Linux the wheel is built in a container, so the binary gets a build folder of its own.
      - name: Build and pack the binary
        run: |
          cargo build --release --locked --target-dir "$RUNNER_TEMP/target"
          mkdir dist
          tar -czf "dist/padsm-$TARGET.tar.gz" LICENSE README.md -C "$RUNNER_TEMP/target/release" padsm
      - name: Send a file with the packed binary, and open a stored result
        working-directory: ${{ runner.temp }}
        run: |
          tar -xzf "$GITHUB_WORKSPACE/dist/padsm-$TARGET.tar.gz"
          ./padsm link --input README.md --output copy.md
          cmp README.md copy.md
          ./padsm verify "$GITHUB_WORKSPACE/tests/stored/version-1/result.json"

      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
      - name: Build the wheel
        uses: PyO3/maturin-action@v1
        with:
          target: ${{ matrix.target }}
          manylinux: "2_28"
          args: --release --out dist
      - name: Test the wheel and its type stubs
        run: |
          pip install --requirement tests/requirements.txt dist/*.whl
          (cd "$RUNNER_TEMP" && python -m mypy.stubtest padsm._native)
          pytest --quiet

      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.target }}
          path: dist

  sdist:
    needs: version
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.10" # The oldest that the package supports.
      - uses: PyO3/maturin-action@v1
        with:
          command: sdist
          args: --out dist
      - name: Install the source distribution, and run the link outside the checkout
        run: |
          pip install dist/*.tar.gz
          cd "$RUNNER_TEMP"
          padsm link
      - uses: actions/upload-artifact@v4
        with:
          name: sdist
          path: dist

  draft:
    if: github.ref_type == 'tag'
    needs: [build, sdist]
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v4
        with:
          path: dist
          merge-multiple: true
      - name: Attach the files and their checksums to a draft release
        env:
          GH_TOKEN: ${{ github.token }}
        run: |
          (cd dist && sha256sum -- * >"$RUNNER_TEMP/SHA256SUMS")
          gh release create "$GITHUB_REF_NAME" dist/* "$RUNNER_TEMP/SHA256SUMS" \
            --repo "$GITHUB_REPOSITORY" --draft --verify-tag --notes "See CHANGELOG.md."
