"""Radios, tested on the virtual radio. The package must be built with it, as tests/python.sh does."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import padsm

pytestmark = pytest.mark.skipif("PADSM_TEST_RADIOS" not in os.environ, reason="there is no virtual radio")


def test_frames_cross_two_virtual_plutos_and_the_in_band_switch() -> None:
    link = padsm.Flowgraph("pluto-in-band", {"device.tx_gain": 45})
    payload, device = os.urandom(4000), "driver=padsm,profile=pluto,air=air"
    # A process can open only one Pluto, so the sender runs in a second process.
    sender = f"""
import padsm
link = padsm.Flowgraph("pluto-in-band", {{"device.tx_gain": 45}})
with link.radio_sink("{device},switch=in-band,log=state", [7, 8]) as radio:
    radio.send(link.transmit({payload!r}, [7, 8]))
"""
    with link.radio_source(device) as radio, subprocess.Popen([sys.executable, "-c", sender]) as process:
        receiver, frames = radio.receiver(), []
        while process.poll() is None:
            frames += receiver.push(radio.read(10_000))
        frames += receiver.push(radio.read(2_000_000))
        assert radio.status()["device"]["sample_rate"] == link.sample_rate
    assert process.returncode == 0 and b"".join(frame.payload for frame in frames) == payload
    assert json.loads(Path("state").read_text())["transmitting"] is False
    with pytest.raises(ValueError, match="closed"):
        radio.read(1)


def test_a_sink_refuses_what_its_switch_cannot_play() -> None:
    link = padsm.Flowgraph("x310-sequencer", {"device.tx_gain": 16, "switch.port": "air/sequencer"})
    with link.radio_sink("driver=padsm,profile=x310,air=air,switch=sequencer", [9, 3, 7, 8]) as radio:
        with pytest.raises(ValueError, match="select tap 0"):
            radio.send(link.transmit(b"", [0, 3, 7, 8]))
        with pytest.raises(ValueError, match="ends inside a frame"):
            radio.send(padsm.Feed([1] * 4, [10]))
