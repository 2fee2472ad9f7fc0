"""Hosts for traffic over a TUN link: each is a network namespace that nothing else reaches."""

import os
import re
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

Process = subprocess.Popen[str]


def wait_until(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + 30
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited in vain for {what}")
        time.sleep(0.02)


class Host:
    """The namespace ends with the `with` block, and so does every process that was started in it."""

    def __init__(self, address: str) -> None:
        self.address = address
        self.processes = [Process(["unshare", "--net", "sleep", "1000"], text=True)]
        self.pid = self.processes[0].pid
        wait_until(
            lambda: not os.path.samefile(f"/proc/{self.pid}/ns/net", "/proc/self/ns/net"), "a namespace"
        )
        self.run("ip link set lo up")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for process in self.processes:
            process.kill()
            process.communicate()

    def start(self, words: str, *more: str | Path, **options: Any) -> Process:
        """`words` are split at their spaces, and each of `more` is one argument."""
        command = ["nsenter", f"--target={self.pid}", "--net", *words.split(), *more]
        self.processes.append(Process(command, stdout=subprocess.PIPE, text=True, **options))
        return self.processes[-1]

    def run(self, words: str, *more: str | Path) -> str:
        return finish(self.start(words, *more))

    def bring_up(self, interface: str, maker: int | None = None) -> None:
        """Gives an interface this host's address, once it has come into the namespace of the process `maker`."""
        listing = Path(f"/proc/{maker or self.pid}/net/dev")
        wait_until(lambda: f"{interface}:" in listing.read_text().split(), interface)
        if maker:
            move = [
                "nsenter",
                f"--target={maker}",
                "--net",
                "ip",
                "link",
                "set",
                interface,
                "netns",
                str(self.pid),
            ]
            subprocess.run(move, check=True)
        self.run(f"ip address add {self.address}/24 dev {interface}")
        self.run(f"ip link set {interface} up")

    def await_port(self, port: int) -> None:
        wait_until(lambda: self.run(f"ss --no-header --listening --tcp --udp sport = {port}"), f"port {port}")

    def ping(self, other: "Host", count: int, interval: float) -> "Pings":
        return Pings(self.start(f"ping -n -c {count} -i {interval} -W 2 {other.address}"), count)

    def await_link(self, other: "Host") -> None:
        wait_until(lambda: self.ping(other, 1, 1).times(), "the link")


class Pings:
    def __init__(self, process: Process, count: int) -> None:
        self.process, self.count = process, count

    def times(self) -> list[float]:
        """Waits for the end, and gives the round trips in milliseconds, the shortest first."""
        return sorted(map(float, re.findall(r"time=([\d.]+)", self.process.communicate(timeout=120)[0])))

    def describe(self, times: list[float]) -> str:
        if not times:
            return f"all {self.count} pings lost"
        spread = f"median {times[len(times) // 2]:.1f} ms, longest {times[-1]:.1f} ms"
        return f"{self.count - len(times)} of {self.count} pings lost, {spread}"


def finish(process: Process) -> str:
    output = process.communicate(timeout=120)[0]
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args, output)
    return output
