#!/usr/bin/env python3
"""Times the whole `padsm rx --replay` process in each mode, by the wall clock, on one thread and on two.

Two processes side by side show what the machine's second core can give at all. Every run has to decode its data.
It needs 5 GB of temporary space.
"""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from compare import against
from workload import POWER, build, check_delivery, record

ROUNDS, SLOT_BYTES = 9, 32
# The bytes to send, the link's flags, its FEC, and the receiver's flags.
MODES = {
    "plain": (10_000_000, POWER, "none", []),
    "feedback": (10_000_000, POWER, "none", ["--detector=feedback"]),
    "FEC 1/2": (5_000_000, POWER, "1/2", []),
    "FEC 3/4": (7_500_000, POWER, "3/4", []),
    "FEC 1/2 at 12 dB": (2_000_000, ["--power-dbm=-31"], "1/2", []),
    "FEC 3/4 at 14 dB": (3_000_000, ["--power-dbm=-29"], "3/4", []),
    "wideband": (4_000_000, [*POWER, "--wideband"], "none", []),
}


def rate(command: list[str], folder: Path, payload: bytes, processes: int = 1) -> float:
    """The slots per second that so many processes decode together."""
    outputs = [folder / f"out{index}" for index in range(processes)]
    began = time.perf_counter()
    for process in [
        subprocess.Popen([*command, "--output", out], stdout=subprocess.DEVNULL) for out in outputs
    ]:
        process.wait()
    seconds = time.perf_counter() - began
    for out in outputs:
        check_delivery(out.read_bytes(), payload)
        out.unlink()
    return processes * (folder / "heard.sigmf-data").stat().st_size / SLOT_BYTES / seconds


def main() -> None:
    padsm = sys.argv[1] if len(sys.argv) > 1 else build()
    with tempfile.TemporaryDirectory() as temporary:
        runs = {}
        for name, (size, link, fec, receiving) in MODES.items():
            folder = Path(tempfile.mkdtemp(dir=temporary))
            command = [padsm, "rx", "--replay", str(folder / "heard"), *receiving, "--threads"]
            runs[name] = command, folder, record(padsm, folder, size, link, fec)
        rates: dict[str, list[list[float]]] = {name: [[], [], []] for name in MODES}
        for _ in range(ROUNDS):
            for name, (command, folder, payload) in runs.items():
                for own, (threads, processes) in zip(
                    rates[name], [("1", 1), ("2", 1), ("1", 2)], strict=True
                ):
                    own.append(rate([*command, threads], folder, payload, processes))
    for name, (one, two, both) in rates.items():
        print(f"{name}: {statistics.median(one) / 1e6:.1f} Msym/s, {against(one, rates['plain'][0])} plain")
        print(f"  two threads  {against(two, one)} that\n  two processes{against(both, one)} that")


if __name__ == "__main__":
    main()
