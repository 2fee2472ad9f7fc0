"""The error-correcting codes on arrays."""

import pickle

import numpy as np
import pytest

import padsm

RANDOM = np.random.default_rng(1)


@pytest.mark.parametrize("name", ["1/2", "3/4", "ldpc-1/3", "ldpc-1/2", "ldpc-2/3", "ldpc-3/4", "ldpc-5/6"])
def test_each_code_has_its_rate_and_corrects_noise(name: str) -> None:
    code = pickle.loads(pickle.dumps(padsm.Code(name, 2400)))
    assert code.name == name
    assert code.message_bits / code.coded_bits == pytest.approx(int(name[-3]) / int(name[-1]), rel=0.01)
    bits = RANDOM.integers(0, 2, (2, 3, 2400))
    coded = code.encode(bits)
    received = 1.0 - 2.0 * coded + 0.38 * RANDOM.standard_normal(coded.shape)
    assert np.count_nonzero((received < 0) != coded) > 30
    assert np.array_equal(code.decode(2 * received / 0.38**2), bits)
    assert np.array_equal(code.decode(np.where(coded[0, 0], -np.inf, np.inf)), bits[0, 0])


def test_a_coded_link_at_symbol_level_works_at_7_5_db() -> None:
    code, modem, noise = padsm.Code("ldpc-1/2", 12000), padsm.Modulation(), 10**-0.75
    gains = np.array([np.ones(4), np.exp(1j * np.array([0.3, 1.9, 3.4, 5.0]))])
    bits = RANDOM.integers(0, 2, (5, 12000))
    blocks = gains @ modem.encode(code.encode(bits))
    blocks += np.sqrt(noise / 2) * (
        RANDOM.standard_normal(blocks.shape) + 1j * RANDOM.standard_normal(blocks.shape)
    )
    assert np.mean(modem.detect(blocks) != code.encode(bits)) > 0.05
    assert np.array_equal(code.decode(modem.llr(blocks, noise)), bits)


def test_bad_input_names_its_cause() -> None:
    code = padsm.Code("ldpc-1/2", 64)
    for call, message in [
        (lambda: padsm.Code("turbo", 64), "use 1/2, 3/4, ldpc-1/3"),
        (lambda: padsm.Code("ldpc-1/2", 65), "multiple of 8"),
        (lambda: code.encode(np.zeros(63)), "give 64 on its last axis"),
        (lambda: code.encode(np.full(64, 2)), "from 0 to 1"),
        (lambda: code.decode(np.full(128, np.nan)), "NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert code.decode(np.zeros((0, 128))).shape == (0, 64)
