#!/usr/bin/env python3
"""Redraws docs/pictures/codes.svg: each code's goodput on the bench channel, under the mutual information.

Usage: benches/codes_picture.py [PADSM]. It builds padsm unless given a binary.
"""

import json
import math
import sys
import tempfile
from pathlib import Path

from workload import ROOT, build, output

CODES = ["ldpc-1/3", "ldpc-1/2", "ldpc-2/3", "ldpc-3/4", "ldpc-5/6", "1/2", "3/4"]
PHASES = [0.3, 1.9, 3.4, 5.0]
KEYS = [
    "waveform.symbol_rate=1M",
    "radio.carrier_offset=250kHz",
    "radio.clock_offset=100ppm",
    "radio.delay=0.37slot",
    "radio.dc=0dB",
]
TITLE = "1500-byte plain frames on the bench channel, at 1 Msym/s"


def main() -> None:
    padsm = sys.argv[1] if len(sys.argv) > 1 else build()
    with tempfile.TemporaryDirectory() as name:
        channel, bound = Path(name, "bench.csv"), Path(name, "bound.json")
        rows = [f"{tap},0,-60,0\n{tap},1,-60,{math.degrees(phase)}\n" for tap, phase in enumerate(PHASES)]
        channel.write_text("tap,antenna,gain_db,phase_deg\n" + "".join(rows))
        flags = [
            f"--measured={channel}",
            "--vary=snr=4:0.25:12",
            "--frames=48",
            *(f"--set={key}" for key in KEYS),
        ]
        curves = [Path(name, f"{index}.json") for index in range(len(CODES))]
        for code, curve in zip(CODES, curves, strict=True):
            output(padsm, "curve", *flags, f"--fec={code}", "--output", curve)

        # All codes have the same mutual information, so the first curve's is drawn as one more line.
        result = json.loads(curves[0].read_text())
        for point in result["points"]:
            point["goodput_bps"] = point["gmi_bps"]
        bound.write_text(json.dumps(result))
        names = [
            "mutual information",
            *(code if "ldpc" in code else f"{code}, convolutional" for code in CODES),
        ]
        style = ["--show=goodput", "--no-model", f"--title={TITLE}", *(f"--label={label}" for label in names)]
        output(padsm, "plot", bound, *curves, *style, "--output", ROOT / "docs/pictures/codes.svg")


if __name__ == "__main__":
    main()
