#!/usr/bin/env bash
# Checks that padsm and the reference SigMF implementation read each other's recordings.
#   tests/sigmf.sh PADSM PYTHON_BIN_FOLDER
set -euo pipefail
padsm=$(realpath "$1") python=$(realpath "$2") tests=$(realpath "$(dirname "$0")")
scratch=$(mktemp -d)
trap 'rm -r "$scratch"' EXIT
cd "$scratch"

seq 5000 >in
{
    "$padsm" tx --input in --record sent
    "$padsm" emulate --replay sent --record heard
    "$padsm" rx --replay - --datatype cf32 --channels 2 --record bare --record-type ci16_le <heard.sigmf-data
    PYTHONWARNINGS=error "$python/sigmf_validate" sent.sigmf-meta heard.sigmf-meta bare.sigmf-meta
    "$python/python" "$tests/rewrite_sigmf.py" heard rewritten
    "$padsm" rx --replay rewritten --output out
} >/dev/null
cmp in out
echo "SigMF: our recordings validate, and a rewritten one decodes"
