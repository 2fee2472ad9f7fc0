#!/usr/bin/env bash
# tests/run --quick [FILTER...]
# Checks the format, the types and the layers, and runs the unit tests whose names hold a filter.
# With no filter it takes the modules that differ from the last commit, or else those that it changed.
set -euo pipefail
cd "$(dirname "$0")/.."
target=${CARGO_TARGET_DIR:-target}

# src/sync/search.rs, src/sync/mod.rs and src/sync/tests/x.rs all give sync::
modules() { sed -nE 's,^src/([a-z_]+).*,\1::,p' | sort -u; }
filters=("$@")
((${#filters[@]})) || mapfile -t filters < <(git status --porcelain --no-renames | cut -c4- | modules)
((${#filters[@]})) || mapfile -t filters < <(git show --format= --name-only | modules)

cargo fmt --all --check
cargo check --quiet --locked --all-targets --all-features
# Through cargo, this test would wait for a build of the library and the command, and it needs neither.
CARGO_MANIFEST_DIR=$PWD rustc --edition 2024 --test tests/layers.rs -o "$target/layers"
"$target/layers" --quiet
if ((${#filters[@]})); then
    echo "unit tests of ${filters[*]}"
    cargo test --quiet --locked --all-features --lib -- "${filters[@]}"
fi
