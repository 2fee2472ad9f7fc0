"""ber, theory and curve: the commands' numbers, a user's rule and channel, and merged seeds."""

import pickle
from pathlib import Path
from typing import Any

import model
import numpy as np
import pytest
from conftest import CODEBOOK, command

import padsm


def test_one_seed_gives_the_commands_numbers() -> None:
    Path("own.toml").write_text("[modem]\nnt = 2\n")
    for result, arguments in [
        (
            padsm.ber(k_factor=12, snr_db=[15, 25], nt=3, codebook=CODEBOOK, seed=1),
            "ber --k-factor 12 --snr-db 15,25 --nt 3 --codebook 012,120,201,021 --seed 1",
        ),
        (
            padsm.ber(
                padsm.Flowgraph("own.toml"), power_dbm=np.arange(-25, -19, 5), set={"geometry.taps": 8}
            ),
            "ber own.toml --power-dbm -25,-20 --set geometry.taps=8",
        ),
        (
            padsm.theory(Path("own.toml"), snr_db=range(10, 31, 10), psk=None),
            "theory own.toml --snr-db 10:10:30",
        ),
        (
            padsm.curve(vary={"radio.power": [-30, -28]}, frames=20, seeds=2, wideband=True),
            "curve --vary radio.power=-30,-28 --frames 20 --seeds 2 --wideband",
        ),
    ]:
        printed = command(arguments)
        assert result.json == printed and pickle.loads(pickle.dumps(result)).json == printed
        for key in printed["points"][0]:
            assert isinstance(getattr(result, key), np.ndarray)
            expected = [np.nan if point[key] is None else point[key] for point in printed["points"]]
            np.testing.assert_equal(getattr(result, key).tolist(), expected)


@pytest.mark.parametrize("rows", [model.codebook(3), CODEBOOK])
def test_the_simulator_gives_the_numpy_models_rate(rows: model.Rows) -> None:
    random, trials, (matrices, labels) = np.random.default_rng(1), 20_000, model.codewords(rows, 2)

    def gaussian() -> Any:
        return random.normal(size=(trials, 2, 3, 2)).view(complex)[..., 0] / np.sqrt(2)

    state, sent = random.integers(len(matrices), size=(2, trials))
    clean = np.sqrt(10) * (np.sqrt(12 / 13) + gaussian() / np.sqrt(13)) @ matrices[state]
    before, now = clean + gaussian(), clean @ matrices[sent] + gaussian()
    decided = np.argmin([np.linalg.norm(now - before @ matrix, axis=(1, 2)) for matrix in matrices], axis=0)
    result = padsm.ber(k_factor=12, snr_db=10, psk=2, codebook=rows, errors=100_000)
    assert result.ber[0] == pytest.approx(np.mean(labels[sent] != labels[decided]), rel=0.04)


def test_a_function_that_picks_the_strongest_is_the_rssi_rule() -> None:
    def strongest(rssi_db: Any, nt: int) -> Any:
        return np.argsort(-rssi_db)[:nt]

    flags = {"env": "canyon", "power_dbm": 0, "trials": 3000}
    own, built_in = padsm.ber(select=strongest, **flags), padsm.ber(**flags)
    assert own.json["points"] == built_in.json["points"] and own.select == "own (strongest)"
    assert padsm.ber(select=lambda rssi_db, nt: range(nt), **flags).ber > 3 * own.ber


