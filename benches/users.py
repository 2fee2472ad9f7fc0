#!/usr/bin/env python3
"""Measures the sum goodput and the fairness of several users in the emulated canyon, and draws them.

    benches/users.py [--seeds 3] [--duration 3] [--plot users.svg]

The users stand evenly along the street. PADSM names a build to use, and --plot needs matplotlib.
"""

import argparse
import json
import os
import statistics
import subprocess
from typing import Any

from workload import build

COUNTS = (1, 2, 4, 8, 16)
MODE = "--env canyon --nt 4 --psk 8 --fec none --set modem.wideband=false"
# The flags that choose the taps.
CHOICES = {
    "each user's own taps": "",
    "one set for all: the middle four": "--taps 48,49,50,51",
}


def measure(padsm: str, places: list[float], flags: str, options: argparse.Namespace) -> list[Any]:
    """The report of each seed."""
    users = ",".join(f"[{x},18,1.5]" for x in places)
    words = f"link {MODE} {flags} --duration {options.duration} --set geometry.users={users}".split()
    reports = []
    for seed in range(1, options.seeds + 1):
        # A run in which nothing gets through exits with 1, and still has a report.
        done = subprocess.run([padsm, *words, f"--seed={seed}", "--json"], capture_output=True, check=False)
        if not done.stdout:
            raise SystemExit(done.stderr.decode())
        reports.append(json.loads(done.stdout))
    return reports


def show(title: str, reports: list[Any]) -> tuple[float, float]:
    """Prints a line, and returns the means of the sum goodput in Mbit/s and of the fairness."""
    rates = [report["goodput_bps"] / 1e6 for report in reports]
    fairness = [report["fairness"] or 0 for report in reports]
    print(
        f"{title:48}{statistics.mean(rates):.3f} Mbit/s ({min(rates):.3f} to {max(rates):.3f}), "
        f"fairness {statistics.mean(fairness):.3f} (from {min(fairness):.3f})",
        flush=True,
    )
    return statistics.mean(rates), statistics.mean(fairness)


def draw(curves: dict[str, list[tuple[float, float]]], path: str) -> None:
    from matplotlib import rcParams
    from matplotlib.figure import Figure

    rcParams["svg.fonttype"] = "none"
    figure = Figure(figsize=(7.2, 3.2), layout="constrained")
    for panel, (name, top) in enumerate([("Sum goodput (Mbit/s)", 4), ("Fairness", 1.05)]):
        axes = figure.add_subplot(1, 2, panel + 1, xlabel="Users", ylabel=name, xticks=COUNTS, ylim=(0, top))
        for (label, points), marker in zip(curves.items(), "os", strict=True):
            values = [point[panel] for point in points]
            axes.plot(COUNTS, values, marker=marker, label=None if panel else label, clip_on=False)
        axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(path, metadata={"Date": None})


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seeds", type=int, default=3, help="the channels that each point is a mean over")
    parser.add_argument("--duration", type=float, default=3, help="the seconds of air time in each run")
    parser.add_argument("--plot", help="the file for the figure")
    options = parser.parse_args()
    padsm = os.environ.get("PADSM") or build()
    places = [30.0, 95.0, 170.0]
    for x in places:
        show(f"one user at {x:.0f} m", measure(padsm, [x], "", options))
    show("those three together", measure(padsm, places, "", options))
    curves: dict[str, list[tuple[float, float]]] = {label: [] for label in CHOICES}
    for label, flags in CHOICES.items():
        for count in COUNTS:
            places = [200 * (user + 0.5) / count for user in range(count)]
            curves[label].append(show(f"{count:2}, {label}", measure(padsm, places, flags, options)))
    if options.plot:
        draw(curves, options.plot)


if __name__ == "__main__":
    main()
