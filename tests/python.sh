#!/usr/bin/env bash
# tests/python.sh BIN [PYTEST_ARGUMENT...]
# Installs the Python package, with radios, into the environment whose programs are in BIN, and tests it.
set -euo pipefail
cd "$(dirname "$0")/.."
bin=$(cd "$1" && pwd)

# With this profile and these features, it shares the build of the library with the other tests.
PATH=$bin:$PATH "$bin/pip" install --quiet --disable-pip-version-check --no-build-isolation --no-deps \
    --config-settings 'build-args=--profile dev --features padsm/virtual-radio' .
(cd "$bin" && ./python -m mypy.stubtest padsm._native)
SOAPY_SDR_PLUGIN_PATH=$(examples/virtual-radio/build.sh --all-features) "$bin/pytest" --quiet -p no:cacheprovider "${@:2}"
