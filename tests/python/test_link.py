"""The link on arrays: whole, in pieces, from recordings, and on a user's channel and rule."""

import pickle
import tracemalloc
from pathlib import Path
from typing import Any

import numpy as np
import pytest
from conftest import CODEBOOK, ROOT, command, hear

import padsm

LINK = padsm.Flowgraph("office", {"radio.power": "5 dBm"})
PAYLOAD = np.random.default_rng(1).bytes(4000)


def payloads(frames: list[padsm.Frame]) -> bytes:
    return b"".join(frame.payload or b"?" for frame in frames)


def test_the_first_calls_give_their_types_and_shapes() -> None:
    feed = LINK.transmit(b"payload", LINK.choose_taps(LINK.sweep()))
    heard = LINK.emulate(feed)
    [frame] = LINK.receive(heard)
    assert (frame.payload, frame.last, frame.kind, frame.responses) == (b"payload", True, "data", None)
    for array, dtype, shape in [
        (feed.samples, np.complex64, (4 * 251,)),
        (feed.codes, np.uint8, (251,)),
        (heard, np.complex64, (len(heard), 2)),
        (frame.blocks, np.complex64, (11, 2, 4)),
        (frame.llr, np.float32, (160,)),
        (frame.channel, np.complex64, (2, 4)),
    ]:
        assert (array.dtype, array.shape) == (dtype, shape)
    assert repr(frame) == f"<Frame 0: 7 bytes, Nt=4, 8-PSK, SNR {frame.snr_db:.1f} dB>"
    assert repr(LINK) == "Flowgraph('office', {'radio.power': '5 dBm'})"


@pytest.mark.parametrize(("scheme", "nt"), [("sm", 4), ("qam", 1)])
def test_a_baseline_is_set_by_its_keys_and_received_by_its_header(scheme: str, nt: int) -> None:
    sender = padsm.Flowgraph("office", {"modem.scheme": scheme, "modem.pilots": 8})
    [frame] = LINK.receive(sender.emulate(sender.transmit(b"payload", sender.choose_taps(sender.sweep()))))
    assert (frame.payload, frame.scheme, frame.channel.shape) == (b"payload", scheme, (2, nt))
    assert np.array_equal(frame.bits, frame.llr < 0)
    assert frame.decode(llr=frame.llr) == b"payload"


def test_the_samples_are_the_commands() -> None:
    Path("in").write_bytes(PAYLOAD)
    flags = "--env office --power-dbm 5"
    taps = command(f"tx {flags} --input in --record sent")["tap_order"]
    command(f"emulate {flags} --replay sent --record heard")
    assert LINK.choose_taps(LINK.sweep()) == taps
    feed = LINK.transmit(PAYLOAD, taps)
    assert feed.samples.tobytes() == Path("sent.sigmf-data").read_bytes()
    assert feed.codes.tobytes() == Path("sent.taps").read_bytes()
    assert LINK.emulate(feed).tobytes() == Path("heard.sigmf-data").read_bytes()
    assert payloads(LINK.receive("heard")) == PAYLOAD


def test_streams_give_what_whole_arrays_do() -> None:
    taps = LINK.choose_taps(LINK.sweep())
    transmitter, emulator, receiver = LINK.transmitter(taps), LINK.emulator(), LINK.receiver()
    feeds = [transmitter.send(PAYLOAD[first : first + 1500], last=first == 3000) for first in (0, 1500, 3000)]
    heard = np.concatenate([*map(emulator.process, feeds), emulator.finish()])
    assert np.array_equal(heard, hear(LINK, PAYLOAD))
    frames = [
        frame for piece in np.array_split(heard, 37) for frame in receiver.push(piece)
    ] + receiver.finish()
    assert payloads(frames) == PAYLOAD
    assert all(np.array_equal(a.blocks, b.blocks) for a, b in zip(frames, LINK.receive(heard), strict=True))
    with pytest.raises(ValueError, match="has finished"):
        receiver.push(heard)


def test_any_dtype_and_layout_is_taken() -> None:
    heard = hear(LINK)
    shorts = np.round(32767 * heard.view(np.float32)).astype(np.int16).reshape(-1, 2, 2)
    unaligned = np.frombuffer(b"x" + heard.tobytes(), np.complex64, offset=1).reshape(-1, 2)
    for samples in [
        heard.astype(np.complex128),
        heard.astype(">c8"),
        np.asfortranarray(heard),
        np.repeat(heard, 3, axis=0)[::3, ::-1],
        heard.tolist(),
        unaligned,
        shorts,
    ]:
        assert payloads(LINK.receive(samples)) == b"payload"
    for payload in [bytearray(b"ab"), memoryview(b"a-b")[::2], [97, 98], np.array([97.0, 98.0])]:
        assert payloads(LINK.receive(LINK.emulate(LINK.transmit(payload, np.array([7.0, 6, 8, 9]))))) == b"ab"


