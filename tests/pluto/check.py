"""Runs padsm's commands on the real Pluto driver against the mock, and checks each result."""

import argparse
import json
import math
import os
import random
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import iiod
from hosts import Host

BS, UE = (f"driver=plutosdr,uri=ip:127.0.0.{host}" for host in (1, 2))
SPS = 4
Process = subprocess.Popen[str]


class Bench:
    """The mock, and a folder with a flowgraph and a file to send."""

    def __init__(self, padsm: Path, driver: Path, folder: Path, mock_options: list[str]) -> None:
        self.folder, self.options = folder, iiod.PARSER.parse_args(mock_options)
        self.best = sorted(sorted(range(16), key=lambda tap: self.options.levels[tap])[-2:])
        self.taps = f"--taps {self.best[0]},{self.best[1]}"
        (folder / "in").write_bytes(random.Random(1).randbytes(300_000))
        # The driver needs the C library that it was built with, so padsm starts through that one's loader.
        libraries = next(driver.glob("usr/lib/*-linux-*"))
        self.command = [next(libraries.glob("ld-linux*")), "--library-path", libraries, padsm]
        self.environment = os.environ | {
            "SOAPY_SDR_ROOT": str(driver / "usr"),
            "SOAPY_SDR_PLUGIN_PATH": str(libraries / "SoapySDR/modules0.8"),
            "DBUS_SYSTEM_BUS_ADDRESS": f"unix:path={folder}/no-bus",  # Or libiio would ask Avahi to search.
            "OPENBLAS_NUM_THREADS": "1",
        }
        subprocess.run([padsm, "init", "pluto-in-band"], cwd=folder, check=True, capture_output=True)
        with open(folder / "mock.log", "w") as log:
            mock = [sys.executable, "-B", iiod.__file__, *mock_options]
            self.mock = subprocess.Popen(mock, stdout=log, stderr=log, env=self.environment, text=True)
        self.processes = [self.mock]
        self.wait_for("ready")

    def log(self) -> str:
        return (self.folder / "mock.log").read_text()

    def wait_for(self, text: str) -> None:
        while text not in self.log():
            assert all(process.poll() is None for process in self.processes), f"the mock never logged {text}"
            time.sleep(0.05)

    def start(self, command: str, device: str, flags: str = "") -> Process:
        words = [*self.command, command, "pluto-in-band.toml", "--json", "--device", device, *flags.split()]
        pipe = subprocess.PIPE
        process = Process(words, cwd=self.folder, env=self.environment, stdout=pipe, stderr=pipe, text=True)
        self.processes.append(process)
        return process

    def start_ue(self, command: str, flags: str) -> Process:
        process = self.start(command, UE, flags)
        self.wait_for("ue context")
        time.sleep(1)
        return process

    def advance(self) -> str:
        return f"--set switch.advance={-self.options.delay / SPS}"

    def assert_whole(self) -> None:
        assert (self.folder / "out").read_bytes() == (self.folder / "in").read_bytes(), "the copy differs"

    def close(self) -> None:
        for process in self.processes:
            process.kill()
            process.communicate()


def finish(process: Process, status: int = 0) -> tuple[str, str]:
    output, errors = process.communicate(timeout=120)
    assert process.returncode == status, f"exit status {process.returncode}: {errors}{output}"
    return output, errors


def report(process: Process) -> Any:
    return json.loads(finish(process)[0])


def probe(bench: Bench) -> str:
    assert "PLUTO" in finish(bench.start("probe", BS))[0].upper()
    return "found the radio"


def sweep(bench: Bench) -> str:
    bench.start_ue("beacon", "--gain 45")
    result, levels = report(bench.start("sweep", BS)), bench.options.levels
    errors = [heard - level for heard, level in zip(result["rssi_db"], levels, strict=True)]
    assert result["taps"] == bench.best and max(errors) - min(errors) < 1, result
    return f"taps {result['taps']}, levels within {max(errors) - min(errors):.2f} dB"


def calibrate(bench: Bench) -> str:
    skew = report(bench.start("calibrate", BS, f"--gain 45 {bench.taps}"))["skew_slots"]
    assert abs(skew + bench.options.delay / SPS) < 0.1, skew
    return f"skew {skew:.2f} slots"


def listen(bench: Bench) -> str:
    assert "uri=" in finish(bench.start("calibrate", BS, f"--gain 45 {bench.taps} --listen {UE}"), 2)[1]
    return "a second Pluto is refused"


def link(bench: Bench) -> str:
    result = report(bench.start("link", BS, f"--gain 45 --input in --output out {bench.advance()}"))
    assert result["taps"] == bench.best, result
    bench.assert_whole()
    return f"taps {result['taps']}, whole"


