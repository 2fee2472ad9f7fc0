#!/usr/bin/env bash
# examples/packets/demo.sh [--quick] [--users N] [FLAGS OF LINK]
# Runs ping and iperf3 between network namespaces that only the emulated link joins: one for the base station, and one
# for each UE. There are three UEs unless --users says otherwise. --quick only pings.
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
quick=false users=3
[[ ${1:-} != --quick ]] || { quick=true && shift; }
[[ ${1:-} != --users ]] || { users=${2:-} && shift $(($# > 1 ? 2 : 1)); }
[[ $users =~ ^([1-9]|1[0-6])$ ]] || { echo "error: --users takes a number from 1 to 16" >&2 && exit 2; }

# This namespace is the base station's, at 10.0.0.1. The UEs' (10.0.0.2 on) are kept alive by sleeping processes.
# Several UEs stand evenly along the office's 15 m.
trap 'jobs -p | xargs -r kill 2>/dev/null; wait' EXIT
holders=() names=bs0 places=
for ((user = 1; user <= users; user++)); do
    unshare --net sleep 600 &
    holders[user]=$!
    names+=,ue$user
    places+="[$((1500 * (2 * user - 1) / (2 * users))) cm, 3 m, 1.5 m]"
done
((users == 1)) || set -- --set "geometry.users=$places" "$@"
"$PADSM" link --tun "$names" "$@" &
link=$!

# at USER COMMAND...: runs a command in a UE's namespace.
at() {
    nsenter --target "${holders[$1]}" --net "${@:2}"
}
for ((user = 1; user <= users; user++)); do
    until ip link show "ue$user" &>/dev/null && [[ ! /proc/${holders[user]}/ns/net -ef /proc/self/ns/net ]]; do
        kill -0 "$link" 2>/dev/null || exit 1
        sleep 0.05
    done
    ip link set "ue$user" netns "${holders[user]}"
    at "$user" ip address add "10.0.0.$((user + 1))/24" dev "ue$user"
    at "$user" ip link set "ue$user" up
done
ip address add 10.0.0.1/24 dev bs0
ip link set bs0 up

pings=(ping -q -n -c 5 -i 0.2 -w 30)
for ((user = 1; user <= users; user++)); do
    echo "== UE $user pings the base station" && at "$user" "${pings[@]}" 10.0.0.1 | tail -n 2
    ((users > 1)) || break
    next=$((user % users + 1))
    echo "== UE $user pings UE $next" && at "$user" "${pings[@]}" "10.0.0.$((next + 1))" | tail -n 2
done
echo "== the base station pings UE 1 with packets that fill the interface's MTU"
"${pings[@]}" -s 1472 10.0.0.2 | tail -n 2

# iperf USER [FLAGS OF THE CLIENT]
iperf() {
    local port=$((5200 + $1))
    timeout --foreground 40 iperf3 --server --one-off --bind 10.0.0.1 --port "$port" >/dev/null &
    until ss --listening --tcp --numeric | grep -q ":$port"; do sleep 0.05; done
    at "$1" timeout --foreground 30 iperf3 --client 10.0.0.1 --port "$port" --time 5 --title "UE $1" "${@:2}" |
        grep receiver
    wait $!
}
if ! $quick; then
    echo && echo "== every UE downloads at once"
    downloads=()
    for ((user = 1; user <= users; user++)); do
        iperf "$user" --reverse &
        downloads+=($!)
    done
    for download in "${downloads[@]}"; do wait "$download"; done
    echo && echo "== UE 1 uploads" && iperf 1
fi

echo && echo "== the link's own report"
kill "$link"
wait "$link"
