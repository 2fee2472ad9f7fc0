"""Starts padsm on an unpacked SoapySDR driver beside a mock radio, and runs a list of cases."""

import argparse
import json
import math
import os
import random
import shlex
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

Process = subprocess.Popen[str]


class Bench:
    """A folder with a flowgraph and a file to send, and the processes that a case starts."""

    def __init__(self, padsm: Path, driver: Path, folder: Path, mock_options: list[str]) -> None:
        self.padsm, self.driver, self.folder, self.mock_options = padsm, driver, folder, mock_options
        self.processes: list[Process] = []
        # The driver needs the C library that it was built with, so programs start through that one's loader.
        libraries = next(driver.glob("usr/lib/*-linux-*"))
        folders = [*driver.glob("lib/*-linux-*"), libraries, libraries / "blas", libraries / "lapack"]
        loader = next(path for folder in folders for path in folder.glob("ld-linux*"))
        self.loader = [loader, "--library-path", ":".join(map(str, folders))]
        self.environment = os.environ | {
            "XDG_CONFIG_HOME": str(folder),  # The key of bs and ue goes here.
            "SOAPY_SDR_ROOT": str(driver / "usr"),
            "SOAPY_SDR_PLUGIN_PATH": str(libraries / "SoapySDR/modules0.8"),
            "DBUS_SYSTEM_BUS_ADDRESS": f"unix:path={folder}/no-bus",  # Or libiio would ask Avahi to search.
            "HOME": str(folder),
            "OPENBLAS_NUM_THREADS": "1",
            "UHD_LOG_CONSOLE_LEVEL": "error",
        }

    def set_up(self, mock: Sequence[str | Path], flowgraph: str, input_bytes: int) -> None:
        """Writes the shipped flowgraph and the file `in`, and starts the mock with this command."""
        self.flowgraph = f"{flowgraph}.toml"
        (self.folder / "in").write_bytes(random.Random(1).randbytes(input_bytes))
        subprocess.run([self.padsm, "init", flowgraph], cwd=self.folder, check=True, capture_output=True)
        with open(self.folder / "mock.log", "w") as log:
            self.mock = Process(mock, stdout=log, stderr=log, env=self.environment, text=True)
        self.processes.append(self.mock)
        self.wait_for("ready")

    def log(self) -> str:
        return (self.folder / "mock.log").read_text()

    def wait_for(self, text: str) -> None:
        while text not in self.log():
            for process in self.processes:
                assert process.poll() is None, f"the mock never logged {text}: {process.communicate()}"
            time.sleep(0.05)

    def start(self, command: str, device: str, flags: str = "") -> Process:
        words = [
            *self.loader,
            self.padsm,
            command,
            self.flowgraph,
            "--json",
            "--device",
            device,
            *flags.split(),
        ]
        pipe = subprocess.PIPE
        process = Process(words, cwd=self.folder, env=self.environment, stdout=pipe, stderr=pipe, text=True)
        self.processes.append(process)
        return process

    def assert_whole(self) -> None:
        assert (self.folder / "out").read_bytes() == (self.folder / "in").read_bytes(), "the copy differs"

    def close(self) -> None:
        for process in self.processes:
            process.kill()
            process.communicate()


def finish(process: Process, status: int = 0) -> tuple[str, str]:
    output, errors = process.communicate(timeout=120)
    assert process.returncode == status, f"exit status {process.returncode}: {errors[-2000:]}{output}"
    return output, errors


def report(process: Process, status: int = 0) -> Any:
    return json.loads(finish(process, status)[0])


def strongest(levels: Sequence[float]) -> list[int]:
    """The two strongest taps, in ascending order."""
    return sorted(sorted(range(len(levels)), key=lambda tap: levels[tap])[-2:])


def check_sweep(result: Any, levels: Sequence[float]) -> str:
    errors = [heard - level for heard, level in zip(result["rssi_db"], levels, strict=True)]
    assert result["taps"] == strongest(levels) and max(errors) - min(errors) < 1, result
    return f"taps {result['taps']}, levels within {max(errors) - min(errors):.2f} dB"


def check_sounding(result: Any, levels: Sequence[float]) -> str:
    anchor, gains = result["anchor"], result["gain_db"]
    decibels = max(
        abs(gains[tap] - gains[anchor] - level + levels[anchor]) for tap, level in enumerate(levels)
    )
    # In both mocks, each tap's phase is 2.4 radians ahead of the previous tap's.
    turns = (phase - math.degrees(2.4 * (tap - anchor)) for tap, phase in enumerate(result["phase_deg"]))
    degrees = max(abs(math.remainder(turn, 360)) for turn in turns)
    assert decibels < 0.2 and degrees < 3, result
    return f"within {decibels:.2f} dB and {degrees:.1f} degrees"


def run_cases(radio: str, kind: type[Bench], cases: Sequence[Callable[[Any], str]], mock_options: str) -> int:
    """Runs the cases. Each sets up its own bench, and returns a line about what it found."""
    named = {case.__name__.replace("_", "-"): case for case in cases}
    parser = argparse.ArgumentParser(prog=f"tests/{radio}/run")
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(named)}; all by default")
    parser.add_argument("--mock", default=mock_options, help="the options of the mock radios")
    parser.add_argument("--times", type=int, default=1, help="the runs of each case")
    parser.add_argument("--padsm", type=Path, required=True, help=argparse.SUPPRESS)
    parser.add_argument("--driver", type=Path, required=True, help=argparse.SUPPRESS)
    options, failures = parser.parse_args(), 0
    if unknown := set(options.cases) - set(named):
        parser.error(f"there is no case {unknown.pop()}; use {', '.join(named)}")
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        parser.error("this network namespace has more than loopback")
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    # UHD's resolver wants the host to have an address besides 127.0.0.1. This one is reserved for documentation.
    subprocess.run(["ip", "address", "add", "192.0.2.1/32", "dev", "lo"], check=True)
    for name in (options.cases or list(named)) * options.times:
        with tempfile.TemporaryDirectory() as folder:
            bench = kind(options.padsm.resolve(), options.driver, Path(folder), shlex.split(options.mock))
            try:
                print(f"ok      {name}: {named[name](bench)}", flush=True)
            except (AssertionError, TimeoutError, subprocess.TimeoutExpired) as error:
                print(f"FAILED  {name}: {error}\n{bench.log()}", flush=True)
                failures += 1
            finally:
                bench.close()
    return 1 if failures else 0
