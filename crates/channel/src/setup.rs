//! The settings of the emulated hardware. Each fault's default is off.

use padsm_common::math::{from_db, to_db};
use padsm_phy::waveform::Waveform;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct SwitchModel {
    /// The seconds that a tap takes to turn on or off, along a straight ramp.
    pub settling: f64,
    /// How far below its full level an unselected tap radiates.
    pub isolation_db: Option<f64>,
    /// How many slots after the samples the switch moves.
    pub skew: f64,
    /// Whether the control lines lack the delay that the pulse has in the waveguide.
    pub unmatched_lines: bool,
    /// The tap that the switch stays on, whatever the control lines say.
    pub stuck_at: Option<usize>,
    /// A tap that never turns off, and one that never turns on. The others work.
    pub stuck_on: Option<usize>,
    pub dead: Option<usize>,
}

impl SwitchModel {
    /// The amplitude through an unselected tap.
    pub fn leak(&self) -> f64 {
        self.isolation_db.map_or(0.0, |db| from_db(-db).sqrt())
    }
}

/// What the antennas hear beside the link. Each field starts with the source's level, in dB against the signal of
/// the strongest tap.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Interference {
    /// A steady tone, and its distance from the link's carrier in Hz.
    pub spur: Option<(f64, f64)>,
    /// A noise-like signal that is one symbol rate wide, and its distance from the link's carrier in Hz.
    pub neighbour: Option<(f64, f64)>,
    /// Bursts of white noise, with their period and their length in slots.
    pub impulses: Option<(f64, [f64; 2])>,
}

impl Interference {
    /// The peak that the spur and the neighbour reach together, where the strongest tap's signal has an
    /// amplitude of 1. Impulses get no headroom, so they clip as on a real converter.
    pub fn peak(&self) -> f64 {
        let amplitude = |source: Option<(f64, f64)>| source.map_or(0.0, |(db, _)| from_db(db / 2.0));
        amplitude(self.spur) + 4.0 * amplitude(self.neighbour)
    }
}

/// What the two radios do to the signal.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Impairments {
    /// `None` turns the thermal noise off altogether.
    pub noise_figure_db: Option<f64>,
    /// The CFO in Hz, as the UE sees it.
    pub carrier_offset: f64,
    /// How much faster the receiver's sample clock runs, as a fraction.
    pub clock_offset: f64,
    /// A delay common to all taps, in slots.
    pub delay: f64,
    /// The 3 dB linewidth of the carrier, in Hz.
    pub linewidth: f64,
    /// The receiver's DC, against the signal of the strongest tap.
    pub dc_db: Option<f64>,
    /// The IQ imbalance: the receiver's Q branch against its I branch.
    pub iq_gain_db: f64,
    pub iq_phase_degrees: f64,
    pub converter_bits: Option<u32>,
    /// The received power that reaches the converter's full scale. `None` fits it to the channel.
    pub full_scale_dbm: Option<f64>,
    /// Whether the receiver sees the spectrum inverted, as behind a high-side oscillator.
    pub inverted: bool,
    /// The transmitter's unmodulated carrier, against its signal. It goes through the switch.
    pub carrier_leak_db: Option<f64>,
    /// The samples per slot that the receiving radio takes, if they are not the waveform's.
    pub receiver_sps: Option<f64>,
    pub interference: Interference,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Setup {
    pub waveform: Waveform,
    pub symbol_rate: f64,
    /// The mean power at the waveguide's feed.
    pub power_dbm: f64,
    /// Whether each tap has its own delay. The paper's flat channel has none.
    pub tap_delays: bool,
    /// Whether the signal goes from the UE to the feed, and so meets its echoes before the switch.
    pub upward: bool,
    /// Whether the transmitter sends wideband frames. The emulator itself treats all frames alike.
    pub wideband: bool,
    pub switch: SwitchModel,
    pub impairments: Impairments,
    pub seed: u64,
}

impl Setup {
    /// Faultless hardware, without noise.
    pub fn ideal(waveform: Waveform, symbol_rate: f64) -> Self {
        Self {
            waveform,
            symbol_rate,
            power_dbm: 0.0,
            tap_delays: false,
            upward: false,
            wideband: false,
            switch: SwitchModel::default(),
            impairments: Impairments::default(),
            seed: 1,
        }
    }

    pub fn sample_rate(&self) -> f64 {
        self.symbol_rate * self.waveform.sps() as f64
    }

    /// The noise power over the symbol rate, which is what the matched filter lets through.
    pub fn noise_dbm(&self) -> Option<f64> {
        self.impairments.noise_figure_db.map(|figure| -174.0 + figure + to_db(self.symbol_rate))
    }

    /// This hardware while the base station listens to the beacon.
    ///
    /// The oscillators' offset appears mirrored. The switch and the converter share a clock, and a
    /// delay does nothing to a tone but rotate it, so timing faults do not apply. Echoes do apply, since they change
    /// the tone's level.
    pub fn uplink(&self) -> Self {
        let carrier_offset = -self.impairments.carrier_offset;
        Self {
            tap_delays: false,
            upward: true,
            switch: SwitchModel { unmatched_lines: false, ..self.switch },
            impairments: Impairments {
                carrier_offset,
                clock_offset: 0.0,
                delay: 0.0,
                receiver_sps: None,
                ..self.impairments
            },
            seed: !self.seed,
            ..*self
        }
    }
}
