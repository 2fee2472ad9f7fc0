#!/usr/bin/env python3
"""Compares the goodput of `auto` with that of 16 fixed modes, at six powers, in the emulator.

    benches/adaptation.py [--places office] [--rates 2M] [--seed 11] [--plot adaptation.svg]

`auto` sends a file of about 1000 frames, start-up included. A fixed mode sends a few frames one way, and is
charged 3% for the polls of a long transfer. PADSM names a build to use, and --plot needs matplotlib.
"""

import argparse
import json
import os
import statistics
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from workload import build

RATES = {"2M": 2e6, "10M": 10e6, "50M": 50e6}
# The SNRs through the strongest taps, in dB, from the sturdiest mode's limit to a clean link.
SNRS = (-1, 4, 9, 15, 22, 32)
# Nt, the PSK order and the code. Each is tried with plain frames and with wideband ones.
MODES = [
    (1, 2, "ldpc-1/3"),
    (1, 4, "ldpc-1/2"),
    (1, 8, "ldpc-2/3"),
    (2, 4, "ldpc-3/4"),
    (2, 16, "ldpc-5/6"),
    (4, 8, "ldpc-3/4"),
    (4, 8, "none"),
    (4, 16, "none"),
]
# The share of the air time that is left for data frames in a long transfer.
DATA_SHARE = 0.97


class Bench:
    def __init__(self, padsm: str, place: str, rate: str, seed: int) -> None:
        self.padsm = padsm
        self.flags = f"link --env {place}-50 --symbol-rate {rate} --seed {seed} --json".split()
        self.flags += ["--set", "modem.wideband=auto"]
        probe = self.run("--nt 1 --psk 2 --wideband --frames 2 --frame-bytes 100 --power-dbm -10")
        self.gain_db = probe["snr_db"] + 10

    def run(self, flags: str) -> Any:
        """A run that loses frames exits with 1, and still has a report."""
        done = subprocess.run([self.padsm, *self.flags, *flags.split()], capture_output=True, check=False)
        if not done.stdout:
            raise SystemExit(done.stderr.decode())
        return json.loads(done.stdout)

    def fixed(self, mode: tuple[int, int, str], wideband: bool, powers: list[float]) -> list[float]:
        """The goodput at each power, from a one-way curve."""
        nt, psk, fec = mode
        flags = f"--nt {nt} --psk {psk} --fec {fec} --set modem.wideband={str(wideband).lower()}"
        vary = "power=" + ",".join(f"{power:.2f}" for power in powers)
        words = [self.padsm, "curve", *self.flags[1:], *flags.split(), "--vary", vary]
        words += ["--frames", "4", "--errors", "1e9", "--threads", "1"]
        points = json.loads(subprocess.run(words, capture_output=True, check=False).stdout)["points"]
        return [DATA_SHARE * point["goodput_bps"] for point in points]

    def auto(self, power: float, file: Path) -> float:
        report = self.run(f"--input {file} --power-dbm {power:.2f}")
        return float(report["goodput_bps"]) if report["error"] is None else 0.0


def draw(powers: list[float], auto: list[float], fixed: list[list[float]], title: str, path: str) -> None:
    from matplotlib import rcParams
    from matplotlib.figure import Figure

    rcParams["svg.fonttype"] = "none"
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.add_subplot(xlabel="Power (dBm)", ylabel="Goodput (Mbit/s)", title=title)
    for index, rates in enumerate(fixed):
        label = "fixed modes" if index == 0 else None
        axes.plot(powers, [rate / 1e6 for rate in rates], color="0.65", linewidth=0.9, label=label)
    axes.plot(powers, [rate / 1e6 for rate in auto], marker="o", label="auto")
    axes.legend(frameon=False)
    figure.savefig(path, metadata={"Date": None})


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--places", nargs="+", default=["office", "factory", "canyon"])
    parser.add_argument("--rates", nargs="+", default=list(RATES), choices=list(RATES))
    parser.add_argument("--seed", type=int, default=11)
    parser.add_argument("--frames", type=int, default=1000, help="the size of the file, in full frames")
    parser.add_argument("--plot", help="the file for a figure of the last place and rate")
    options = parser.parse_args()
    padsm, ratios = os.environ.get("PADSM") or build(), []
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "input")
        file.write_bytes(bytes(1500 * options.frames))
        for place, rate in ((place, rate) for place in options.places for rate in options.rates):
            bench = Bench(padsm, place, rate, options.seed)
            powers = [snr - bench.gain_db for snr in SNRS]
            fixed = [bench.fixed(mode, wideband, powers) for mode in MODES for wideband in (False, True)]
            auto = [bench.auto(power, file) for power in powers]
            best = [max(rates) for rates in zip(*fixed, strict=True)]
            shares = [got / most if most else None for got, most in zip(auto, best, strict=True)]
            ratios += [share for share in shares if share is not None]
            cells = ("    -" if share is None else f"{share:5.0%}" for share in shares)
            print(f"{place:8}{rate:4}", *cells, flush=True)
            if options.plot:
                draw(powers, auto, fixed, f"The {place} at {RATES[rate] / 1e6:.0f} Msym/s", options.plot)
    print(f"of the best fixed mode: {statistics.mean(ratios):.0%} on average, {min(ratios):.0%} at worst")


if __name__ == "__main__":
    main()