def test_arrays_in_the_right_form_are_not_copied() -> None:
    feed = LINK.transmit(PAYLOAD * 20, [7, 6, 8, 9])
    assert padsm.Feed(feed.samples, feed.codes).samples is feed.samples
    heard = LINK.emulate(feed)

    def numpy_peak(samples: Any) -> int:
        tracemalloc.start()
        LINK.receive(samples)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    assert numpy_peak(heard) < heard.nbytes / 20 < heard.nbytes <= numpy_peak(heard[:, ::-1])


def test_a_wideband_frame_shows_the_paths_that_it_was_given() -> None:
    gains = 1e-3 * np.array([[[1, 0.5j], [0.8, 0]], [[-1j, 0], [0.7j, 0]]])
    delays = np.array([[0, 5], [2, 0]]) / 2e6
    settings = {"channel.measured": padsm.Channel(gains, delays), "modem.nt": 2, "modem.wideband": True}
    link = LINK.with_settings(settings | {"radio.carrier_offset": "off"})
    [frame] = link.receive(link.emulate(link.transmit(PAYLOAD[:500], [0, 1])))
    assert frame.payload == frame.decode(llr=frame.llr) == frame.decode(frame.bits) == PAYLOAD[:500]
    assert frame.delays == pytest.approx([0, 2], abs=0.1)
    direct, echo = (frame.responses[0, 0, np.argmin(abs(frame.response_times - time))] for time in (0, 5))
    assert echo / direct == pytest.approx(0.5j, abs=0.03)
    assert frame.channel / frame.channel[0, 0] == pytest.approx(gains.sum(2) / gains[0, 0].sum(), abs=0.05)


def test_a_codebook_needs_both_ends() -> None:
    own = LINK.with_settings({"modem.codebook": np.array(CODEBOOK)})
    assert own.modulation == padsm.Modulation(codebook=CODEBOOK) != padsm.Modulation(3)
    assert payloads(own.receive(hear(own))) == b"payload"
    with pytest.warns(padsm.PadsmWarning, match="codebook mismatch") as warnings:
        [frame] = LINK.receive(hear(own))
    assert (frame.payload, frame.diagnosis, warnings[0].filename) == (None, "codebook", __file__)


def test_a_channel_goes_out_and_comes_back_as_arrays_and_as_a_file() -> None:
    channel, draws = LINK.channel(), LINK.draw_gains(3)
    assert draws.shape == (3, 2, 16) and np.allclose(draws[0], channel.gains, atol=0)
    assert np.allclose(draws[2], LINK.with_settings({"channel.seed": 3}).channel().gains, atol=0)
    channel.save("channel.csv")
    assert np.allclose(padsm.Channel.read("channel.csv").gains, channel.gains, rtol=1e-4, atol=0)
    assert np.allclose(hear(LINK.with_settings({"channel.measured": channel})), hear(LINK), atol=2e-3)


def test_a_gain_at_the_limit_is_taken_at_any_phase_and_one_past_it_is_refused() -> None:
    gains = 1e4 * np.exp(1j * np.arange(200.0)).reshape(2, 100)
    assert np.allclose(padsm.Channel(gains).gains, gains)
    with pytest.raises(ValueError, match="linear amplitudes up to"):
        padsm.Channel(1.001 * gains)


def test_a_sweep_is_read_as_the_command_reads_it() -> None:
    Path("bench.csv").write_text("Tap;RSSI (dBm)\n1;-61,5\n2;-48\n3;-55\n")
    sweep = padsm.Sweep.read("bench.csv", first_tap=1)
    assert sweep.rssi_db.tolist() == [-61.5, -48, -55]
    assert LINK.with_settings({"modem.nt": 2}).choose_taps(sweep) == [1, 2]
    with pytest.raises(ValueError, match="only 3 taps"):
        LINK.choose_taps(sweep)


def weakest(rssi_db: Any, nt: int) -> Any:
    return np.argsort(rssi_db)[:nt]


