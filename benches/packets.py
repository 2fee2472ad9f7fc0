#!/usr/bin/env python3
"""Runs ping, iperf3, curl and ffmpeg across the link, between two network namespaces.

    unshare --map-root-user benches/packets.py [CASE...] [--congestion cubic]

Each line says whether it meets its target, and the exit status whether all do. PADSM names a build to use.
The case `plutos` needs one that was built with `--features virtual-radio`.
"""

import argparse
import json
import os
import random
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import chdir
from pathlib import Path
from subprocess import DEVNULL
from typing import Any

from hosts import Host, Process, finish
from workload import build, output, run

# Whether a target is met, or None where there is none, and what was measured.
Results = Iterator[tuple[bool | None, str]]
SECONDS = 20
FFMPEG = "ffmpeg -nostdin -loglevel fatal"


class Bench:
    def __init__(self, padsm: str, congestion: str, bs: Host, ue: Host) -> None:
        self.padsm, self.congestion, self.bs, self.ue = padsm, congestion, bs, ue
        self.one_way: float = run(padsm, "link")["throughput_bps"]
        self.ends: list[Process] = []

    def start(self, host: Host, flags: str, *more: str) -> None:
        with open("log", "a") as log:
            self.ends.append(host.start("", self.padsm, *flags.split(), *more, "--json", stderr=log))

    def link(self, *flags: str) -> None:
        self.start(self.bs, "link --tun bs0,ue0", *flags)
        self.ue.bring_up("ue0", maker=self.bs.pid)
        self.bs.bring_up("bs0")

    def stop(self) -> Any:
        """Ends padsm, and gives the report of the end that was started last."""
        for end in self.ends:
            end.terminate()
        return [json.loads(finish(end)) for end in self.ends][-1]

    def iperf(self, flags: str) -> Process:
        self.bs.start("iperf3 --server --one-off")
        self.bs.await_port(5201)
        congestion = "" if "--udp" in flags else f"--congestion {self.congestion}"
        return self.ue.start(
            f"iperf3 --client {self.bs.address} --json --time {SECONDS} {congestion} {flags}"
        )

    def rate(self, iperf: Process) -> tuple[float, str]:
        """What the receiver got, as a share of the one-way link's payload rate and in words."""
        rate = json.loads(finish(iperf))["end"]["sum_received"]["bits_per_second"]
        return (
            rate / self.one_way,
            f"{rate / 1e6:.2f} Mbit/s, {rate / self.one_way:.1%} of the one-way link's",
        )

    def fetch(self, size: int) -> tuple[bool, str]:
        Path("served").write_bytes(random.Random(1).randbytes(size))
        self.bs.start("", sys.executable, "-m", "http.server", "-b", self.bs.address, "80", stderr=DEVNULL)
        self.bs.await_port(80)
        began = time.monotonic()
        self.ue.run(
            f"curl --silent --noproxy * --max-time 100 --output fetched http://{self.bs.address}/served"
        )
        whole = Path("fetched").read_bytes() == Path("served").read_bytes()
        return (
            whole,
            f"{size / 1e6:.0f} MB {'whole' if whole else 'DAMAGED'} in {time.monotonic() - began:.1f} s",
        )

    def stream(self, to: str, receiver: Host, at: str) -> tuple[bool, str]:
        """Sends 10 s of H.264 from the base station, and compares each decoded frame with the original's."""

        def frames(name: str) -> list[str]:
            lines = output(*FFMPEG.split(), "-i", name, "-f", "framemd5", "-").splitlines()
            return [line.split(",")[-1] for line in lines if not line.startswith("#")]

        player = receiver.start(f"{FFMPEG} -i udp://{at}?timeout=3000000 -c copy heard.ts")
        receiver.await_port(int(at.split(":")[1]))
        self.bs.run(f"{FFMPEG} -re -i video.ts -c copy -f mpegts udp://{to}?pkt_size=1316")
        player.communicate(timeout=30)
        dropped = self.stop()["downlink"]["packets_dropped"]
        sent, heard = frames("video.ts"), frames("heard.ts")
        same = sum(a == b for a, b in zip(sent, heard, strict=False))
        return same == len(
            sent
        ) > 0, f"{same} of {len(sent)} frames decode as sent, {dropped} packets dropped"


def idle(bench: Bench) -> Results:
    bench.link()
    for name, source, target in [("UE", bench.ue, bench.bs), ("base station", bench.bs, bench.ue)]:
        pings = source.ping(target, 1000, 0.011)
        times = pings.times()
        yield (
            len(times) == 1000 and statistics.median(times) < 10,
            f"from the {name}, {pings.describe(times)}",
        )


