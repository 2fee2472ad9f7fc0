"""Tutorial 3: a search for a better codebook for three taps, and what it really gains."""

# %% Any four of the six permutations carry the paper's 11 bits in a block, so all have the same rate.
from itertools import permutations

import numpy as np

import padsm

paper = padsm.Modulation(nt=3).codebook.tolist()
# Applying one permutation to every row gives an equivalent codebook, so the first row may be the identity.
identity, *others = permutations(range(3))
candidates = [[identity, *rows] for rows in permutations(others, 3)]

# %% Rank the candidates by their union bound. The best of 60 noisy simulations would overstate the gain.
best = min(candidates, key=lambda rows: padsm.theory(k_factor=12, snr_db=25, codebook=rows).union_bound[0])
print(f"the best of {len(candidates)}: {best}")


# %% Then simulate the gain, with confidence intervals, also in channels that the search did not use.
def compare(name: str, axis: str, values: list[int], **channel: object) -> None:
    flags = {axis: values, "errors": 20_000, **channel}
    old, new = (padsm.ber(None, codebook=rows, seed=seed, **flags) for rows, seed in [(paper, 1), (best, 2)])
    # The slope of the paper's curve turns a ratio of error rates into decibels.
    slope = np.log(old.ber[0] / old.ber[1]) / (values[1] - values[0])
    gain = np.log(old.ber[1] / new.ber[1]) / slope
    margin = np.hypot(*(np.log(run.ber_high[1] / run.ber[1]) for run in (old, new))) / slope
    verdict = "better" if gain > margin else "worse" if gain < -margin else "no gain shown"
    print(f"{name:22}{old.ber[1]:9.2e}{new.ber[1]:10.2e}{gain:+7.2f} ± {margin:.2f} dB  {verdict}")


print(f"{'':22}{'paper':>9}{'found':>10}   gain, at 95%")
compare("Rician, K=12, 25 dB", "snr_db", [22, 25], k_factor=12)
compare("Rayleigh, 25 dB", "snr_db", [22, 25], k_factor=0)
compare("office, -10 dBm", "power_dbm", [-13, -10], env="office", trials_per_draw=32)
