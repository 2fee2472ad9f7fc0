"""Runs padsm's commands on the real UHD against the mock, and checks each result."""

import sys
from pathlib import Path

import harness
from harness import Process, finish, report
from options import BS_IP, LEVELS, PARSER, RATE, UE_IP

BS, UE = (f"driver=uhd,addr={ip}" for ip in (BS_IP, UE_IP))
BEST = harness.strongest(LEVELS)
TAPS = f"--taps {BEST[0]},{BEST[1]}"
# For each switch: the samples in a slot, the bytes in a frame, and those of the file to send.
SIZES = {"none": (4, 500, 5000), "gpio": (256, 32, 100), "in-band": (4, 500, 10_000)}


class Bench(harness.Bench):
    def wire(self, switch: str, options: str = "") -> None:
        """Starts the mock with this switch, and sets up a link that fits its one sample rate."""
        words = ["--switch", switch, *options.split(), *self.mock_options]
        self.sps, frame_bytes, size = SIZES[switch]
        # The RF is late by the interpolator's latency, so the switch has to be late too.
        self.skew = -PARSER.parse_args(words).latency / self.sps
        self.flags = (
            f"--switch {switch} --symbol-rate {RATE // self.sps} --sps {self.sps} --frame-bytes {frame_bytes} "
            f"--set geometry.taps={len(LEVELS)} --set device.lead=200ms"
        )
        python = [*self.loader, self.driver / "usr/bin/python3", "-BEsu"]
        self.set_up([*python, Path(__file__).resolve().with_name("mock.py"), *words], "b210-to-pluto", size)

    def start_bs(self, command: str, flags: str = "") -> Process:
        return self.start(command, BS, f"{self.flags} {flags}")

    def send(self, command: str, flags: str) -> Process:
        return self.start_bs(command, f"--gain 40 --set switch.advance={self.skew} {flags}")

    def start_ue(self, command: str, flags: str) -> Process:
        # A UE has no switch, and no flag for one.
        process = self.start(command, UE, f"{self.flags.split(maxsplit=2)[2]} {flags}")
        self.wait_for("ue sending" if command == "beacon" else "ue receiving")
        return process

    def assert_clean_bursts(self) -> None:
        assert "cut tail" not in self.log(), "a burst ended before its signal had left the interpolator"
        assert "untimed start" not in self.log(), "a part of a burst went out at the wrong time"


def probe(bench: Bench) -> str:
    bench.wire("gpio")
    result = report(bench.start_bs("probe"))
    assert result["name"] == "e320" and result["timed"] and result["fits"] and result["keeps_up"], result
    problem = report(bench.start_bs("probe", "--set switch.pins=5,6,7,8"))["problem"]
    assert "this header has 8" in problem, problem
    return f"GPIO up to {result['switches']['gpio']['highest_symbol_rate']:.0f} sym/s; pin 8 is refused"


def cable(bench: Bench) -> str:
    """The first step of the bring-up guide."""
    bench.wire("none", "--hear-self")
    result = report(bench.start_bs("link", "--gain 40 --nt 1 --frames 5"))
    assert result["frames_ok"] == 5, result
    bench.assert_clean_bursts()
    return "5 of 5 frames"


def link(bench: Bench) -> str:
    bench.wire("gpio")
    result = report(bench.start_bs("link", f"--gain 40 --listen {UE} --input in --output out"))
    assert result["taps"] == BEST, result
    bench.assert_whole()
    bench.assert_clean_bursts()
    return f"taps {result['taps']} by timed GPIO, whole"


def calibrate(bench: Bench) -> str:
    bench.wire("in-band", "--hear-self")
    skew = report(bench.start_bs("calibrate", f"--gain 40 {TAPS} --bursts 6"))["skew_slots"]
    assert abs(skew - bench.skew) < 0.1, skew
    return f"skew {skew:.2f} slots"


def sweep(bench: Bench) -> str:
    bench.wire("gpio")
    bench.start_ue("beacon", "--gain 40")
    return harness.check_sweep(report(bench.start_bs("sweep")), LEVELS)


def sound(bench: Bench) -> str:
    bench.wire("in-band", "--hear-self")
    return harness.check_sounding(report(bench.send("sound", "")), LEVELS)


def two_way(bench: Bench, switch: str = "in-band") -> str:
    bench.wire(switch)
    ue = bench.start_ue("ue", "--gain 40 --output out --timeout 30")
    result = report(bench.start_bs("bs", "--gain 40 --input in --timeout 30"))
    finish(ue)
    assert result["taps"] == BEST and abs(result["calibrated_advance_slots"] - bench.skew) < 0.1, result
    bench.assert_whole()
    bench.assert_clean_bursts()
    return (
        f"taps {result['taps']}, whole, {result['frames_repeated']} repeats in {result['frames_sent']} frames"
    )


def two_way_gpio(bench: Bench) -> str:
    return two_way(bench, "gpio")


def recover(bench: Bench, switch: str, fault: str, after: int, key: str) -> str:
    """Checks that the fault is counted once, under `key`, and that it loses only a frame or two."""
    bench.wire(switch, f"--fault {fault} --after {after}")
    rx = bench.start_ue("rx", "")
    sent, heard = report(bench.send("tx", f"{TAPS} --frames 8")), report(rx, 1)
    assert sent[key] == 1 and sent["underflows"] + sent["late_bursts"] == 1, sent
    assert 6 <= heard["frames_ok"] < 8 and heard["last_frame_seen"], heard
    assert "untimed start" not in bench.log(), "a part of a burst went out at the wrong time"
    return f"reported once, {heard['frames_ok']} of 8 frames"


def late_burst(bench: Bench) -> str:
    return recover(bench, "gpio", "late-burst", 150_000, "late_bursts")


def underflow(bench: Bench) -> str:
    return recover(bench, "in-band", "underflow", 20_000, "underflows")


CASES = (probe, cable, link, calibrate, sweep, sound, two_way, two_way_gpio, late_burst, underflow)

if __name__ == "__main__":
    sys.exit(harness.run_cases("uhd", Bench, CASES, ""))
