"""A model of a USRP's radio block, and of the waveguide between two radios. Times are in samples.

The transmitter follows the state machine of UHD's radio_tx_core.v, under its default error policy.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

# The codes of the radio block's messages to the host.
UNDERRUN, LATE_DATA, BURST_ACK = 1, 2, 3
# The bits of the GPIO registers that hw/x310/x310_inband.v uses.
SIGNATURE, DELAY_SHIFT, ENABLE = 0xD5 << 24, 12, 1 << 22
LONGEST_DELAY = 1023
# The samples for which each fault keeps packets from the transmitter. A frame survives the loss of its
# opening, so the late burst misses about half of its frame.
OUTAGES = {"late-burst": 40_000, "underflow": 700}


@dataclass
class Packet:
    time: int | None
    words: np.ndarray  # One row of I and Q for each sample.
    ends_burst: bool
    size: int  # In bytes, for flow control.


class Transmitter:
    """`report` gets each message's code and time, and `release` the bytes that leave the buffer."""

    def __init__(
        self, name: str, latency: int, report: Callable[[int, int], None], release: Callable[[int], None]
    ) -> None:
        self.name, self.report, self.release = name, report, release
        self.packets: deque[Packet] = deque()
        self.running = False
        self.interpolator = np.zeros(latency, np.complex64)
        self.sent = 0
        self.fault, self.fault_after, self.outage_end = "", 0, 0

    def run(self, start: int, end: int) -> tuple[np.ndarray, np.ndarray]:
        """Returns the RF, and the in-band bits ahead of the interpolator, for each sample of this span."""
        rf, bits, now = np.zeros(end - start, np.complex64), np.zeros(end - start, np.uint8), start
        while now < end:
            if not self.packets or now < self.outage_end:
                if self.running:
                    self.running = False
                    self.report(UNDERRUN, now)
                now = self.outage_end if self.packets else end
            elif self.running:
                words = self.packets[0].words[: end - now]
                span = slice(now - start, now - start + len(words))
                bits[span] = words[:, 0] & 15 | (words[:, 1] & 15) << 4
                rf[span] = self.interpolate(words[:, 0] + 1j * words[:, 1])
                now += len(words)
                self.advance(len(words), now)
            else:
                now = self.check_time(now, end)
        return rf, bits

    def check_time(self, now: int, end: int) -> int:
        """Only a stopped transmitter looks at a timestamp. It drops a late packet, and no other."""
        packet = self.packets[0]
        if packet.time is None:
            print(self.name, "untimed start")
        elif packet.time < now:
            self.report(LATE_DATA, now)
            self.finish_packet()
            return now
        elif packet.time >= end:
            return end
        elif self.strikes("late-burst", packet.time):
            return now
        self.running = True
        print(self.name, "sending")
        return now if packet.time is None else packet.time

    def interpolate(self, samples: np.ndarray) -> np.ndarray:
        line = np.concatenate([self.interpolator, samples])
        self.interpolator = line[len(samples) :]
        return line[: len(samples)]

    def advance(self, count: int, now: int) -> None:
        packet = self.packets[0]
        packet.words, self.sent = packet.words[count:], self.sent + count
        if len(packet.words) > 0:
            return
        self.finish_packet()
        if packet.ends_burst:
            self.running = False
            self.report(BURST_ACK, now)
        else:
            self.strikes("underflow", now)

    def finish_packet(self) -> None:
        packet = self.packets.popleft()
        self.release(packet.size)
        if packet.ends_burst:
            # The end of a burst clears the interpolator, so the samples still in it are never sent.
            if self.interpolator.any():
                print(self.name, "cut tail")
            self.interpolator[:] = 0

    def strikes(self, fault: str, now: int) -> bool:
        due = fault == self.fault and self.sent >= self.fault_after
        if due:
            self.fault, self.outage_end = "", now + OUTAGES[fault]
        return due


class Panel:
    """The GPIO output register, and with `in_band` the module hw/x310/x310_inband.v behind it."""

    def __init__(self, in_band: bool) -> None:
        self.in_band = in_band
        self.register = 0
        self.writes: deque[tuple[int, int]] = deque()
        self.history = np.zeros(LONGEST_DELAY, np.uint8)

    def read(self) -> int:
        latest = self.writes[-1][1] if self.writes else self.register
        return latest | (SIGNATURE if self.in_band else 0)

    def run(self, start: int, bits: np.ndarray) -> np.ndarray:
        """Returns the levels of pins 0 to 7 at each sample from `start`."""
        pins = np.full(len(bits), self.register & 255, np.uint8)
        while self.writes and self.writes[0][0] < start + len(bits):
            time, self.register = self.writes.popleft()
            pins[max(time - start, 0) :] = self.register & 255
        line = np.concatenate([self.history, bits])
        self.history = line[len(bits) :]
        if self.in_band and self.register & ENABLE:
            delay = self.register >> DELAY_SHIFT & LONGEST_DELAY
            pins ^= line[LONGEST_DELAY - delay :][: len(bits)]
        return pins


class Waveguide:
    """Tap `k` has the code `k` + 1, this level in dB, and 2.4 radians more phase than the tap before it."""

    def __init__(self, levels: list[float]) -> None:
        self.gains = np.zeros(256, np.complex64)
        self.gains[1 : len(levels) + 1] = 10 ** (np.array(levels) / 20) * np.exp(
            2.4j * np.arange(len(levels))
        )
        self.random = np.random.default_rng(1)

    def digitise(self, rf: np.ndarray) -> bytes:
        """Adds the receiver's noise, and returns 16-bit I and Q."""
        parts = rf.astype(np.complex64).view(np.float32) + self.random.normal(0, 20, 2 * len(rf))
        return parts.round().astype("<i2").tobytes()
