"""Pinching-antenna differential spatial modulation (PA-DSM): the transceiver and its model, in numpy.

>>> import padsm
>>> link = padsm.Flowgraph("office", {"radio.power": "5 dBm"})
>>> taps = link.choose_taps(link.sweep())
>>> [frame.payload for frame in link.receive(link.emulate(link.transmit(b"payload", taps)))]
[b'payload']

Bad input raises ValueError, and a failing disk or radio OSError. Warnings have the category PadsmWarning.
"""

from . import _native
from ._commands import Result, ber, curve, merge, run, theory
from ._native import (
    Channel,
    Code,
    Emulator,
    Feed,
    Flowgraph,
    Frame,
    Modulation,
    RadioSink,
    RadioSource,
    Receiver,
    Recording,
    Sweep,
    Transmitter,
)
from ._warnings import PadsmWarning

__version__ = _native.VERSION
__all__ = [
    "Channel",
    "Code",
    "Emulator",
    "Feed",
    "Flowgraph",
    "Frame",
    "Modulation",
    "PadsmWarning",
    "RadioSink",
    "RadioSource",
    "Receiver",
    "Recording",
    "Result",
    "Sweep",
    "Transmitter",
    "ber",
    "curve",
    "merge",
    "run",
    "theory",
]
