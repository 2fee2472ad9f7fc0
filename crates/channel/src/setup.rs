//! The settings of the emulated hardware. Each fault's default is off.

use padsm_common::math::{from_db, to_db};
use padsm_phy::waveform::Waveform;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct SwitchModel {
    /// The time in seconds that a tap takes to turn on or off, as a linear ramp.
    pub settling: f64,
    /// The attenuation of an unselected tap, in dB. `None` means perfect isolation.
    pub isolation_db: Option<f64>,
    /// How late the switch moves relative to the samples, in slots.
    pub skew: f64,
    /// Whether the control lines are not delay-matched to the waveguide, so that distant taps switch before
    /// their pulse arrives.
    pub unmatched_lines: bool,
    /// The tap that the switch stays on, whatever the control lines say.
    pub stuck_at: Option<usize>,
    /// A faulty tap that never turns off (`stuck_on`), and one that never turns on (`dead`). The other taps
    /// work.
    pub stuck_on: Option<usize>,
    pub dead: Option<usize>,
}

impl SwitchModel {
    /// The amplitude through an unselected tap.
    pub fn leak(&self) -> f64 {
        self.isolation_db.map_or(0.0, |db| from_db(-db).sqrt())
    }
}

/// Interference at the receive antennas. The first value of each field is that source's level, in dB relative
/// to the strongest tap's signal.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Interference {
    /// A steady tone: its level in dB, and its offset from the link's carrier in Hz.
    pub spur: Option<(f64, f64)>,
    /// A noise-like adjacent signal, one symbol rate wide: its level in dB, and its offset from the link's
    /// carrier in Hz.
    pub neighbour: Option<(f64, f64)>,
    /// Bursts of white noise: their level in dB, and their `[period, length]` in slots.
    pub impulses: Option<(f64, [f64; 2])>,
}

impl Interference {
    /// Returns the peak amplitude of the spur plus the adjacent signal, relative to the strongest tap's
    /// signal. Impulses are left out, so they get no ADC headroom and clip as on a real converter.
    pub fn peak(&self) -> f64 {
        let amplitude = |source: Option<(f64, f64)>| source.map_or(0.0, |(db, _)| from_db(db / 2.0));
        amplitude(self.spur) + 4.0 * amplitude(self.neighbour)
    }
}

/// The impairments of the transmitting and receiving radios.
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
    /// The receiver's DC offset, in dB relative to the strongest tap's signal.
    pub dc_db: Option<f64>,
    /// The IQ gain imbalance: the gain of the receiver's Q branch over its I branch, in dB.
    pub iq_gain_db: f64,
    pub iq_phase_degrees: f64,
    pub converter_bits: Option<u32>,
    /// The received power that reaches the ADC's full scale. With `None` it is chosen to suit the channel.
    pub full_scale_dbm: Option<f64>,
    /// Whether the receiver sees the spectrum inverted, as behind a high-side oscillator.
    pub inverted: bool,
    /// The transmitter's carrier (LO) leakage, in dB relative to its signal. It passes through the switch
    /// with the signal.
    pub carrier_leak_db: Option<f64>,
    /// The receiving radio's sample rate in samples per slot, if it differs from the waveform's.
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
    /// Whether this is the uplink, from the UE to the feed, where the signal passes through the multipath
    /// before the switch.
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

    /// Returns the noise power in a bandwidth of one symbol rate, which is what the matched filter passes.
    pub fn noise_dbm(&self) -> Option<f64> {
        self.impairments.noise_figure_db.map(|figure| -174.0 + figure + to_db(self.symbol_rate))
    }

    /// Returns the set-up for the uplink, on which the base station receives the UE's beacon.
    ///
    /// The CFO changes sign. Timing impairments are removed, because the switch and the ADC share a clock,
    /// and a delay only rotates a tone's phase. Echoes remain, because they change the tone's level.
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
