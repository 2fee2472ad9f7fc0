"""The options of the mock radios, which the checks need to know too."""

import argparse

BS_IP, UE_IP = "127.0.0.2", "127.0.0.3"
RATE = 256_000
LEVELS = [-19.0, -12.0, -16.0, -4.0, -22.0, -14.0, -10.0, -24.0]

PARSER = argparse.ArgumentParser(prog="tests/uhd/run --mock", description=__doc__)
PARSER.add_argument("--switch", choices=("none", "gpio", "in-band"), default="gpio", help="none is a cable")
PARSER.add_argument("--hear-self", action="store_true", help="the base station hears itself, and not the UE")
PARSER.add_argument("--latency", type=int, default=13, help="the samples that the interpolator holds")
PARSER.add_argument("--slow", type=float, default=1, help="how many times slower than the wall clock to run")
PARSER.add_argument("--fault", choices=("late-burst", "underflow"), help="keeps packets from the transmitter")
PARSER.add_argument("--after", type=int, default=0, help="the samples sent before that fault")
