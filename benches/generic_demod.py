#!/usr/bin/python3
"""Prints the bits per CPU second of GNU Radio's generic_demod, with the system's Python.

It is differential 8-PSK at 4 samples per symbol, with a carrier offset and noise, and no framing.
It fails unless the bits come out right once the loops have settled.
"""

import random
import sys
import time

from gnuradio import blocks, channels, digital, gr

BYTES, SETTLING, MARK = 300_000, 30_000, 200


def main() -> None:
    payload = random.Random(1).randbytes(BYTES)
    points = digital.psk.psk_constellation(8)
    sending, samples = gr.top_block(), blocks.vector_sink_c()
    sending.connect(
        blocks.vector_source_b(list(payload)),
        digital.generic_mod(points, differential=True, samples_per_symbol=4),
        channels.channel_model(noise_voltage=0.03, frequency_offset=4e-4),
        samples,
    )
    sending.run()

    receiving, bits = gr.top_block(), blocks.vector_sink_b()
    receiving.connect(
        blocks.vector_source_c(samples.data()),
        digital.generic_demod(points, differential=True, samples_per_symbol=4),
        bits,
    )
    start = time.process_time()
    receiving.run()
    seconds = time.process_time() - start

    sent = "".join(f"{byte:08b}" for byte in payload)[SETTLING:-SETTLING]
    heard = "".join(map(str, bits.data()))
    first = heard.find(sent[:MARK])
    errors = sum(a != b for a, b in zip(sent, heard[first:], strict=False))
    if first < 0 or errors > 1e-4 * len(sent):
        sys.exit(f"error: generic_demod got {errors} of {len(sent)} bits wrong")
    print(round(len(heard) / seconds))


if __name__ == "__main__":
    main()