def sound(bench: Bench) -> str:
    result = report(bench.start("sound", BS, f"--gain 45 {bench.advance()}"))
    anchor, levels, gains = result["anchor"], bench.options.levels, result["gain_db"]
    decibels = max(abs(gains[tap] - gains[anchor] - levels[tap] + levels[anchor]) for tap in range(16))
    # The mock turns each tap by 2.4 radians more than the one before.
    turns = (phase - math.degrees(2.4 * (tap - anchor)) for tap, phase in enumerate(result["phase_deg"]))
    degrees = max(abs(math.remainder(turn, 360)) for turn in turns)
    assert decibels < 0.2 and degrees < 3, result
    return f"within {decibels:.2f} dB and {degrees:.1f} degrees"


def curve(bench: Bench) -> str:
    points = report(bench.start("curve", BS, f"--vary gain=30,45 --frames 50 {bench.advance()}"))["points"]
    assert points[0]["snr_db"] + 6 < points[1]["snr_db"] and points[1]["fer"] < 0.1, points
    return ", ".join(f"BER {point['ber']:.1e} at {point['snr_db']:.1f} dB" for point in points)


def one_way(bench: Bench) -> str:
    rx = bench.start_ue("rx", "--output out")
    finish(bench.start("tx", BS, f"--gain 45 --input in {bench.taps} {bench.advance()}"))
    finish(rx)
    bench.assert_whole()
    return "whole"


def two_way(bench: Bench) -> str:
    ue = bench.start_ue("ue", "--gain 45 --output out --timeout 20")
    result = report(bench.start("bs", BS, f"--gain 45 --input in --timeout 20 {bench.advance()}"))
    finish(ue)
    bench.assert_whole()
    repeats, sent = result["frames_repeated"], result["frames_sent"]
    # Only a steady clock tells padsm's gaps from the mock's own.
    assert result["taps"] == bench.best and (repeats < 0.05 * sent or not bench.options.steady), result
    return f"taps {result['taps']}, whole, {repeats} repeats in {sent} frames"


def ping(bench: Bench) -> str:
    with Host("10.0.0.1") as near, Host("10.0.0.2") as far:
        ue = bench.start_ue("ue", "--gain 45 --tun ue0")
        bs = bench.start("bs", BS, f"--gain 45 --tun bs0 {bench.advance()}")
        near.bring_up("bs0", maker=os.getpid())
        far.bring_up("ue0", maker=os.getpid())
        far.await_link(near)
        pings = far.ping(near, 100, 0.2)
        times = pings.times()
        for end in (bs, ue):
            end.terminate()
        result, _ = report(bs), finish(ue)
    assert len(times) == 100 and result["taps"] == bench.best, (pings.describe(times), result)
    return pings.describe(times)


def unplug(bench: Bench) -> str:
    tx = bench.start("tx", BS, f"--gain 45 {bench.taps} --frames 2000")
    bench.wait_for("bs context")
    time.sleep(1)
    bench.mock.kill()
    return finish(tx, 1)[1].strip().splitlines()[-1]


def hang(bench: Bench) -> str:
    tx = bench.start("tx", BS, f"--gain 45 {bench.taps} --frames 0")
    bench.wait_for("bs context")
    time.sleep(1)
    bench.mock.send_signal(signal.SIGSTOP)
    time.sleep(0.2)
    began = time.monotonic()
    tx.terminate()
    tx.communicate(timeout=2)
    return f"ended {time.monotonic() - began:.1f} s after SIGTERM"


CASES: dict[str, Callable[[Bench], str]] = {
    case.__name__.replace("_", "-"): case
    for case in (probe, sweep, calibrate, listen, link, sound, curve, one_way, two_way, ping, unplug, hang)
}


def main() -> int:
    parser = argparse.ArgumentParser(prog="tests/pluto/run", description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}; all by default")
    parser.add_argument("--mock", default="--steady --slow 2 --link 22e6", help="the options of iiod.py")
    parser.add_argument("--times", type=int, default=1, help="the runs of each case")
    parser.add_argument("--padsm", type=Path, required=True, help=argparse.SUPPRESS)
    parser.add_argument("--driver", type=Path, required=True, help=argparse.SUPPRESS)
    options, failures = parser.parse_args(), 0
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"there is no case {unknown.pop()}; use {', '.join(CASES)}")
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        parser.error("this network namespace has more than loopback")
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    for name in (options.cases or list(CASES)) * options.times:
        hears_itself = name in ("calibrate", "link", "sound", "curve")
        mock_options = shlex.split(options.mock) + ["--hear-self"] * hears_itself
        with tempfile.TemporaryDirectory() as folder:
            bench = Bench(options.padsm.resolve(), options.driver, Path(folder), mock_options)
            try:
                print(f"ok      {name}: {CASES[name](bench)}", flush=True)
            except (AssertionError, TimeoutError, subprocess.TimeoutExpired) as error:
                print(f"FAILED  {name}: {error}\n{bench.log()}", flush=True)
                failures += 1
            finally:
                bench.close()
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
