"""Estimates a walking user's position along the waveguide from a sweep log, and prints the error."""

import csv
from itertools import groupby

import numpy as np

import padsm

# The canyon's waveguide has 100 taps, evenly spaced over 200 m.
TAP_POSITIONS = np.linspace(0.0, 200.0, 100)
walk = padsm.Flowgraph("canyon", {"channel.moving": True, "channel.speed": 30, "selection.period": "0.1 s"})
padsm.run("link", walk, duration=1, sweep_log="sweeps.csv")

errors = []
with open("sweeps.csv", newline="") as file:
    for _, sweep in groupby(csv.DictReader(file), key=lambda row: row["sweep"]):
        rows = list(sweep)
        if "no_beacon" in rows[0]["flags"]:
            continue
        taps = [int(row["tap"]) for row in rows]
        powers = 10 ** (np.array([float(row["rssi_db"]) for row in rows]) / 10)
        # A tap's weight is its received power, so the nearest taps decide.
        estimate = np.average(TAP_POSITIONS[taps], weights=powers)
        errors.append(estimate - float(rows[0]["x_m"]))

print(f"{len(errors)} sweeps, RMS error {np.sqrt(np.mean(np.square(errors))):.1f} m")
