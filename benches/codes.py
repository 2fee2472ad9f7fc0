#!/usr/bin/env python3
"""The whole `rx` process on links that need their code, by turns with liquid-dsp.

Usage: benches/codes.py [PADSM]. It needs gcc and libliquid-dev, and builds padsm unless given a binary.
"""

import os
import statistics
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

from compare import ROUNDS, against, replay
from workload import ROOT, build, output, record

BYTES = 3_000_000
# The code and the power at the feed. The office's SNR is 43 dB above that power.
LINKS = [("ldpc-1/2", -34), ("1/2", -31), ("ldpc-1/2", -20)]


def main() -> None:
    padsm = sys.argv[1] if len(sys.argv) > 1 else build()
    os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    with tempfile.TemporaryDirectory() as name:
        folder, links = Path(name), []
        output("gcc", "-O2", "-o", folder / "liquid", ROOT / "benches/flexframesync.c", "-lliquid", "-lm")
        for index, (fec, power) in enumerate(LINKS):
            (own := folder / str(index)).mkdir()
            links.append((fec, own, record(padsm, own, BYTES, [f"--power-dbm={power}"], fec)))
        liquid: list[float] = []
        rates: dict[str, list[float]] = defaultdict(list)
        for _ in range(ROUNDS):
            liquid.append(float(output(folder / "liquid")))
            for fec, own, payload in links:
                rate, _, snr = replay(padsm, "auto", own, payload)
                rates[f"{fec} at {snr:.1f} dB"].append(rate)
    for link, measured in rates.items():
        print(
            f"{link:<22}{statistics.median(measured) / 1e6:8.1f} Mbit/s {against(measured, liquid)} liquid-dsp"
        )


if __name__ == "__main__":
    main()
