#!/usr/bin/env bash
# examples/packets/demo.sh [--quick] [FLAGS OF LINK]
# Runs ping and iperf3 between two network namespaces that only the emulated link joins. --quick only pings.
# It needs iproute2, ping and iperf3, and root unless the system lets users make namespaces.
# The namespaces have no names, and end with the script. PADSM names a build to use.
set -euo pipefail

if [[ ${1:-} != --inside ]]; then
    tools=(unshare nsenter ip ss ping)
    [[ ${1:-} == --quick ]] || tools+=(iperf3)
    PATH=$PATH:/usr/sbin:/sbin
    for tool in "${tools[@]}"; do
        command -v "$tool" >/dev/null || { echo "error: install $tool first" >&2 && exit 2; }
    done
    if [[ ! ${PADSM:-} ]]; then
        root=$(dirname "$0")/../..
        cargo build --locked --release --manifest-path "$root/Cargo.toml"
        export PADSM=${CARGO_TARGET_DIR:-$root/target}/release/padsm
    fi
    enter=(unshare --net)
    ((EUID == 0)) || enter+=(--map-root-user)
    "${enter[@]}" true || { echo "error: run this as root: sudo PADSM=${PADSM@Q} ${0@Q}" >&2 && exit 2; }
    exec "${enter[@]}" "$BASH" "$0" --inside "$@"
fi
shift
quick=false
[[ ${1:-} != --quick ]] || { quick=true && shift; }

# This namespace is the base station's. A process that sleeps holds the UE's.
trap 'jobs -p | xargs -r kill 2>/dev/null; wait' EXIT
unshare --net sleep 600 &
ue=$!
at_ue=(nsenter --target "$ue" --net)
"$PADSM" link --tun bs0,ue0 "$@" &
link=$!
until ip link show ue0 &>/dev/null && [[ ! /proc/$ue/ns/net -ef /proc/self/ns/net ]]; do
    kill -0 "$link" 2>/dev/null || exit 1
    sleep 0.05
done

ip link set ue0 netns "$ue"
ip address add 10.0.0.1/24 dev bs0
ip link set bs0 up
"${at_ue[@]}" ip address add 10.0.0.2/24 dev ue0
"${at_ue[@]}" ip link set ue0 up

echo "== ping from the UE, and from the base station with packets that fill the interface's MTU"
"${at_ue[@]}" ping -n -c 5 -i 0.2 -w 30 10.0.0.1
ping -n -c 5 -i 0.2 -w 30 -s 1472 10.0.0.2

# iperf TITLE [FLAGS OF THE CLIENT]
iperf() {
    echo && echo "== $1"
    timeout --foreground 40 iperf3 --server --one-off --bind 10.0.0.1 >/dev/null &
    until ss --listening --tcp --numeric | grep -q :5201; do sleep 0.05; done
    "${at_ue[@]}" timeout --foreground 30 iperf3 --client 10.0.0.1 --time 5 "${@:2}"
    wait $!
}
if ! $quick; then
    iperf "a download" --reverse
    iperf "an upload"
fi

echo && echo "== the link's own report"
kill "$link"
wait "$link"
