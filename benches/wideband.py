#!/usr/bin/env python3
"""Times the whole `padsm rx --replay` process on `office-50`, by turns with liquid-dsp.
Then times the emulator, and a UE's receive path.

    benches/wideband.py [PADSM]

It needs gcc, libliquid-dev and 2 GB of temporary space. Without PADSM it builds the release binary.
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
from typing import NamedTuple

from compare import against
from workload import ROOT, build, output, rewrite, run

# 9 MB of payload, which is 0.44 s on the air.
FRAMES, FRAME_BYTES, ROUNDS = 6000, 1500, 7
# The frames in a case that is several times slower.
FEW_FRAMES = 1000
PLACE = ["--env", "office-50"]
# At the first power, noise loses about a tenth of the frames. At the second it loses nearly all, and each
# of those costs every further pass.
MARGINAL_DBM, FADED_DBM = -10.5, -13
SAMPLE_BYTES, SPS = 8, 4


class Recording(NamedTuple):
    samples: bytes
    # The range of each frame's bytes in `samples`.
    frames: list[slice]


def record(padsm: str, folder: Path, frames: int, *channel: str) -> Recording:
    """Frames of random bytes as ci16_le samples. Their description stays in `heard.sigmf-meta`."""
    (folder / "payload").write_bytes(random.Random(1).randbytes(frames * FRAME_BYTES))
    run(padsm, "tx", "--input", folder / "payload", "--record", folder / "sent", *PLACE)
    heard = ["--record", str(folder / "heard"), "--record-type=ci16_le", *channel]
    command = [padsm, "emulate", "--replay", str(folder / "sent"), *heard, *PLACE]
    subprocess.run(command, capture_output=True, check=True)
    notes = json.loads((folder / "heard.sigmf-meta").read_text())["annotations"]
    spans = [(note["core:sample_start"], note["core:sample_count"]) for note in notes]
    ranges = [slice(SAMPLE_BYTES * start, SAMPLE_BYTES * (start + count)) for start, count in spans]
    return Recording((folder / "heard.sigmf-data").read_bytes(), ranges)


def with_gaps(clean: Recording) -> Recording:
    """Silences 25 slots in the middle of every tenth frame."""
    samples, gap = bytearray(clean.samples), 25 * SPS * SAMPLE_BYTES
    for frame in clean.frames[::10]:
        middle = (frame.start + frame.stop) // (2 * SAMPLE_BYTES) * SAMPLE_BYTES
        samples[middle : middle + gap] = bytes(gap)
    return Recording(bytes(samples), clean.frames)


def with_fades(clean: Recording, faded: Recording) -> Recording:
    """Takes every tenth frame from a recording of the same frames at a lower SNR."""
    samples = bytearray(clean.samples)
    for frame in clean.frames[::10]:
        samples[frame] = faded.samples[frame]
    return Recording(bytes(samples), clean.frames)


def receive(padsm: str, folder: Path, samples: bytes, threads: int) -> tuple[float, int]:
    """The seconds that `rx` takes, and the frames that it decodes."""
    rewrite(folder / "heard.sigmf-data", samples)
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
        marginal = record(padsm, folder, FEW_FRAMES, f"--power-dbm={MARGINAL_DBM}")
        moving = record(padsm, folder, FEW_FRAMES, "--set=channel.speed=30")
        faded = record(padsm, folder, FRAMES, f"--power-dbm={FADED_DBM}")
        clean = record(padsm, folder, FRAMES)
        cases = {
            "one thread": (clean, 1),
            "two threads": (clean, 2),
            "a gap in every tenth frame": (with_gaps(clean), 1),
            "every tenth frame faded": (with_fades(clean, faded), 1),
            "every frame marginal": (marginal, 1),
            "30 m/s": (moving, 1),
        }
        liquid: list[float] = []
        rates: dict[str, list[float]] = defaultdict(list)
        decoded: dict[str, float] = {}
        for _ in range(ROUNDS):
            liquid.append(float(output(folder / "liquid")))
            for case, ((samples, frames), threads) in cases.items():
                seconds, good = receive(padsm, folder, samples, threads)
                rates[case].append(8 * FRAME_BYTES * len(frames) / seconds)
                decoded[case] = good / len(frames)
    if min(decoded["one thread"], decoded["two threads"]) < 1:
        sys.exit("error: padsm did not decode every clean frame")
    print(f"{'liquid-dsp flexframesync':<28}{statistics.median(liquid) / 1e6:6.2f} Mbit/s")
    for case, own in rates.items():
        slots = statistics.median(own) / (8 * FRAME_BYTES) * frame_slots
        print(
            f"{case:<28}{slots / 1e6:6.1f} Msym/s {against(own, liquid)} liquid-dsp, {decoded[case]:.0%} decoded"
        )
    bench = run(padsm, "bench", "--ue", *PLACE)
    print(f"{'the emulator':<28}{bench['stages']['emulator']['slots_per_s'] / 1e6:6.1f} Msym/s")
    for ue in bench["ue"]:
        latency = f"{1e6 * ue['median_latency_s']:.0f} us, 99% {1e6 * ue['p99_latency_s']:.0f} us"
        print(f"a UE, threads = {ue['threads']:<12}{ue['slots_per_s'] / 1e6:6.1f} Msym/s, latency {latency}")


if __name__ == "__main__":
    main()
