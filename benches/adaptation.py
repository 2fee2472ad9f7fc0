#!/usr/bin/env python3
"""Compares the goodput of `auto` with that of fixed modes, in the emulator.

    benches/adaptation.py [--places office] [--rates 2M] [--seed 11] [--plot adaptation.svg]
    benches/adaptation.py --walk [--seed 11]

At six powers, `auto` sends a file of 1000 frames, start-up included. Each of 16 fixed modes sends a few frames
one way, and is charged 3% for the polls of a long transfer. A * marks a point where the best of them
also sent the file. With --walk, the UE crosses the canyon in `auto` and in fixed modes.
PADSM names a build to use, and --plot needs matplotlib.
"""

import argparse
import itertools
import json
import math
import os
import statistics
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from workload import build

Mode = tuple[int, int, str, bool]

RATES = {"2M": 2e6, "10M": 10e6, "50M": 50e6}
# The SNRs through the strongest tap, in dB, from the limit of the sturdiest answers to a clean link.
SNRS = (0, 4, 9, 15, 22, 32)
# Nt, the PSK order and the code. Each is tried with plain frames and with wideband ones.
MCS = [
    (1, 2, "ldpc-1/3"),
    (1, 4, "ldpc-1/2"),
    (1, 8, "ldpc-2/3"),
    (2, 4, "ldpc-3/4"),
    (2, 16, "ldpc-5/6"),
    (4, 8, "ldpc-3/4"),
    (4, 8, "none"),
    (4, 16, "none"),
]
MODES: list[Mode] = [(*mcs, wideband) for mcs in MCS for wideband in (False, True)]
WALKING_MODES: list[Mode] = [
    (4, 8, "none", False),
    (4, 16, "none", False),
    (6, 16, "none", False),
    (6, 16, "ldpc-5/6", False),
]
# The frames that every fixed mode sends at each power, and those that the two best modes then send.
FRAMES = (3, 24)
# The share of the air time that is left for data frames in a long transfer.
DATA_SHARE = 0.97
# The seconds that the UE takes to cross the canyon.
CROSSING_S = 20


def report(padsm: str, words: str) -> Any:
    """A run that loses frames exits with 1, and still has a report."""
    done = subprocess.run([padsm, *words.split(), "--json"], capture_output=True, check=False)
    if not done.stdout:
        raise SystemExit(done.stderr.decode())
    return json.loads(done.stdout)


def mode_flags(mode: Mode) -> str:
    nt, psk, fec, wideband = mode
    return f"--nt {nt} --psk {psk} --fec {fec} --set modem.wideband={str(wideband).lower()}"


class Bench:
    def __init__(self, padsm: str, place: str, rate: str, seed: int) -> None:
        self.padsm = padsm
        self.flags = f"--env {place}-50 --symbol-rate {rate} --seed {seed}"
        budget = report(padsm, f"check {self.flags} --nt 1 --psk 2 --frame-bytes 100 --power-dbm 0")
        self.powers = [round(snr - budget["link_budget"][0]["snr_db"], 2) for snr in SNRS]

    def one_way(self, mode: Mode, powers: list[float], frames: int) -> list[float]:
        vary = f"--vary power={','.join(map(str, powers))} --frames {frames} --errors 1e9 --threads 1"
        points = report(self.padsm, f"curve {self.flags} {mode_flags(mode)} {vary}")["points"]
        return [DATA_SHARE * point["goodput_bps"] for point in points]

    def fixed(self) -> dict[Mode, list[float]]:
        """The goodput of each mode at each power."""
        rates = {mode: self.one_way(mode, self.powers, FRAMES[0]) for mode in MODES}
        for index, power in enumerate(self.powers):
            for mode in sorted(MODES, key=lambda mode: rates[mode][index])[-2:]:
                rates[mode][index] = self.one_way(mode, [power], FRAMES[1])[0]
        return rates

    def transfer(self, power: float, file: Path, flags: str = "--set modem.wideband=auto") -> float:
        result = report(self.padsm, f"link {self.flags} {flags} --input {file} --power-dbm {power}")
        return float(result["goodput_bps"]) if result["error"] is None else 0.0

    def cell(self, index: int, auto: float, fixed: dict[Mode, list[float]], file: Path) -> tuple[float, str]:
        """The share of the best fixed mode's goodput, and its text. It is NaN where no transfer succeeds."""
        best = max(MODES, key=lambda mode: fixed[mode][index])
        most, mark = fixed[best][index], " "
        # A one-way run overrates a mode where the answers are lost, so there that mode sends the file too.
        if auto < 0.9 * most:
            most, mark = self.transfer(self.powers[index], file, mode_flags(best)), "*"
        return (auto / most, f"{auto / most:5.0%}{mark}") if most else (math.nan, " only " if auto else "    - ")


