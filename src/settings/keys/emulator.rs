//! The keys of the emulator: its radios, its switch and its channel.

use padsm_channel::{Blockage, Shadowing};
use padsm_phy::waveform::MAX_TAPS;

use super::prelude::*;

const LEVEL: Or<Number> = Or("off", Number(DB, -200.0, 60.0));
const TAP: Or<Count> = Or("off", Count(PLAIN, 0, MAX_TAPS - 1));
const INTERFERER_OFFSET: Or<Number> = Or("auto", Number(HERTZ, -1e12, 1e12));
const ENVIRONMENTS: Choice<&str> =
    Choice(&[("office", "office"), ("factory", "factory"), ("canyon", "canyon"), ("custom", "custom")]);
const SHADOWING: Choice<Shadowing> = Choice(&[
    ("shared", Shadowing::Shared),
    ("independent", Shadowing::Independent),
    ("off", Shadowing::Off),
]);

pub(super) const MODELLED: Condition =
    Condition(|flowgraph| flowgraph.measured.is_none(), "a measured channel takes the model's place");
const IMPULSES: &[Condition] =
    &[Condition(|flowgraph| !flowgraph.builder.is("radio.impulses", "off"), "radio.impulses is off")];

const HAS_BLOCKER: &[Condition] =
    &[Condition(|flowgraph| !flowgraph.builder.is("channel.blocker", "off"), "it needs channel.blocker")];

