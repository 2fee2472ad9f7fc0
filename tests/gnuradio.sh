#!/usr/bin/env bash
# tests/gnuradio.sh [WHEEL]
# Sends a file through the example flowgraph, on Debian's GNU Radio. It is not part of tests/run.
set -euo pipefail
package=$(realpath "${1:-$(dirname "$0")/..}")
folder=$(mktemp -d)
trap 'rm -r "$folder"' EXIT
cd "$folder"

/usr/bin/python3 -m venv --system-site-packages venv
venv/bin/pip install --quiet "$package"
GRC_BLOCKS_PATH=$(venv/bin/python -m padsm.gnuradio)
export GRC_BLOCKS_PATH HOME=$folder
venv/bin/python /usr/bin/grcc "$GRC_BLOCKS_PATH/padsm_link.grc" >/dev/null
head -c 300000 /dev/urandom >sent.bin
timeout 120 venv/bin/python padsm_link.py
cmp sent.bin received.bin
echo "300 000 bytes crossed GNU Radio $(gnuradio-config-info --version)"