def draw(powers: list[float], auto: list[float], fixed: list[list[float]], title: str, path: str) -> None:
    from matplotlib import rcParams
    from matplotlib.figure import Figure

    rcParams["svg.fonttype"] = "none"
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.add_subplot(xlabel="Power (dBm)", ylabel="Goodput (Mbit/s)", title=title)
    for index, rates in enumerate(fixed):
        label = f"{len(fixed)} fixed modes" if index == 0 else None
        axes.plot(powers, [rate / 1e6 for rate in rates], color="0.65", linewidth=0.9, label=label)
    axes.plot(powers, [rate / 1e6 for rate in auto], marker="o", label="auto")
    axes.legend(frameon=False)
    figure.savefig(path, metadata={"Date": None})


def compare_powers(padsm: str, options: argparse.Namespace, folder: Path) -> None:
    file, shares = folder / "input", []
    file.write_bytes(bytes(1500 * options.frames))
    for place, rate in itertools.product(options.places, options.rates):
        bench = Bench(padsm, place, rate, options.seed)
        fixed, auto = bench.fixed(), [bench.transfer(power, file) for power in bench.powers]
        cells = [bench.cell(index, got, fixed, file) for index, got in enumerate(auto)]
        shares += [share for share, _ in cells if not math.isnan(share)]
        print(f"{place:8}{rate:4}", *(text for _, text in cells), flush=True)
        if options.plot:
            title = f"The {place} at {RATES[rate] / 1e6:.0f} Msym/s"
            draw(bench.powers, auto, list(fixed.values()), title, options.plot)
    print(f"of the best fixed mode: {statistics.mean(shares):.0%} on average, {min(shares):.0%} at worst")


def compare_walks(padsm: str, seed: int, folder: Path) -> None:
    """An outage is the time from the start of one good frame to the start of the next."""
    flowgraph, log = Path(__file__).parent.parent / "flowgraphs/crossing.toml", folder / "frames.jsonl"
    for flags in ["", *map(mode_flags, WALKING_MODES)]:
        walk = f"link {flowgraph} --seed {seed} --duration {CROSSING_S} --frame-log {log}"
        goodput = report(padsm, f"{walk} {flags}")["goodput_bps"]
        frames = map(json.loads, log.read_text().splitlines())
        times = [frame["time_s"] for frame in frames if frame["ok"] and frame.get("taps")]
        outage = max(after - before for before, after in itertools.pairwise([0, *times, CROSSING_S]))
        print(f"{flags or 'auto':60}{goodput / 1e6:5.2f} Mbit/s, longest outage {1e3 * outage:.0f} ms", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--places", nargs="+", default=["office", "factory", "canyon"])
    parser.add_argument("--rates", nargs="+", default=list(RATES), choices=list(RATES))
    parser.add_argument("--seed", type=int, default=11)
    parser.add_argument("--frames", type=int, default=1000, help="the size of the file, in full frames")
    parser.add_argument("--plot", help="the file for a figure of the last place and rate")
    parser.add_argument("--walk", action="store_true", help="cross the canyon, in place of the powers")
    options = parser.parse_args()
    padsm = os.environ.get("PADSM") or build()
    with tempfile.TemporaryDirectory() as folder:
        if options.walk:
            compare_walks(padsm, options.seed, Path(folder))
        else:
            compare_powers(padsm, options, Path(folder))


if __name__ == "__main__":
    main()