keys! {
    /// The mean power at the waveguide's feed. The beacon has the same power.
    RADIO_POWER: f64 = key("radio.power", "0 dBm", &Number(DBM, -150.0, 100.0), EMULATOR | SCALE)
        .flag("power-dbm", "DBM", SET_UP).aliases(&["power_dbm"]);
    /// The receiver's noise figure, over -174 dBm/Hz. `off` removes all noise.
    RADIO_NOISE_FIGURE: Option<f64> = key("radio.noise_figure", "7 dB", &Or("off", Number(DB, 0.0, 100.0)), EMULATOR | SCALE);
    /// The carrier frequency offset (CFO) that the UE sees, in Hz or in `ppm` of `channel.air_frequency`. The base
    /// station sees the opposite offset.
    RADIO_CARRIER_OFFSET: f64 = key("radio.carrier_offset", "40 kHz", &OffIsZero(Offset(-1e10, 1e10)), EMULATOR);
    /// How much faster the receiver samples than the transmitter.
    RADIO_CLOCK_OFFSET: f64 = key("radio.clock_offset", "10 ppm", &OffIsZero(Number(PPM, -1000.0, 1000.0)), DOWNLINK);
    /// A delay common to all taps.
    RADIO_DELAY: f64 = key("radio.delay", "off", &OffIsZero(Number(SLOTS, 0.0, 1000.0)), DOWNLINK);
    /// Phase noise, as the carrier's 3 dB linewidth.
    RADIO_PHASE_NOISE: f64 = key("radio.phase_noise", "off", &OffIsZero(Number(HERTZ, 0.0, 1e9)), EMULATOR);
    /// The receiver's DC offset, relative to the strongest tap's signal.
    RADIO_DC: Option<f64> = key("radio.dc", "off", &LEVEL, EMULATOR);
    /// The gain of the receiver's Q branch relative to its I branch.
    RADIO_IQ_GAIN: f64 = key("radio.iq_gain", "off", &OffIsZero(Number(DB, -6.0, 6.0)), EMULATOR);
    /// The phase error of the receiver's Q branch.
    RADIO_IQ_PHASE: f64 = key("radio.iq_phase", "off", &OffIsZero(Number(DEGREES, -45.0, 45.0)), EMULATOR);
    /// Whether the receiver sees the spectrum inverted, as behind a high-side oscillator.
    RADIO_INVERTED: bool = key("radio.inverted", "false", &BOOLEAN, EMULATOR);
    /// The transmitter's carrier (LO) leakage, relative to its signal.
    RADIO_CARRIER_LEAK: Option<f64> = key("radio.carrier_leak", "off", &LEVEL, EMULATOR);
    /// The receiving radio's sample rate in samples per slot, such as 3.84, if it differs from
    /// `waveform.sps`.
    RADIO_SPS: Option<f64> = key("radio.sps", "off", &Or("off", Number(PLAIN, 3.0, 256.0)), DOWNLINK);
    /// The level of an interfering tone, relative to the strongest tap's signal.
    RADIO_SPUR: Option<f64> = key("radio.spur", "off", &LEVEL, EMULATOR);
    /// The spur's distance from the link's carrier. `auto` is a tenth of the symbol rate.
    RADIO_SPUR_OFFSET: Option<f64> = key("radio.spur_offset", "auto", &INTERFERER_OFFSET, EMULATOR)
        .when(&[Condition(|flowgraph| !flowgraph.builder.is("radio.spur", "off"), "radio.spur is off")]);
    /// The level of an adjacent-channel signal, noise-like and one symbol rate wide, relative to the
    /// strongest tap's signal.
    RADIO_NEIGHBOUR: Option<f64> = key("radio.neighbour", "off", &LEVEL, EMULATOR);
    /// The adjacent-channel signal's offset from the link's carrier. `auto` is six symbol rates, or the
    /// band's edge if the sampled band is narrower.
    RADIO_NEIGHBOUR_OFFSET: Option<f64> = key("radio.neighbour_offset", "auto", &INTERFERER_OFFSET, EMULATOR)
        .when(&[Condition(|flowgraph| !flowgraph.builder.is("radio.neighbour", "off"), "radio.neighbour is off")]);
    /// The level of bursts of white noise, relative to the strongest tap's signal. They clip the ADC unless
    /// `radio.full_scale` leaves room.
    RADIO_IMPULSES: Option<f64> = key("radio.impulses", "off", &LEVEL, EMULATOR);
    /// The time from one burst of noise to the next.
    RADIO_IMPULSE_PERIOD: f64 = key("radio.impulse_period", "2000 slots", &Number(SLOTS, 0.01, 1e9), EMULATOR).when(IMPULSES);
    /// The length of each burst of noise.
    RADIO_IMPULSE_LENGTH: f64 = key("radio.impulse_length", "4 slots", &Number(SLOTS, 0.01, 1e9), EMULATOR).when(IMPULSES);
    /// The resolution of the DAC and of the ADC, in bits.
    RADIO_CONVERTER_BITS: Option<usize> = key("radio.converter_bits", "12", &Or("off", Count(BITS, 2, 24)), EMULATOR);
    /// The received power that reaches 0 dBFS.
    RADIO_FULL_SCALE: Option<f64> = key("radio.full_scale", "auto", &Or("auto", Number(DBM, -150.0, 100.0)), EMULATOR);
    /// On the two-way link, each answer is delayed by a random time up to this limit.
    RADIO_LATENCY: f64 = key("radio.latency", "off", &OffIsZero(Number(SECONDS, 0.0, 1.0)), TWO_WAY_AIR);

    /// The time to turn a tap on or off.
    SWITCH_SETTLING: f64 = key("switch.settling", "15 ns", &OffIsZero(Number(SECONDS, 0.0, 1.0)), EMULATOR)
        .label("Settling time");
    /// The attenuation of each unselected tap.
    SWITCH_ISOLATION: Option<f64> = key("switch.isolation", "60 dB", &Or("off", Number(DB, 0.0, 200.0)), EMULATOR)
        .label("Switch isolation");
    /// How late the switch moves relative to the samples.
    SWITCH_SKEW: f64 = key("switch.skew", "0.05 slot", &OffIsZero(Number(SLOTS, -1000.0, 1000.0)), EMULATOR)
        .label("Switch skew");
    /// Whether the control lines are matched to the pulse's delay in the waveguide.
    SWITCH_CONTROL_LINES: bool =
        key("switch.control_lines", "matched", &Choice(&[("matched", false), ("unmatched", true)]), DOWNLINK);
    /// A tap that the switch never leaves, as when the switch is not running.
    SWITCH_STUCK_AT: Option<usize> = key("switch.stuck_at", "off", &TAP, EMULATOR);
    /// A tap that never turns off.
    SWITCH_STUCK_ON: Option<usize> = key("switch.stuck_on", "off", &TAP, EMULATOR);
    /// A tap that never turns on.
    SWITCH_DEAD: Option<usize> = key("switch.dead", "off", &TAP, EMULATOR);

    /// The environment, which gives the defaults of `[geometry]`.
    CHANNEL_ENVIRONMENT: &str = key("channel.environment", "office", &ENVIRONMENTS, EMULATOR | DELAYS | LAYOUT).column("environment");
    /// The seed of the emulated channel and its noise.
    CHANNEL_SEED: u64 = key("channel.seed", "1", &Seed, EMULATOR).flag("seed", "N", SET_UP | BER).column("seed");
    /// The carrier frequency on the air.
    CHANNEL_AIR_FREQUENCY: f64 = key("channel.air_frequency", "16.95 GHz", &Number(HERTZ, 1e8, 1e12), EMULATOR | THEORY);
    /// The UE's speed along the waveguide, which gives Doppler.
    CHANNEL_SPEED: f64 = key("channel.speed", "0 m/s", &OffIsZero(Number(SPEED, -300.0, 300.0)), EMULATOR | THEORY)
        .when(&[MODELLED]).label("UE speed");
    /// Whether the UE [travels](../internals/emulator.md#a-channel-that-changes) at `channel.speed`.
    CHANNEL_MOVING: bool = key("channel.moving", "false", &BOOLEAN, EMULATOR);
    /// The decorrelation distance over which [shadowing and blockage
    /// change](../internals/emulator.md#one-field-over-the-area) as the UE moves.
    CHANNEL_DECORRELATION: f64 = key("channel.decorrelation", "10 m", &Number(METRES, 0.01, 1e4), EMULATOR)
        .when(&[MODELLED]);
    /// Scripted blockage, such as `["1 s to 3 s", "4 s to 5 s on taps 3,7-9 by 20 dB"]`.
    CHANNEL_EVENTS: Option<Vec<Blockage>> =
        key("channel.events", "off", &Or("off", Custom(lists::events, "a list of events")), EMULATOR);
    /// The speed of [a blocker](../internals/emulator.md#a-channel-that-changes) who walks once through the area, from the feed to
    /// the far end, and shades the taps in turn.
    CHANNEL_BLOCKER: f64 = key("channel.blocker", "off", &OffIsZero(Number(SPEED, 0.0, 1000.0)), EMULATOR);
    /// The length of waveguide that the blocker shades at any one time.
    CHANNEL_BLOCKER_WIDTH: f64 = key("channel.blocker_width", "3 m", &Number(METRES, 0.01, 1e4), EMULATOR).when(HAS_BLOCKER);
    /// The attenuation of each tap that the blocker shades.
    CHANNEL_BLOCKER_LOSS: f64 = key("channel.blocker_loss", "20 dB", &Number(DB, 0.0, 300.0), EMULATOR).when(HAS_BLOCKER);
    /// On the two-way link, the probability that a frame is erased, in each direction.
    CHANNEL_FRAME_LOSS: f64 = key("channel.frame_loss", "off", &OffIsZero(Number(PLAIN, 0.0, 1.0)), TWO_WAY_AIR);
    /// Whether the model has path loss.
    CHANNEL_PATH_LOSS: bool = key("channel.path_loss", "true", &BOOLEAN, EMULATOR).when(&[MODELLED]);
    /// Whether the antennas share their blockage and shadowing.
    CHANNEL_SHADOWING: Shadowing = key("channel.shadowing", "shared", &SHADOWING, EMULATOR)
        .when(&[MODELLED]).flag("shadowing", "READING", BER).column("shadowing");
    /// Whether a tap's line of sight can be blocked.
    CHANNEL_BLOCKAGE: bool = key("channel.blockage", "true", &BOOLEAN, EMULATOR).when(&[MODELLED]);
    /// Whether the model has scattered rays.
    CHANNEL_SCATTER: bool = key("channel.scatter", "true", &BOOLEAN, EMULATOR).when(&[MODELLED]);
    /// Whether the small-scale fading stays constant from the sweep to the data, or is redrawn for each slot
    /// of the beacon.
    CHANNEL_BEACON_FADING: bool = key("channel.beacon_fading", "frozen", &Choice(&[("frozen", false), ("redrawn", true)]), UPLINK)
        .flag("beacon-fading", "READING", BER).column("beacon_fading");
    /// Whether each tap has its own delay. `false` gives the paper's flat channel.
    CHANNEL_TAP_DELAYS: bool = key("channel.tap_delays", "true", &BOOLEAN, DOWNLINK | DELAYS).when(&[Condition(
        |flowgraph| flowgraph.measured.is_none() || flowgraph.paths().is_some(),
        "a sweep file has no delays",
    )]);
    /// Spreads the scatter [over delay](../internals/emulator.md#echoes). Give a mean excess delay, such as `"30 ns"`, or
    /// `auto` for the environment's.
    CHANNEL_ECHOES: Option<f64> = key("channel.echoes", "off", &Or("auto", OffIsZero(Number(SECONDS, 0.0, 1e-5))), EMULATOR | DELAYS)
        .when(&[MODELLED, Condition(|flowgraph| flowgraph.propagation.scatter, "it needs channel.scatter = true")])
        .label("Mean delay of the echoes");
    /// A channel file or a sweep file that takes the model's place. See [channel files](channel-files.md) and
    /// [sweeps](sweep-files.md#a-sweep-as-the-channel). In a flowgraph, the path is relative to the flowgraph.
    CHANNEL_MEASURED: Option<String> = key("channel.measured", "off", &Or("off", Custom(lists::name, "a path")), EMULATOR | DELAYS | LAYOUT)
        .flag("measured", "FILE", SET_UP | BER);
    /// A gain in dB that is added to the measured file's values. With auto, a sweep's levels are converted to
    /// gains using the calibration that the file states.
    CHANNEL_MEASURED_OFFSET: Option<f64> = key("channel.measured_offset", "auto", &Or("auto", Number(DB, -300.0, 300.0)), EMULATOR)
        .first_default("0 dB")
        .when(&[Condition(|flowgraph| flowgraph.measured.is_some(), "it is for a measured channel")]);
}
