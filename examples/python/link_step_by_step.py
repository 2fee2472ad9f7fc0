"""Tutorial 1: the link, step by step. It draws link.png. Each `# %%` starts a cell of a notebook."""

# %% A flowgraph holds the whole set-up. The transmit power is low enough for the noise to show in the plots.
import matplotlib.pyplot as plt
import numpy as np

import padsm

link = padsm.Flowgraph("office", {"radio.power": "-20 dBm"})
figure, ((levels, schedule), (arrival, symbols), (gains, ratios)) = plt.subplots(
    3, 2, figsize=(10, 9), layout="constrained"
)

# %% The base station listens to the UE's beacon through each tap, and keeps the strongest.
sweep = link.sweep()
taps = link.choose_taps(sweep)
print("taps:", taps)
levels.plot(sweep.rssi_db, ".-", color="grey")
levels.plot(taps, sweep.rssi_db[taps], "o")
levels.set(title="1. The sweep, and the chosen taps", xlabel="Tap", ylabel="RSSI (dBFS)")

# %% The feed is samples, and a tap code for each slot. The header is on one tap, and then the taps take turns.
payload = bytes(range(250)) * 6
feed = link.transmit(payload, taps)
print(feed)
slots = np.arange(160, 200)
schedule.step(slots, feed.codes[slots] - 1, where="mid")
schedule.set(title="2. The end of the header, and the first blocks", xlabel="Slot", ylabel="Tap", yticks=taps)

# %% The emulator adds the switch, the waveguide, the air, the radios' offsets and the noise.
heard = link.emulate(feed)
samples = np.arange(160 * link.sps, 200 * link.sps)
arrival.plot(samples / link.sps, abs(heard[samples]), label=["antenna 0", "antenna 1"])
arrival.set(title="3. The same slots at the antennas", xlabel="Slot", ylabel="Magnitude", ylim=(0, 0.6))
arrival.legend(ncols=2, loc="upper left")

# %% The receiver knows only the waveform's settings. Its blocks are the paper's Y_k = H S_k + N.
[frame] = link.receive(heard)
print(frame)
print("blocks:", frame.blocks.shape)
assert frame.payload == payload

# %% The detector correlates each slot with the same tap's slot in the previous block: z = y_before^H y_now.
sent = frame.modulation.encode(frame.bits)
by_tap = frame.blocks @ (sent != 0).transpose(0, 2, 1)
z = np.sum(by_tap[:-1].conj() * by_tap[1:], axis=1)
for member, tap in enumerate(taps):
    points = z[:, member] / abs(z).mean()
    symbols.plot(points.real, points.imag, ".", markersize=2, label=f"tap {tap}")
symbols.set(title="4. Differential 8-PSK on each tap", xlabel="In-phase", ylabel="Quadrature")
symbols.axis("equal")
symbols.legend(markerscale=4, loc="upper right")

# %% The detector needs no CSI, but the frame gives an estimate: the true channel times a complex factor.
true = link.channel().gains[:, taps]
found = frame.channel * np.vdot(frame.channel, true) / np.vdot(frame.channel, frame.channel)
print(f"error of the channel: {20 * np.log10(np.linalg.norm(found - true) / np.linalg.norm(true)):.0f} dB")
true, found = true.ravel() / abs(true).max(), found.ravel() / abs(true).max()
gains.plot(true.real, true.imag, "o", markersize=10, fillstyle="none", label="emulated")
gains.plot(found.real, found.imag, "+", label="received")
gains.set(title="5. Each tap's gain to each antenna", xlabel="In-phase", ylabel="Quadrature")
gains.axis("equal")
gains.legend()

# %% Each bit comes with its LLR. The index bits, which set the order of the taps, come first in a block.
llr = frame.llr.reshape(-1, frame.modulation.block_bits)
index_bits, psk_bits = np.split(llr, [frame.modulation.index_bits], axis=1)
ratios.hist(
    [index_bits.ravel(), psk_bits.ravel()], bins=80, histtype="step", label=["index bits", "PSK bits"]
)
ratios.set(title="6. Soft bits", xlabel="ln(P(0) / P(1))", ylabel="Bits")
ratios.legend()
figure.savefig("link.png", dpi=80)
