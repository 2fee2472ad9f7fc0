#!/usr/bin/env bash
# tests/drivers/run.sh RADIO SUITE 'PACKAGES' [ARGUMENTS...]: the common part of tests/pluto/run and tests/uhd/run.
# It unpacks a Debian suite's packages under target/RADIO-driver, with all that they need, and installs nothing.
# The drivers search the network, so tests/RADIO/check.py then runs in a namespace that has loopback alone.
set -euo pipefail
cd "$(dirname "$0")/../.."
radio=$1 suite=$2
read -ra packages <<<"$3"
mkdir -p "${CARGO_TARGET_DIR:-target}"
target=$(readlink -f "${CARGO_TARGET_DIR:-target}")
driver=$target/$radio-driver

if [[ ! -e $driver/complete ]]; then
    mkdir -p "$driver"/apt/{lists/partial,cache/archives/partial,none}
    # shellcheck disable=SC2016 # This is apt's own syntax.
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian' | sed -n 1p)
    echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror $suite main" >"$driver/apt/sources.list"
    : >"$driver/apt/status"
    apt=(apt-get -qq -o "Dir::Etc::sourcelist=$driver/apt/sources.list" -o "Dir::Etc::sourceparts=$driver/apt/none"
        -o "Dir::State::lists=$driver/apt/lists" -o "Dir::State::status=$driver/apt/status"
        -o "Dir::Cache=$driver/apt/cache")
    "${apt[@]}" update
    "${apt[@]}" install --yes --download-only --no-install-recommends "${packages[@]}"
    for package in "$driver"/apt/cache/archives/*.deb; do dpkg -x "$package" "$driver"; done
    touch "$driver/complete"
fi

[[ ${PADSM:-} ]] || cargo build --locked --release --features soapy
PYTHONPATH=benches:tests/drivers exec unshare --map-root-user --net /usr/bin/python3 -B "tests/$radio/check.py" \
    --padsm "${PADSM:-$target/release/padsm}" --driver "$driver" "${@:4}"
