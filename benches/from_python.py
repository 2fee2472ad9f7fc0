#!/usr/bin/env python3
"""Times `Flowgraph.receive` beside the same receiver in Rust, by turns, on one core.

Run it with a Python that has the package, built for release. Every run has to decode its data.
"""

import os
import random
import statistics
import time
from typing import Any

import numpy as np
from compare import against
from numpy.typing import ArrayLike, NDArray
from workload import CHANNEL, build, check_delivery, run

import padsm

BYTES, ROUNDS = 1_500_000, 15


def receive(link: padsm.Flowgraph, samples: ArrayLike, payload: bytes, blocks: bool) -> float:
    """The seconds that it takes."""
    began = time.perf_counter()
    frames = link.receive(samples, blocks=blocks, threads=1)
    seconds = time.perf_counter() - began
    check_delivery(b"".join(frame.payload or b"" for frame in frames), payload)
    return seconds


def main() -> None:
    program, payload = build(), random.Random(1).randbytes(BYTES)
    os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    link = padsm.Flowgraph("office", {"radio.power": -20, "radio.delay": 0.37})
    feed = link.transmit(payload, link.choose_taps(link.sweep()))
    floats = link.emulate(feed)
    shorts = np.round(32767 * floats.view(np.float32)).astype(np.int16).reshape(-1, link.nr, 2)
    inputs: dict[str, NDArray[Any]] = {"receiver_cf32": floats, "receiver": shorts}
    rates: dict[tuple[str, bool | None], list[float]] = {}
    for _ in range(ROUNDS):
        stages = run(program, "bench", *CHANNEL)["stages"]
        for stage, samples in inputs.items():
            rates.setdefault((stage, None), []).append(stages[stage]["slots_per_s"])
            for blocks in True, False:
                rates.setdefault((stage, blocks), []).append(
                    len(feed.codes) / receive(link, samples, payload, blocks)
                )
    for (stage, wanted), own in rates.items():
        name = f"{inputs[stage].dtype}, " + ("Rust" if wanted is None else f"Python, blocks={wanted}")
        print(f"{name:<34}{statistics.median(own) / 1e6:6.1f} Msym/s {against(own, rates[stage, None])} Rust")


if __name__ == "__main__":
    main()
