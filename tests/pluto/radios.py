"""Two mock ADALM-Plutos, paced by the wall clock.

The base station has a 16-tap waveguide, switched by the low bits of what it sends. Each stream has four
kernel buffers. A transmitter that runs dry sends zeros through no tap, and a receiver that is not read
loses samples. Neither tells the host, but the log has both. The AD9361's rules for rates are from memory.
"""

import errno
import re
import time
from argparse import Namespace
from collections import deque
from collections.abc import Callable
from functools import cache
from typing import Any, NoReturn

import numpy as np
from numpy.typing import DTypeLike, NDArray

KERNEL_BUFFERS, LOWEST_RATE, HIGHEST_RATE = 4, 25e6 / 12, 61_440_000
PHY, DAC, ADC = "iio:device0", "iio:device2", "iio:device3"
NAMES = {PHY: "ad9361-phy", DAC: "cf-ad9361-dds-core-lpc", ADC: "cf-ad9361-lpc"}
BEAT = 0.001

Words = NDArray[np.int16]


class Clock:
    """The radios' clock, `slow` times slower. If `steady`, it stops while the mock is not scheduled."""

    def __init__(self, slow: float, steady: bool) -> None:
        self.slow, self.steady = slow, steady
        self.beat = (time.monotonic(), 0.0)  # The wall clock and this one at the latest heartbeat.

    def now(self, wall: float | None = None) -> float:
        then, reading = self.beat
        passed = (wall or time.monotonic()) - then
        return reading + (min(passed, 2 * BEAT) if self.steady else passed) / self.slow

    def run(self) -> NoReturn:
        while True:
            time.sleep(BEAT if self.steady else 1)
            wall = time.monotonic()
            self.beat = (wall, self.now(wall))

    def sleep_until(self, when: float) -> float:
        """Returns how late the mock woke."""
        if when <= self.now():
            return 0
        while (left := when - self.now()) > 0:
            time.sleep(left * self.slow)
        return self.now() - when


def refuse(code: int = errno.EINVAL) -> NoReturn:
    raise OSError(code, errno.errorcode[code])


