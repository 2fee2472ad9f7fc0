#!/usr/bin/env bash
# Builds the virtual radio as a plugin for other SoapySDR programs, and prints the directory that holds it:
#   export SOAPY_SDR_PLUGIN_PATH=$(examples/virtual-radio/build.sh --release)
# Any arguments go to `cargo build`.
set -euo pipefail
cd "$(dirname "$0")/../.."

archive=$("${CARGO:-cargo}" build --example virtual-radio --features virtual-radio \
    --message-format json-render-diagnostics "$@" | grep -o '"[^"]*/libvirtual_radio\.a"' | tr -d '"')
directory=$(dirname "$archive")/soapy
plugin=$directory/libpadsmSupport.so
source=src/virtual_radio/driver.cpp

if [[ $archive -nt $plugin || $source -nt $plugin ]]; then
    mkdir -p "$directory"
    read -ra soapy < <(pkg-config --cflags --libs SoapySDR)
    "${CXX:-c++}" -std=c++17 -O1 -Wall -Wextra -shared -fPIC -fvisibility=hidden "$source" "$archive" \
        "${soapy[@]}" -Wl,--gc-sections,--exclude-libs,ALL,--strip-debug,-z,nodelete -o "$directory/unfinished.$$"
    mv "$directory/unfinished.$$" "$plugin"
fi
echo "$directory"
