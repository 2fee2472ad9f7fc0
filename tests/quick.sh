#!/usr/bin/env bash
# tests/run --quick [FILTER...]
# Checks the format and the types, and runs the tests whose names hold one of the filters.
set -euo pipefail
cd "$(dirname "$0")/.."

cargo fmt --all --check
cargo check --quiet --locked --all-targets --all-features
(($# == 0)) || cargo test --quiet --locked --all-features --tests -- "$@"