def download(bench: Bench) -> Results:
    bench.link()
    iperf, pings = bench.iperf("--reverse"), bench.ue.ping(bench.bs, 20 * SECONDS, 0.05)
    (share, rate), times = bench.rate(iperf), pings.times()
    yield share >= 0.8, rate
    yield max(times) < 100, pings.describe(times)


def upload(bench: Bench) -> Results:
    bench.link()
    iperf, pings = bench.iperf(""), bench.ue.ping(bench.bs, 20 * SECONDS, 0.05)
    yield None, f"{bench.rate(iperf)[1]}; {pings.describe(pings.times())}"


def flood(bench: Bench) -> Results:
    bench.link()
    iperf = bench.iperf("--reverse --udp --bitrate 15M")
    time.sleep(1)
    pings = bench.ue.ping(bench.bs, 10 * SECONDS, 0.05)
    (_, rate), times = bench.rate(iperf), pings.times()
    yield max(times) < 100, f"{rate}; {pings.describe(times)}"


def loss(bench: Bench) -> Results:
    bench.link("--set", "channel.frame_loss=0.1")
    share, rate = bench.rate(bench.iperf("--reverse"))
    yield share >= 0.6, rate


def outage(bench: Bench) -> Results:
    bench.link("--set", "channel.events=3 s to 5 s")
    yield bench.fetch(6_000_000)


def canyon(bench: Bench) -> Results:
    run(bench.padsm, "init", "crossing")
    bench.link("crossing.toml")
    whole, text = bench.fetch(8_000_000)
    yield whole, f"{text}, with {len(bench.stop()['tap_changes'])} changes of taps"


def encode() -> None:
    source = "-f lavfi -i testsrc2=size=1280x720:rate=25:duration=10"
    output(*f"{FFMPEG} {source} -c:v libx264 -preset veryfast -b:v 4M -g 50 video.ts".split())


def video(bench: Bench) -> Results:
    encode()
    bench.link()
    yield bench.stream(f"{bench.ue.address}:6001", bench.ue, f"{bench.ue.address}:6001")


def video_udp(bench: Bench) -> Results:
    encode()
    bench.start(bench.bs, "link --udp 5000,5001 --udp 6000,6001")
    bench.bs.await_port(6000)
    yield bench.stream("127.0.0.1:5000", bench.bs, "127.0.0.1:6001")


def plutos(bench: Bench) -> Results:
    run(bench.padsm, "init", "pluto-in-band")
    device = "driver=padsm,profile=pluto,air=air,time=wall"
    flags = f"pluto-in-band.toml --gain 45 --tun padsm0 --key key --device {device}"
    for host, command in [(bench.ue, f"ue {flags}"), (bench.bs, f"bs {flags},switch=in-band")]:
        bench.start(host, command)
        host.bring_up("padsm0")
    bench.ue.await_link(bench.bs)
    pings = bench.ue.ping(bench.bs, 200, 0.1)
    times = pings.times()
    yield len(times) == 200, pings.describe(times)
    yield None, "a download of " + bench.rate(bench.iperf("--reverse"))[1].split(",")[0]


CASES: dict[str, Callable[[Bench], Results]] = {
    case.__name__.replace("_", "-"): case
    for case in (idle, download, upload, flood, loss, outage, canyon, video, video_udp, plutos)
}


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}; all but the last by default")
    parser.add_argument("--congestion", default="cubic", help="TCP's congestion control")
    options, missed = parser.parse_args(), False
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"there is no case {unknown.pop()}; use {', '.join(CASES)}")
    if os.geteuid():
        parser.error("run this as root, or under unshare --map-root-user")
    padsm = os.path.abspath(os.environ.get("PADSM") or build())
    for name in options.cases or list(CASES)[:-1]:
        with (
            tempfile.TemporaryDirectory() as folder,
            chdir(folder),
            Host("10.0.0.1") as bs,
            Host("10.0.0.2") as ue,
        ):
            try:
                for met, text in CASES[name](Bench(padsm, options.congestion, bs, ue)):
                    print(f"{'' if met is None else 'met' if met else 'MISSED':8}{name}: {text}", flush=True)
                    missed |= met is False
            finally:
                log = Path("log").read_text().splitlines() if Path("log").exists() else []
                sys.stderr.writelines(f"{line}\n" for line in log if line.startswith(("warning", "error")))
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