class Pluto:
    """One radio's attributes, and what it has sent."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.rate, self.factor = 30_720_000, {DAC: 1, ADC: 1}
        self.fir, self.fir_on = 0, False
        self.sent: deque[tuple[int, Words, float]] = deque(maxlen=4096)  # First sample, words, gain.
        port = {"rf_bandwidth": 18_000_000, "rf_port_select": "A"}
        self.values: dict[tuple[str, ...], dict[str, Any]] = {
            ("INPUT", "voltage0"): port
            | {"gain_control_mode": "slow_attack", "hardwaregain": 71.0, "rf_port_select": "A_BALANCED"},
            ("OUTPUT", "voltage0"): port | {"hardwaregain": -10.0},
            ("OUTPUT", "altvoltage0"): {"frequency": 2_400_000_000, "powerdown": 0},
            ("OUTPUT", "altvoltage1"): {"frequency": 2_450_000_000, "powerdown": 0},
        }
        self.rx, self.tx, self.rx_lo, self.tx_lo = self.values.values()

    def stream_rate(self, device: str) -> float:
        return self.rate / self.factor[device]

    def describe(self) -> str:
        def channel(name: str, way: str, attributes: list[str], inner: str = "") -> str:
            inner += "".join(f'<attribute name="{attribute}" />' for attribute in attributes)
            return f'<channel id="{name}" type="{way}">{inner}</channel>'

        def pair(way: str, form: str) -> str:
            scan = [f'<scan-element index="{i}" format="{form}&gt;&gt;0" />' for i in (0, 1)]
            return "".join(channel(f"voltage{i}", way, ["sampling_frequency"], scan[i]) for i in (0, 1))

        phy = "".join(
            channel(name, way.lower(), [*values] + ["sampling_frequency"] * (name == "voltage0"))
            for (way, name), values in self.values.items()
        )
        phy += channel("out", "input", ["voltage_filter_fir_en"])
        phy += '<attribute name="filter_fir_config" /><attribute name="tx_path_rates" />'
        bodies = {PHY: phy, DAC: pair("output", "le:S16/16"), ADC: pair("input", "le:S12/16")}
        grammar = {"context": "name", "device": "id name", "channel": "id type", "attribute": "name"}
        doctype = ""
        for tag, keys in (grammar | {"scan-element": "index format"}).items():
            doctype += f"<!ELEMENT {tag} ANY>"
            doctype += "".join(f"<!ATTLIST {tag} {key} CDATA #IMPLIED>" for key in keys.split())
        devices = "".join(f'<device id="{d}" name="{NAMES[d]}">{bodies[d]}</device>' for d in bodies)
        return f'<?xml version="1.0"?><!DOCTYPE context [{doctype}]><context name="local">{devices}</context>'

    def read(self, device: str, *path: str) -> object:
        key, rate = path[-1], self.rate
        if key == "sampling_frequency":
            # The clock tree rounds down: a Pluto often reads back a rate 1 Hz below the one that was set.
            return (rate - (rate % 30_720_000 != 0)) // self.factor.get(device, 1)
        if key == "voltage_filter_fir_en":
            return int(self.fir_on)
        if key == "tx_path_rates":
            dac = rate * (4 if rate > 2e7 else 16)
            return f"BBPLL:{rate * 32} DAC:{dac} T2:{rate * 4} T1:{rate * 2} TF:{rate} TXSAMP:{rate}"
        value = self.values.get(path[:2], {}).get(key) if device == PHY else None
        if value is None:
            refuse(errno.ENOENT)
        return f"{value:.6f} dB" if key == "hardwaregain" else value

    def write(self, text: str, device: str, *path: str) -> None:
        key, values = path[-1], self.values.get(path[:2])
        if key == "filter_fir_config":
            self.fir = int((re.search(r"DEC (\d)", text) or refuse())[1])
        elif key == "voltage_filter_fir_en":
            if (not self.fir) if int(text) else self.rate < LOWEST_RATE:
                refuse()
            self.fir_on = bool(int(text))
        elif key == "sampling_frequency" and device == PHY:
            lowest = LOWEST_RATE / (self.fir if self.fir_on else 1)
            self.rate = int(text) if lowest <= int(text) <= HIGHEST_RATE else refuse()
        elif key == "sampling_frequency":
            factor = round(self.rate / max(1, int(text)))
            self.factor[device] = factor if factor in (1, 8) else refuse()
        elif values is None or key not in values:
            refuse(errno.ENOENT)
        elif key == "hardwaregain" and values is self.tx:
            values[key] = round(float(text) * 4) / 4 if -89.75 <= float(text) <= 0 else refuse()
        elif key == "hardwaregain":
            if values["gain_control_mode"] != "manual":
                refuse(errno.EOPNOTSUPP)
            values[key] = float(int(float(text))) if -3 <= float(text) <= 71 else refuse()
        elif key == "frequency":
            values[key] = int(text) - 2 if 325e6 <= int(text) <= 3.8e9 else refuse()
        elif key == "rf_bandwidth":
            values[key] = min(max(int(text), 200_000), 56_000_000 if values is self.rx else 40_000_000)
        elif key == "gain_control_mode":
            values[key] = text if text in ("manual", "fast_attack", "slow_attack", "hybrid") else refuse()
        elif key == "powerdown":
            values[key] = int(text)
        elif text != values[key]:
            refuse()

    def played(
        self, first: int, count: int, dtype: DTypeLike, convert: Callable[[Words, float], NDArray[Any]]
    ) -> NDArray[Any]:
        """What left the DAC's port from sample `first`, and zeros where nothing did."""
        out = np.zeros(count, dtype)
        for start, words, gain in reversed(list(self.sent)):
            low, high = max(start, first), min(start + len(words), first + count)
            if start + len(words) <= first:
                break
            if low < high:
                out[low - first : high - first] = convert(words[low - start : high - start], gain)
        return out


@cache
def tone(cycles: float, count: int) -> NDArray[np.complex64]:
    return np.exp(2j * np.pi * cycles * np.arange(count)).astype(np.complex64)


def waveform(words: Words, gain: float) -> NDArray[np.complex64]:
    return (words >> 4).astype(np.float32).view(np.complex64).ravel() * np.float32(gain)


def tap_codes(words: Words, _gain: float) -> Words:
    return words[:, 0] & 15 | (words[:, 1] & 15) << 4