@pytest.mark.parametrize("function", [padsm.ber, padsm.curve])
def test_a_rules_failure_is_the_callers(function: Any) -> None:
    flags = {"vary": "power=-30"} if function is padsm.curve else {}
    with pytest.raises(ZeroDivisionError):
        function(select=lambda rssi_db, nt: [1 // 0], **flags)
    with pytest.raises(ValueError, match="rule chose .* listed twice"):
        function(select=lambda rssi_db, nt: [1] * nt, **flags)


def test_a_users_gains_give_the_textbook_rate_of_dpsk() -> None:
    result = padsm.ber(measured=padsm.Channel([[1e-4]]), nt=1, psk=2, power_dbm=-18, errors=20_000)
    snr = 10 ** ((-18 - 80 - result.noise_dbm) / 10)
    assert result.ber[0] == pytest.approx(np.exp(-snr) / 2, rel=0.03)


def test_merged_seeds_have_the_interval_of_one_long_run() -> None:
    flags = {"env": "office", "power_dbm": -20, "trials_per_draw": 8, "errors": 10**9}
    parts = [padsm.ber(seed=seed, trials=8000, **flags) for seed in range(8)]
    merged, whole = padsm.merge(parts), padsm.ber(seed=99, trials=64_000, **flags)
    assert merged.bit_errors == sum(part.bit_errors for part in parts) and merged.trials == whole.trials
    assert merged.ber_high - merged.ber_low == pytest.approx(whole.ber_high - whole.ber_low, rel=0.2)
    assert padsm.merge([padsm.merge(parts[:3]), padsm.merge(parts[3:])]).ber_low == merged.ber_low
    assert merged.seeds == 8 and f"{merged.ber[0]:.3e}".replace("e-0", "e-") in repr(merged)


def test_merged_curves_are_the_curve_of_all_their_seeds_and_weigh_each_channel_alike() -> None:
    flags = {"vary": "power=-27", "errors": 10**9, "frame_bytes": 100}
    whole = padsm.curve(seed=1, seeds=6, frames=96, **flags)
    first, second = (
        padsm.curve(seed=1, seeds=2, frames=32, **flags),
        padsm.curve(seed=3, seeds=4, frames=64, **flags),
    )
    [point], [expected] = padsm.merge([first, second]).json["points"], whole.json["points"]
    assert all(point.pop(key) == expected.pop(key) for key in ("scheme", "model"))
    assert point == pytest.approx(expected, rel=1e-3)
    longer = padsm.curve(seed=1, seeds=2, frames=320, **flags)
    merged = padsm.merge([longer, second])
    assert merged.ber == pytest.approx((2 * longer.ber + 4 * second.ber) / 6) and merged.frames == 384


def test_points_may_have_different_numbers_of_taps() -> None:
    assert [len(taps) for taps in padsm.curve(vary="nt=1,2", frames=1, frame_bytes=50).taps] == [1, 2]


def test_a_family_of_curves_merges_line_by_line() -> None:
    vary = {"power": [-30, -28], "fec": ["none", "1/2"]}
    runs = [padsm.curve(vary=vary, seed=seed, frames=2, frame_bytes=50) for seed in (1, 2)]
    merged = padsm.merge(runs)
    assert merged.family_value.tolist() == ["none", "none", "1/2", "1/2"] and "fec = 1/2" in repr(merged)
    assert merged.bit_errors.tolist() == (runs[0].bit_errors + runs[1].bit_errors).tolist()


def test_only_independent_runs_of_one_experiment_merge() -> None:
    def ber(**flags: object) -> padsm.Result:
        return padsm.ber(**{"snr_db": 10, "trials": 100} | flags)

    def curve(seed: int) -> padsm.Result:
        return padsm.curve(vary="power=0", seed=seed, seeds=3, frames=3)

    for results, problem in [
        ([ber(seed=1), padsm.merge([ber(seed=2), ber(seed=1)])], "the seed 1"),
        ([curve(1), curve(3)], "the seed 3"),
        ([ber(seed=1), ber(seed=2, nt=2)], "differ in nt: 4 and 2"),
        ([ber(seed=1), ber(seed=2, snr_db=11)], "differ in the points"),
        (
            [ber(snr_db=None, power_dbm=0, trials_per_draw="all", seed=seed) for seed in (1, 2)],
            "no common error rate",
        ),
        ([padsm.theory(snr_db=10)], "merge only results of ber"),
        ([], "no results"),
    ]:
        with pytest.raises(ValueError, match=problem):
            padsm.merge(results)


def test_warnings_and_help_are_the_commands() -> None:
    with pytest.warns(padsm.PadsmWarning, match="--csi has no effect"):
        padsm.ber(snr_db=10, trials=100, csi="aged")
    assert "k_factor: The linear" in padsm.ber.__doc__