def test_a_rule_picks_the_links_taps() -> None:
    sweep, ruled = LINK.sweep(), LINK.with_settings({"selection.rule": weakest})
    taps = weakest(sweep.rssi_db, 4).tolist()[::-1]
    assert ruled.choose_taps(sweep) == LINK.choose_taps(sweep, weakest) == taps
    assert padsm.run("link", ruled, frames=1).tap_order == taps
    Path("in").write_bytes(PAYLOAD)
    two_way = padsm.run("link", ruled, input="in", output="out", power_dbm=20)
    assert two_way.taps == sorted(taps) and Path("out").read_bytes() == PAYLOAD
    assert ruled.with_settings({"selection.rule": "rssi"}).choose_taps(sweep) == LINK.choose_taps(sweep)


def test_a_pickle_needs_none_of_the_files_that_it_came_from() -> None:
    LINK.channel().save("channel.csv")
    Path("sweep.csv").write_text("tap,rssi_db\n0,-60\n1,-63\n2,-57\n4,-66\n")
    links = [
        LINK.with_settings({"selection.rule": weakest}),
        LINK.with_settings({"selection.rule": "separation"}),
    ]
    for name in ["channel.csv", "sweep.csv"]:
        Path("own.toml").write_text(f"[channel]\nmeasured = '{name}'\n[modem]\ncodebook = '012 120'\n")
        links.append(padsm.Flowgraph("own.toml", {"channel.seed": 7}))
    pickles = [pickle.dumps((link, link.sweep(), link.modulation, link.channel())) for link in links]
    for path in Path().iterdir():
        path.unlink()
    for link, stored in zip(links, pickles, strict=True):
        copy, sweep, modulation, channel = pickle.loads(stored)
        assert (repr(copy), copy.settings, modulation, channel) == (
            repr(link),
            link.settings,
            link.modulation,
            link.channel(),
        )
        assert copy.choose_taps(sweep) == link.choose_taps(link.sweep())
        assert np.array_equal(hear(copy), hear(link))


def test_recordings_are_written_and_read() -> None:
    link = LINK.with_settings({"waveform.sps": 6})
    feed = link.transmit(PAYLOAD, [7, 6, 8, 9])
    link.record("sent", feed)
    command("emulate --replay sent --record heard --power-dbm 5")
    heard = link.emulate(feed)
    recording = padsm.Recording(link.record("ours", heard, datatype="ci16_le", frequency=2.45e9))
    assert (recording.channels, recording.sample_rate, recording.length) == (2, 12e6, len(heard))
    assert np.allclose(recording.read(10_001, 20_000), heard[10_001:30_001], atol=1e-4)
    assert payloads(LINK.receive(recording)) == payloads(LINK.receive(Path("heard"))) == PAYLOAD
    for antenna in range(2):
        heard[:, antenna].tofile(f"{antenna}.bin")
    assert np.array_equal(padsm.Recording("0.bin", "1.bin", datatype="cf32_le").read(), heard)


def test_stored_pickles_open() -> None:
    link, sweep, first, second = pickle.loads((ROOT / "tests/stored/version-1/python.pickle").read_bytes())
    assert link.modulation.codebook.tolist() == [[0, 1], [1, 0]] and link.choose_taps(sweep) == [2, 0]
    assert link.channel().gains[0].tolist() == pytest.approx([1e-3, 5e-4j, -2e-3])
    for stored in first, second:
        [merged], [point] = padsm.merge([stored]).json["points"], stored.json["points"]
        # Intervals are computed afresh, and release 0.1 only approximated their quantiles.
        assert all(
            merged[key] == value for key, value in point.items() if not key.endswith(("_low", "_high"))
        )
        assert merged["ber_low"] < merged["ber"] < merged["ber_high"]
    later = padsm.curve(vary="power=-30", seed=3, frames=2)
    assert padsm.merge([second, later]).frames == 6


def test_the_frames_do_not_depend_on_the_threads() -> None:
    link = padsm.Flowgraph("office", {"modem.frame_bytes": 200})
    payload = bytes(range(250)) * 40
    heard = hear(link, payload)
    one, three = (link.receive(heard, threads=threads) for threads in (1, 3))
    assert b"".join(frame.payload for frame in three) == payload
    assert [(frame.start, frame.snr_db) for frame in one] == [(frame.start, frame.snr_db) for frame in three]
    with pytest.raises(ValueError, match="threads is 0"):
        link.receiver(threads=0)
