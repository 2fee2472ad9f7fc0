#!/usr/bin/env bash
# tests/python.sh BIN [PYTEST_ARGUMENT...]
# Installs the Python package, with radios, into the environment whose programs are in BIN, and tests it.
set -euo pipefail
cd "$(dirname "$0")/.."
bin=$(cd "$1" && pwd)

# With this profile and these features, it shares the build of the library with the other tests.
PATH=$bin:$PATH "$bin/pip" install --quiet --disable-pip-version-check --no-build-isolation --no-deps \
    --config-settings 'build-args=--profile dev --features virtual-radio' .
(cd "$bin" && ./python -m mypy.stubtest padsm._native)
PADSM_TEST_RADIOS=1 "$bin/pytest" --quiet -p no:cacheprovider "${@:2}"
