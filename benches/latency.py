#!/usr/bin/env python3
"""Times each frame from its last sample to its delivery, on a stream paced at 2 Msym/s.

    benches/latency.py [FLAGS OF RX]

The samples go into `padsm rx` through a pipe, each piece when its last sample is due, and the payloads
come back through another. So the figure includes the wait for the piece to fill, and both pipes.
Whatever else the machine does adds to the tail, so there are several passes.
"""

import fcntl
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from workload import build, check_delivery, record

FRAMES, FRAME_BYTES, PASSES = 6000, 1500, 7
SAMPLE_RATE, SAMPLE_BYTES = 8e6, 8
PIECE = 800  # Samples: 0.1 ms.
LEAD = 0.5  # The seconds of silence in which the process starts.


def pace(command: list[str], stream: bytes, size: int) -> tuple[bytes, list[float]]:
    """What came out, and when each whole frame of it had, in seconds from the start of the stream."""
    pipe, cores = subprocess.PIPE, sorted(os.sched_getaffinity(0))
    if len(cores) < 2:
        sys.exit("error: this needs two cores, one for padsm and one to keep the pace")
    # This loop never sleeps, so a thread of padsm that woke on its core would wait for a whole time slice.
    os.sched_setaffinity(0, cores[-1:])
    child = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)
    os.sched_setaffinity(0, cores[:1])
    assert child.stdin and child.stdout
    fcntl.fcntl(child.stdin, fcntl.F_SETPIPE_SZ, 1 << 20)
    os.set_blocking(child.stdout.fileno(), False)
    view, received, written = memoryview(stream), bytearray(), 0
    arrivals: list[float] = []
    start, limit = time.perf_counter(), len(stream) / SAMPLE_BYTES / SAMPLE_RATE + 1
    while len(received) < size and (now := time.perf_counter() - start) < limit:
        due = min(int(now * SAMPLE_RATE / PIECE) * PIECE * SAMPLE_BYTES, len(stream))
        if due > written:
            written += os.write(child.stdin.fileno(), view[written:due])
        received += child.stdout.read() or b""
        arrivals += [time.perf_counter() - start] * (len(received) // FRAME_BYTES - len(arrivals))
    child.communicate()
    os.sched_setaffinity(0, cores)
    return bytes(received), arrivals


def main() -> None:
    padsm = build()
    with tempfile.TemporaryDirectory() as folder:
        payload = record(padsm, Path(folder), FRAMES * FRAME_BYTES)
        frames = json.loads(Path(folder, "heard.sigmf-meta").read_text())["annotations"]
        silence = bytes(int(LEAD * SAMPLE_RATE) * SAMPLE_BYTES)
        stream = b"".join([silence, Path(folder, "heard.sigmf-data").read_bytes(), silence])
    flags = ["rx", "--replay", "-", "--datatype", "ci16_le", "--channels", "2", "--output", "-"]
    ends = [(frame["core:sample_start"] + frame["core:sample_count"]) / SAMPLE_RATE for frame in frames]
    for _ in range(PASSES):
        received, arrivals = pace([padsm, *flags, *sys.argv[1:]], stream, len(payload))
        check_delivery(received, payload)
        delays = [1e3 * (arrival - LEAD - end) for arrival, end in zip(arrivals, ends, strict=True)]
        centiles = statistics.quantiles(delays, n=100)
        spread = f"median {centiles[49]:.3f} ms, 99% {centiles[98]:.3f} ms, most {max(delays):.3f} ms"
        print(f"{len(delays)} frames: {spread}")


if __name__ == "__main__":
    main()
