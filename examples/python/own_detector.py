"""Tutorial 2: your own detector, against LC-ML on one recording.

    python own_detector.py [RECORDING]

The recording should hold test frames, as from `padsm tx --frames N`. Without one, it makes heard.sigmf-meta.
"""

# %% A recording at an SNR so low that LC-ML loses most frames.
import sys
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

import padsm

link = padsm.Flowgraph("office", {"radio.power": "-29 dBm", "modem.frame_bytes": 500})
if len(sys.argv) > 1:
    recording = padsm.Recording(sys.argv[1])
else:
    feed = link.transmit_test_pattern(100, link.choose_taps(link.sweep()))
    recording = padsm.Recording(link.record("heard", link.emulate(feed)))
frames = link.receive(recording)
print(recording)


# %% LC-ML's reference is the previous block, which is noisy. This detector's reference is a running average.
def averaging(frame: padsm.Frame, memory: float = 0.8) -> NDArray[np.uint8]:
    modem, reference, bits = frame.modulation, frame.blocks[0], []
    for count, block in enumerate(frame.blocks[1:], start=1):
        bits.append(modem.detect([reference, block]))
        step = modem.encode(bits[-1])[1]  # From S_0 = I, the first block is the paper's X_k itself.
        weight = min(memory, count / (count + 1))
        reference = weight * reference @ step + (1 - weight) * block
    return np.concatenate(bits)


# %% A detector turns a frame's blocks into bits. The CRC checks them, and the test pattern gives the BER.
detectors: dict[str, Callable[[padsm.Frame], NDArray[np.uint8]]] = {
    "LC-ML": lambda frame: frame.modulation.detect(frame.blocks),
    "averaging": averaging,
    "padsm's feedback": lambda frame: frame.modulation.detect(frame.blocks, "feedback"),
}
whole = [frame for frame in frames if frame.bit_errors is not None]
print(f"{'':18}{'good frames':>12}{'bit errors':>12}")
for name, detector in detectors.items():
    decided = [(frame, detector(frame)) for frame in whole]
    good = sum(frame.decode(bits) is not None for frame, bits in decided)
    errors = sum(np.count_nonzero(bits != frame.sent_bits) for frame, bits in decided)
    print(f"{name:18}{f'{good} of {len(whole)}':>12}{errors:>12}")
