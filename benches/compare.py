#!/usr/bin/env python3
"""Times the whole `padsm rx --replay` process beside its peers, by turns, on one core.

    benches/compare.py [KERNEL.c]

It needs gcc, libliquid-dev and 1.4 GB of temporary space. GNU Radio is timed too if it is installed.
Every run has to decode its data. The recording `heard` is as padsm wrote it, and `copy` as this script did.
KERNEL.c is an optional yardstick for the detector: a C program, built for AVX2 with LANES=8, that
prints the Msym/s of the bare LC-ML arithmetic.
"""

import itertools
import os
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

from workload import CHANNEL, ROOT, build, check_delivery, output, record, rewrite, run

BYTES, ROUNDS = 10_000_000, 9
LIQUID = "liquid-dsp flexframesync"


def replay(padsm: str, backend: str, recording: Path, payload: bytes) -> tuple[float, float, float]:
    """The payload bits per CPU second, the kernel's share of that time, and the SNR."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    flags, out = ["--simd", backend, "--threads", "1"], recording.with_name("out")
    result = run(padsm, "rx", *flags, "--replay", recording, "--output", out)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    check_delivery(out.read_bytes(), payload)
    out.unlink()
    user, system = after.ru_utime - before.ru_utime, after.ru_stime - before.ru_stime
    return 8 * len(payload) / (user + system), system / (user + system), result["snr_db"]


def against(own: list[float], peer: list[float]) -> str:
    """The median and the range of the ratios, round by round, because a machine's speed drifts."""
    ratios = sorted(rate / other for rate, other in zip(own, peer, strict=True))
    return f"{statistics.median(ratios):6.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f}) times"


def compare_receivers(padsm: str, backends: list[str], folder: Path) -> None:
    output("gcc", "-O2", "-o", folder / "liquid", ROOT / "benches/flexframesync.c", "-lliquid", "-lm")
    payload = record(padsm, folder, BYTES)
    shutil.copy(folder / "heard.sigmf-meta", folder / "copy.sigmf-meta")
    rates: dict[str, list[float]] = defaultdict(list)
    notes: dict[str, str] = defaultdict(str)
    has_gnu_radio = shutil.which("gnuradio-config-info") is not None
    for _ in range(ROUNDS):
        rates[LIQUID].append(float(output(folder / "liquid")))
        if has_gnu_radio:
            rates["GNU Radio generic_demod"].append(float(output(ROOT / "benches/generic_demod.py")))
        rewrite(folder / "copy.sigmf-data", (folder / "heard.sigmf-data").read_bytes())
        for recording, backend in itertools.product(["copy", "heard"], backends):
            name = f"padsm rx, {recording}, {backend}"
            rate, system, snr = replay(padsm, backend, folder / recording, payload)
            rates[name].append(rate)
            notes[name] = f", {system:.0%} of it in the kernel, SNR {snr:.1f} dB"
    for name, own in rates.items():
        times = against(own, rates[LIQUID])
        print(f"{name:<30}{statistics.median(own) / 1e6:8.2f} Mbit/s {times} liquid-dsp{notes[name]}")


def compare_detectors(padsm: str, backends: list[str], folder: Path, kernel: Path) -> None:
    flags = ["-O3", "-fno-strict-aliasing", "-ffp-contract=fast", "-mavx2", "-mfma", "-DLANES=8"]
    output("gcc", *flags, "-o", folder / "kernel", kernel)
    limits: list[float] = []
    rates: dict[str, list[float]] = defaultdict(list)
    for _ in range(ROUNDS):
        limits.append(float(output(folder / "kernel")))
        for backend in backends:
            stages = run(padsm, "bench", "--simd", backend, *CHANNEL)["stages"]
            rates[backend].append(stages["detector"]["slots_per_s"] / 1e6)
    print(f"{'bare LC-ML arithmetic, avx2':<30}{statistics.median(limits):8.0f} Msym/s")
    for backend, own in rates.items():
        name = f"padsm LC-ML, {backend}"
        print(f"{name:<30}{statistics.median(own):8.0f} Msym/s {against(own, limits)} that")


def main() -> None:
    padsm = build()
    backends = [
        name
        for name in ["avx512", "avx2", "neon", "plain"]
        if subprocess.run([padsm, "check", "--simd", name], capture_output=True, check=False).returncode == 0
    ]
    os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    with tempfile.TemporaryDirectory() as folder:
        compare_receivers(padsm, backends, Path(folder))
        for kernel in sys.argv[1:]:
            compare_detectors(padsm, backends, Path(folder), Path(kernel))


if __name__ == "__main__":
    main()
