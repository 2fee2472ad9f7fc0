"""Two mock USRPs with a waveguide between them. Only tests/uhd/run starts this, inside its namespace."""

import selectors
import time

from fpga import Waveguide
from options import BS_IP, LEVELS, PARSER, RATE, UE_IP
from usrp import Usrp

# The seconds between two steps of the clock, and the most that a step counts for. The clock therefore stands
# still while this process is not scheduled.
STEP, LONGEST_STEP = 0.002, 0.01


def main() -> None:
    options, events, waveguide = PARSER.parse_args(), selectors.DefaultSelector(), Waveguide(LEVELS)
    bs = Usrp("bs", BS_IP, events, RATE, options.latency, options.switch == "in-band")
    ue = Usrp("ue", UE_IP, events, RATE, options.latency, False)
    bs.transmitter.fault, bs.transmitter.fault_after = options.fault, options.after
    print("ready")
    stepped_at = time.monotonic()
    while True:
        for key, _ in events.select(STEP):
            key.data()
        elapsed, start = time.monotonic() - stepped_at, bs.now
        count = round(min(elapsed, LONGEST_STEP) * RATE / options.slow) if elapsed >= STEP else 0
        for radio in (bs, ue):
            radio.run_commands(start + count)
        if count == 0:
            continue
        stepped_at += elapsed
        downlink, bits = bs.transmitter.run(start, start + count)
        uplink, _ = ue.transmitter.run(start, start + count)
        gains = 0.5 if options.switch == "none" else waveguide.gains[bs.panel.run(start, bits)]
        for radio, heard in ((bs, downlink if options.hear_self else uplink), (ue, downlink)):
            radio.receive(waveguide.digitise(gains * heard))
            radio.now += count


if __name__ == "__main__":
    main()
