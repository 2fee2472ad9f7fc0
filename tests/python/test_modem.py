"""The modem at symbol level and a frame's blocks, against the plain numpy model."""

import model
import numpy as np
import pytest
from conftest import CODEBOOK, hear

import padsm

RANDOM = np.random.default_rng(1)


@pytest.mark.parametrize("nt", range(1, 6))
def test_the_codebooks_are_the_papers(nt: int) -> None:
    assert np.array_equal(padsm.Modulation(nt).codebook, model.codebook(nt))


@pytest.mark.parametrize(
    ("rows", "psk", "power", "size"),
    [
        (model.codebook(4), 8, -33, 60),
        (model.codebook(2), 16, -30, 200),
        (CODEBOOK, 4, -37, 200),
        ([(1, 0)], 8, -33, 200),
    ],
)
def test_the_exhaustive_model_decides_a_frames_blocks_as_the_receiver_did(
    rows: model.Rows, psk: int, power: int, size: int
) -> None:
    link = padsm.Flowgraph("office", {"modem.codebook": rows, "modem.psk": psk, "modem.frame_bytes": size})
    taps, link = link.choose_taps(link.sweep()), link.with_settings({"radio.power": power})
    feed = link.transmit_test_pattern(1, taps)
    [frame] = link.receive(link.emulate(feed))
    bits, margins = model.detect(frame.blocks, rows, psk)
    assert (
        np.array_equal(bits, frame.bits) and np.count_nonzero(bits != frame.sent_bits) == frame.bit_errors > 0
    )
    for detector in ["lcml", "exhaustive"]:
        assert np.array_equal(bits, frame.modulation.detect(frame.blocks, detector))
    assert np.allclose(frame.modulation.llr(frame.blocks, noise=0.5), margins, atol=1e-4 * margins.max())
    assert np.corrcoef(frame.llr, margins)[0, 1] > 0.999

    sent = model.encode(frame.sent_bits, rows, psk)
    assert np.allclose(frame.modulation.encode(frame.sent_bits), sent, atol=1e-5)
    assert np.array_equal(feed.codes[206:-1] - 1, np.array(taps)[abs(sent).argmax(axis=1)].ravel())


def test_the_blocks_are_the_channel_times_what_was_sent_in_noise_of_the_stated_snr() -> None:
    link = padsm.Flowgraph("office", {"radio.power": -15})
    [frame] = link.receive(hear(link, bytes(100)))
    clean = frame.channel @ model.encode(frame.sent_bits, model.codebook(4), 8)
    snr = np.mean(abs(clean) ** 2) / np.mean(abs(frame.blocks - clean) ** 2)
    assert 10 * np.log10(snr) == pytest.approx(frame.snr_db, abs=1)
    assert 10 * np.log10(np.mean(abs(frame.channel) ** 2, axis=0)) == pytest.approx(
        frame.tap_gain_db, abs=0.3
    )


def test_runs_are_encoded_and_detected_each_on_its_own() -> None:
    modem = padsm.Modulation(5, 4)
    bits = RANDOM.integers(0, 2, (3, 2, 40 * modem.block_bits))
    heard = (RANDOM.normal(size=(3, 2, 1, 3, 5)) + 1j * RANDOM.normal(size=(3, 2, 1, 3, 5))) @ modem.encode(
        bits
    )
    assert np.array_equal(modem.detect(heard), bits) and np.array_equal(modem.llr(heard) < 0, bits)
    assert np.array_equal(modem.detect(heard, "feedback"), bits)


def test_feedback_on_the_blocks_is_the_receivers() -> None:
    link = padsm.Flowgraph("office", {"radio.power": -30, "modem.detector": "feedback"})
    [frame] = link.receive(hear(link, bytes(1500)))
    assert np.array_equal(frame.modulation.detect(frame.blocks, "feedback"), frame.bits)
    assert not np.array_equal(frame.modulation.detect(frame.blocks), frame.bits)


@pytest.mark.parametrize("fec", ["none", "1/2"])
def test_the_crc_judges_a_users_bits(fec: str) -> None:
    link = padsm.Flowgraph("office", {"modem.fec": fec})
    [frame] = link.receive(hear(link))
    bits = frame.bits.copy()
    assert frame.decode(bits) == frame.decode(llr=np.where(bits, -np.inf, np.inf)) == b"payload"
    bits[5] ^= 1
    assert frame.decode(bits) == (None if fec == "none" else b"payload")
    assert frame.decode(llr=-frame.llr) is None
