"""Bad input, Ctrl-C and other threads."""

import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Callable
from itertools import count
from pathlib import Path

import numpy as np
import pytest
from conftest import hear

import padsm

LINK, MODEM, TAPS = padsm.Flowgraph(), padsm.Modulation(), [7, 6, 8, 9]
[FRAME] = LINK.receive(hear(LINK))
LOOP: list[object] = []
LOOP.append(LOOP)


@pytest.mark.parametrize(
    ("call", "problem"),
    [
        (lambda: padsm.Flowgraph("ofice"), "one of office, factory"),
        (lambda: padsm.Flowgraph("office", {"radio.powr": 1}), "did you mean radio.power"),
        (lambda: padsm.Flowgraph("office", {"geometry.ue": LOOP}), "too deep"),
        (lambda: padsm.Flowgraph("office", {"geometry.ue": count()}), "over 10000 values"),
        (lambda: padsm.Flowgraph("office", {"modem.nt": print}), "give that as selection.rule"),
        (lambda: padsm.Flowgraph("office", {"geometry.taps": 2}).sweep(), "waveguide has 2 taps"),
        (lambda: LINK.transmit("text", TAPS), "encode"),
        (lambda: LINK.transmit(b"", [0, 1, 2, -3]), "taps is out of range"),
        (lambda: LINK.transmit(b"", [0, 1, 2]), "3 taps are listed"),
        (lambda: LINK.transmit_test_pattern(10**12, TAPS), "split the input"),
        (lambda: LINK.emulate(padsm.Feed([1, 1, 1], [1])), "4 samples for each code"),
        (lambda: LINK.receive(np.zeros((2, 1000))), r"\[samples, antennas\]"),
        (lambda: LINK.receiver().push(np.zeros(1000)), "this receiver has 2"),
        (lambda: LINK.receive(hear(LINK), blocks=False)[0].llr, "kept no blocks"),
        (lambda: LINK.receive("missing.sigmf-meta"), "missing"),
        (lambda: FRAME.decode(FRAME.bits[1:]), "this frame has 160"),
        (lambda: FRAME.decode(FRAME.llr), "llr="),
        (lambda: MODEM.detect(np.zeros((5, 4, 2))), "antennas, 4"),
        (lambda: padsm.Modulation(6, 16).detect(np.zeros((2, 2, 6)), "exhaustive"), "codewords"),
        (lambda: padsm.Modulation(codebook=[[0, 1], [0, 1]]), "are the same"),
        (lambda: padsm.Channel(np.zeros((2, 4))), "every gain is 0"),
        (lambda: padsm.ber(snr=3), "did you mean snr_db"),
        (lambda: padsm.ber(scheme="ofdm"), "possible values: dsm"),
        (lambda: padsm.ber(snr_db=[np.nan]), "snr-db"),
    ],
)
def test_bad_input_is_named(call: Callable[[], object], problem: str) -> None:
    with pytest.raises(ValueError, match=problem):
        call()


def test_a_failing_disk_is_an_os_error() -> None:
    with pytest.raises(OSError, match="/dev/full"):
        LINK.channel().save("/dev/full")


def test_no_value_in_any_place_gives_a_panic() -> None:
    extremes = [np.nan, np.inf, 1e38, 1e-42, -1, 0, 1, 2**63]
    shapes = [
        (),
        (0,),
        (4,),
        (16,),
        (0, 2),
        (2, 0),
        (2, 4),
        (900, 2),
        (0, 2, 4),
        (3, 0, 4),
        (3, 2, 4),
        (2, 5, 4),
        (1,) * 32,
    ]
    values = [np.full(shape, value) for shape in shapes for value in extremes]
    values += [None, "", "x", b"", {}, object(), 1j, 2**200, [[1], [1, 2]], np.broadcast_to(0j, (2**40, 2))]
    calls: list[Callable[..., object]] = [
        *[LINK.receive, LINK.choose_taps, LINK.transmitter, LINK.receiver, LINK.channel, LINK.with_settings],
        *[
            MODEM.encode,
            MODEM.detect,
            MODEM.llr,
            FRAME.decode,
            LINK.draw_gains,
            padsm.Modulation,
            padsm.merge,
        ],
        lambda value: MODEM.detect(value, "feedback"),
        lambda value: FRAME.decode(llr=value),
        lambda value: LINK.transmit(value, TAPS),
        lambda value: LINK.choose_taps(LINK.sweep().rssi_db, lambda *_: value),
        lambda value: LINK.receive(LINK.emulate(padsm.Feed(value, [8]))),
        lambda value: LINK.emulate(padsm.Feed(np.ones(16), value)),
        lambda value: padsm.Modulation(codebook=value),
        lambda value: hear(LINK.with_settings({"channel.measured": padsm.Channel(value)})),
        lambda value: hear(LINK.with_settings({"channel.measured": padsm.Channel(np.ones((2, 4)), value)})),
    ]
    taken = 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for call in calls:
            for value in values:
                try:
                    call(value)
                    taken += 1
                except (ValueError, TypeError, OSError, MemoryError, OverflowError):
                    pass
    assert 100 < taken < len(calls) * len(values) / 2


@pytest.mark.parametrize(
    "endless",
    [
        lambda: padsm.ber(snr_db=100, trials=10**12),
        lambda: padsm.ber(select=lambda rssi_db, nt: range(nt), power_dbm=90, trials=10**12),
        lambda: padsm.curve(vary="power=0", frames=10**9),
        lambda: padsm.Modulation(4, 16).detect(np.ones((10**5, 2, 4)), "exhaustive"),
        lambda: LINK.draw_gains(10**7),
    ],
)
def test_another_thread_runs_meanwhile_and_its_ctrl_c_ends_the_work(endless: Callable[[], object]) -> None:
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        endless()
    signal.signal(signal.SIGINT, before)
    assert padsm.ber(snr_db=10, trials=100).ok


def test_the_command_keeps_its_exit_status_and_its_ctrl_c() -> None:
    program = Path(sys.executable).with_name("padsm")
    assert subprocess.run([program, "link", "--nt", "9"], capture_output=True, check=False).returncode == 2
    arguments = ["ber", "--snr-db", "0,100", "--trials", "1e12", "--output", "out.csv", "--verbose"]
    with subprocess.Popen([program, *arguments], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert b"snr_db=0" in process.stderr.readline()
        time.sleep(0.1)
        process.send_signal(signal.SIGINT)
        assert b"after 1 of 2 points" in process.stdout.read() and process.wait() == 1
