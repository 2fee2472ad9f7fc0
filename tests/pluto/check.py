"""Runs padsm's commands on the real Pluto driver against the mock, and checks each result."""

import os
import signal
import sys
import time
from typing import Any

import harness
import iiod
from harness import Process, finish, report
from hosts import Host

BS, UE = (f"driver=plutosdr,uri=ip:127.0.0.{host}" for host in (1, 2))
SPS = 4
# A switch that is half a slot off, which the link has to calibrate by itself.
SKEWED = ("--delay", "2")


class Bench(harness.Bench):
    def wire(self, *options: str) -> None:
        words = [*self.mock_options, *options]
        self.options = iiod.PARSER.parse_args(words)
        self.best = harness.strongest(self.options.levels)
        self.taps = f"--taps {self.best[0]},{self.best[1]}"
        self.set_up([sys.executable, "-B", iiod.__file__, *words], "pluto-in-band", 300_000)

    def start_ue(self, command: str, flags: str) -> Process:
        process = self.start(command, UE, flags)
        self.wait_for("ue context")
        time.sleep(1)
        return process

    def advance(self) -> str:
        return f"--set switch.advance={-self.options.delay / SPS}"

    def check_auto(self, result: Any) -> str:
        """Checks the advance that a run measured for itself, and describes the mode that it chose."""
        advance, mode = result["calibrated_advance_slots"], result["users"][0]["mode"]
        assert abs(advance + self.options.delay / SPS) < 0.15, result
        return f"taps {result['taps']}, advance {advance:.2f}, {mode['psk']}-PSK with code {mode['fec']}"


def probe(bench: Bench) -> str:
    bench.wire()
    assert "PLUTO" in finish(bench.start("probe", BS))[0].upper()
    return "found the radio"


def sweep(bench: Bench) -> str:
    bench.wire()
    bench.start_ue("beacon", "--gain 45")
    return harness.check_sweep(report(bench.start("sweep", BS)), bench.options.levels)


def calibrate(bench: Bench) -> str:
    bench.wire("--hear-self")
    skew = report(bench.start("calibrate", BS, f"--gain 45 {bench.taps}"))["skew_slots"]
    assert abs(skew + bench.options.delay / SPS) < 0.1, skew
    return f"skew {skew:.2f} slots"


def listen(bench: Bench) -> str:
    bench.wire()
    assert "uri=" in finish(bench.start("calibrate", BS, f"--gain 45 {bench.taps} --listen {UE}"), 2)[1]
    return "a second Pluto is refused"


def link(bench: Bench) -> str:
    bench.wire("--hear-self", *SKEWED)
    result = report(bench.start("link", BS, "--gain 45 --input in --output out"))
    assert result["taps"] == bench.best, result
    bench.assert_whole()
    return f"{bench.check_auto(result)}, whole"


def sound(bench: Bench) -> str:
    bench.wire("--hear-self")
    result = report(bench.start("sound", BS, f"--gain 45 {bench.advance()}"))
    return harness.check_sounding(result, bench.options.levels)


def curve(bench: Bench) -> str:
    bench.wire("--hear-self")
    points = report(bench.start("curve", BS, "--vary gain=30,45 --frames 50"))["points"]
    assert points[0]["snr_db"] + 6 < points[1]["snr_db"] and points[1]["fer"] < 0.1, points
    return ", ".join(f"BER {point['ber']:.1e} at {point['snr_db']:.1f} dB" for point in points)


def one_way(bench: Bench) -> str:
    bench.wire()
    rx = bench.start_ue("rx", "--output out")
    finish(bench.start("tx", BS, f"--gain 45 --input in {bench.taps} {bench.advance()}"))
    finish(rx)
    bench.assert_whole()
    return "whole"


def two_way(bench: Bench) -> str:
    bench.wire(*SKEWED)
    ue = bench.start_ue("ue", "--gain 45 --output out --timeout 20")
    result = report(bench.start("bs", BS, "--gain 45 --input in --timeout 20"))
    finish(ue)
    bench.assert_whole()
    repeats, sent = result["frames_repeated"], result["frames_sent"]
    # Only with the steady clock can a gap be blamed on padsm rather than on the mock.
    assert result["taps"] == bench.best and (repeats < 0.05 * sent or not bench.options.steady), result
    return f"{bench.check_auto(result)}, whole, {repeats} repeats in {sent} frames"


def ping(bench: Bench) -> str:
    bench.wire()
    with Host("10.0.0.1") as near, Host("10.0.0.2") as far:
        ue = bench.start_ue("ue", "--gain 45 --tun ue0")
        bs = bench.start("bs", BS, "--gain 45 --tun bs0")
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
    bench.wire()
    tx = bench.start("tx", BS, f"--gain 45 {bench.taps} --frames 2000")
    bench.wait_for("bs context")
    time.sleep(1)
    bench.mock.kill()
    return finish(tx, 1)[1].strip().splitlines()[-1]


def hang(bench: Bench) -> str:
    bench.wire()
    tx = bench.start("tx", BS, f"--gain 45 {bench.taps} --frames 0")
    bench.wait_for("bs context")
    time.sleep(1)
    bench.mock.send_signal(signal.SIGSTOP)
    time.sleep(0.2)
    began = time.monotonic()
    tx.terminate()
    tx.communicate(timeout=2)
    return f"ended {time.monotonic() - began:.1f} s after SIGTERM"


CASES = (probe, sweep, calibrate, listen, link, sound, curve, one_way, two_way, ping, unplug, hang)

if __name__ == "__main__":
    sys.exit(harness.run_cases("pluto", Bench, CASES, "--steady --slow 2 --link 22e6"))
