"""A regression test of a set-up, in the emulator. Copy it, and name your own flowgraph."""

import pytest

import padsm

LINK = padsm.Flowgraph("office")


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_payload_arrives(seed: int) -> None:
    link = LINK.with_settings({"channel.seed": seed, "modem.fec": "1/2"})
    payload = bytes(range(256)) * 20
    feed = link.transmit(payload, link.choose_taps(link.sweep()))
    assert b"".join(frame.payload or b"" for frame in link.receive(link.emulate(feed))) == payload


def test_the_link_keeps_its_sensitivity() -> None:
    # Test the lower end of the BER's confidence interval, so that bad luck alone does not fail the test.
    curve = padsm.curve(LINK, vary={"radio.power": [-26]}, frames=200)
    assert curve.ber_low[0] < 2e-3, curve
    assert curve.ber_low[0] < 1.5 * curve.model_ber[0], curve
