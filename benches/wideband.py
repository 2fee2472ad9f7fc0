#!/usr/bin/env python3
"""Times the whole `padsm rx --replay` process on `office-50`, by turns with liquid-dsp, and the emulator.

    benches/wideband.py [PADSM]

It needs gcc, libliquid-dev and 1 GB of temporary space. Without PADSM it builds the release binary.
Each recording is written by this script just before it is read, as another program's would be.
"""

import json
import random
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

from compare import against
from workload import ROOT, build, output, run

FRAMES, FRAME_BYTES, ROUNDS = 1500, 1500, 5
PLACE = ["--env", "office-50"]
# The power at which noise loses about a tenth of the frames, and how many of those frames are timed.
MARGINAL_DBM, MARGINAL_FRAMES = -10, 300
SAMPLE_BYTES, SPS = 8, 4


def record(padsm: str, folder: Path, frames: int, power_dbm: int) -> bytes:
    """The ci16_le samples of so many frames of random bytes. Their description stays in `heard.sigmf-meta`."""
    (folder / "payload").write_bytes(random.Random(1).randbytes(frames * FRAME_BYTES))
    run(padsm, "tx", "--input", folder / "payload", "--record", folder / "sent", *PLACE)
    heard = ["--record", str(folder / "heard"), "--record-type=ci16_le", f"--power-dbm={power_dbm}"]
    command = [padsm, "emulate", "--replay", str(folder / "sent"), *heard, *PLACE]
    subprocess.run(command, capture_output=True, check=False)
    return (folder / "heard.sigmf-data").read_bytes()


def with_gaps(samples: bytes, frame_slots: int) -> bytes:
    """Silences 25 slots in the middle of every tenth frame."""
    damaged, frame, gap = bytearray(samples), frame_slots * SPS * SAMPLE_BYTES, 25 * SPS * SAMPLE_BYTES
    for start in range(frame // 2, len(samples) - gap, 10 * frame):
        damaged[start : start + gap] = bytes(gap)
    return bytes(damaged)


def receive(padsm: str, folder: Path, samples: bytes, threads: int) -> tuple[float, int]:
    """The seconds that `rx` takes, and the frames that it decodes."""
    data = folder / "heard.sigmf-data"
    data.unlink()
    with data.open("wb") as file:
        for first in range(0, len(samples), 1 << 16):
            file.write(samples[first : first + (1 << 16)])
    command = [padsm, "rx", "--replay", str(folder / "heard"), "--threads", str(threads), "--json"]
    start = time.perf_counter()
    report = subprocess.run(command, capture_output=True, check=False).stdout
    return time.perf_counter() - start, json.loads(report)["frames_ok"]


def main() -> None:
    padsm = sys.argv[1] if len(sys.argv) > 1 else build()
    frame_slots = run(padsm, "check", *PLACE)["frame_slots"]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        output("gcc", "-O2", "-o", folder / "liquid", ROOT / "benches/flexframesync.c", "-lliquid", "-lm")
        marginal = record(padsm, folder, MARGINAL_FRAMES, MARGINAL_DBM)
        clean = record(padsm, folder, FRAMES, 0)
        cases = {
            "one thread": (clean, FRAMES, 1),
            "two threads": (clean, FRAMES, 2),
            "a gap in every tenth frame": (with_gaps(clean, frame_slots), FRAMES, 1),
            "a tenth lost to noise": (marginal, MARGINAL_FRAMES, 1),
        }
        liquid: list[float] = []
        rates: dict[str, list[float]] = defaultdict(list)
        decoded: dict[str, float] = {}
        for _ in range(ROUNDS):
            liquid.append(float(output(folder / "liquid")))
            for case, (samples, frames, threads) in cases.items():
                seconds, good = receive(padsm, folder, samples, threads)
                rates[case].append(8 * FRAME_BYTES * frames / seconds)
                decoded[case] = good / frames
    if min(decoded["one thread"], decoded["two threads"]) < 1:
        sys.exit("error: padsm did not decode every clean frame")
    print(f"{'liquid-dsp flexframesync':<28}{statistics.median(liquid) / 1e6:6.2f} Mbit/s")
    for case, own in rates.items():
        slots = statistics.median(own) / (8 * FRAME_BYTES) * frame_slots
        print(
            f"{case:<28}{slots / 1e6:6.1f} Msym/s {against(own, liquid)} liquid-dsp, {decoded[case]:.0%} decoded"
        )
    emulator = run(padsm, "bench", *PLACE)["stages"]["emulator"]["slots_per_s"]
    print(f"{'the emulator':<28}{emulator / 1e6:6.1f} Msym/s")


if __name__ == "__main__":
    main()