class Air:
    """The two radios, and the waveguide between them."""

    def __init__(self, options: Namespace) -> None:
        self.options, self.clock = options, Clock(options.slow, options.steady)
        self.bs, self.ue = Pluto("bs"), Pluto("ue")
        self.random = np.random.default_rng(1)
        self.noise = self.random.normal(0, 2, (1 << 21, 2)).astype(np.float32).view(np.complex64).ravel()
        self.taps = np.full(256, 1e-3, np.complex64)
        self.taps[1:17] = 10 ** (np.array(options.levels) / 20) * np.exp(2.4j * np.arange(16))

    def log(self, pluto: Pluto, text: str) -> None:
        print(f"{self.clock.now():9.4f} {pluto.name} {text}", flush=True)

    def hear(self, pluto: Pluto, first: int, count: int) -> bytes:
        source = self.bs if pluto is self.ue or self.options.hear_self else self.ue
        at = int(self.random.integers(len(self.noise) - count))
        heard, rate = self.noise[at : at + count].copy(), pluto.stream_rate(ADC)
        shift = source.tx_lo["frequency"] - pluto.rx_lo["frequency"]
        shift += 0 if source is pluto else self.options.offset * (1 if pluto is self.ue else -1)
        if source.stream_rate(DAC) == rate and abs(shift) < rate / 2 and not pluto.rx_lo["powerdown"]:
            signal = source.played(first - self.options.delay, count, np.complex64, waveform)
            if signal.any():
                signal *= self.taps[self.bs.played(first, count, np.uint8, tap_codes)]
                signal *= tone(shift / rate, count)
                # With a TX gain of 45 dB and an RX gain of 36 dB, the best tap has 6 dB of headroom.
                level = 0.5 * 10 ** ((pluto.rx["hardwaregain"] - 36 + 44) / 20)
                heard += signal * np.complex64(level * np.exp(2j * np.pi * (shift / rate * first % 1)))
        return np.clip(np.rint(heard.view(np.float32)), -2048, 2047).astype("<i2").tobytes()


class Stream:
    """One direction's DMA."""

    def __init__(self, air: Air, pluto: Pluto, device: str, size: int) -> None:
        self.air, self.pluto, self.device, self.size = air, pluto, device, size
        self.rate = pluto.stream_rate(device)
        self.ends: deque[int] = deque()
        self.end = self.blocks = self.gaps = self.cuts = self.late = 0
        self.loud = False
        for _ in range(KERNEL_BUFFERS if device == ADC else 0):
            self.queue()

    def queue(self) -> bool:
        """Gives the DMA a buffer, and says whether there was a gap before it."""
        start = max(int(self.air.clock.now() * self.rate), self.end)
        gap = 0 < self.end < start
        self.end, self.gaps = start + self.size, self.gaps + gap
        self.ends.append(self.end)
        return gap

    def wait(self) -> int:
        end = self.ends.popleft()
        self.late += self.air.clock.sleep_until(end / self.rate) > 2 * self.size / self.rate
        return end

    def pull(self) -> bytes:
        if self.blocks:
            self.queue()
        self.blocks += 1
        return self.air.hear(self.pluto, self.wait() - self.size, self.size)

    def push(self, data: bytes) -> None:
        pluto, words = self.pluto, np.frombuffer(data, "<i2").reshape(-1, 2)
        self.cuts += bool(self.queue() and self.loud and (words[:8] >> 4).any())
        self.loud, self.blocks = bool((words[-8:] >> 4).any()), self.blocks + 1
        gain = 0 if pluto.tx_lo["powerdown"] else 10 ** (pluto.tx["hardwaregain"] / 20)
        pluto.sent.append((self.end - self.size, words, gain))
        if len(self.ends) >= KERNEL_BUFFERS:
            self.wait()

    def close(self) -> None:
        sent, dropped = self.pluto.sent, 0
        while self.device == DAC and sent and sent[-1][0] > self.air.clock.now() * self.rate:
            dropped += bool((sent.pop()[1] >> 4).any())
        counts = f"{self.blocks} x {self.size} gaps={self.gaps} mock_late={self.late}"
        if self.blocks > 1 and self.device == DAC:
            self.air.log(self.pluto, f"TX closed: {counts} inside_signal={self.cuts} never_sent={dropped}")
        elif self.blocks > 1:
            self.air.log(self.pluto, f"RX closed: {counts}")
