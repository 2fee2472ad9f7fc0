"""Times `padsm tx` on one core, from a file through the code and the in-band bits to the driver's call.

The virtual X310 throws the samples away, so that only the host's work counts:

    cargo build --release --features virtual-radio && python3 benches/transmit_path.py
"""

import argparse
import json
import os
import random
import subprocess
import tempfile
import time
from pathlib import Path

SYMBOL_RATE = 50e6
DEVICE = "driver=padsm,profile=x310,switch=in-band,air=none"


def symbols_per_second(padsm: Path, folder: Path, fec: str) -> float:
    """Over the whole process, by the wall clock."""
    flags = f"tx x310-in-band.toml --json --device {DEVICE} --gain 16 --taps 9,3,7,8 --input in --fec {fec}"
    began = time.perf_counter()
    output = subprocess.run([padsm, *flags.split()], cwd=folder, check=True, capture_output=True).stdout
    elapsed, report = time.perf_counter() - began, json.loads(output)
    if report["bytes_sent"] != (folder / "in").stat().st_size:
        raise SystemExit(f"tx did not send the whole file: {report}")
    return float(report["air_time_s"]) * SYMBOL_RATE / elapsed


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--padsm", type=Path, default=Path("target/release/padsm"))
    parser.add_argument("--fec", nargs="+", default=["none", "1/2"])
    parser.add_argument("--megabytes", type=int, default=50)
    parser.add_argument("--runs", type=int, default=3)
    options = parser.parse_args()
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    padsm = options.padsm.resolve()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "in").write_bytes(random.Random(1).randbytes(options.megabytes * 10**6))
        subprocess.run([padsm, "init", "x310-in-band"], cwd=folder, check=True, capture_output=True)
        for fec in options.fec:
            rates = sorted(symbols_per_second(padsm, folder, fec) / 1e6 for _ in range(options.runs))
            print(f"FEC {fec:8} {rates[len(rates) // 2]:4.0f} Msym/s ({rates[0]:.0f} to {rates[-1]:.0f})")


if __name__ == "__main__":
    main()
