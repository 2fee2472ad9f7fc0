//! Structs that the results of many jobs share: the emulated conditions, the chosen taps and the radio's
//! report.

use serde::Serialize;

use crate::flowgraph::Flowgraph;
use padsm_hardware::radio::{ReadBack, StreamErrors};
use padsm_phy::modem::{Modem, Modulation};
use padsm_phy::waveform::Waveform;

/// The settings under which an emulated run was made.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Conditions {
    /// The environment's name, or `measured channel`.
    pub environment: &'static str,
    /// The seed of the channel and its noise.
    pub seed: u64,
    /// The modulation scheme of the data frames, with its pilots.
    #[serde(flatten)]
    pub scheme: SchemeInUse,
    /// The number of taps in use.
    pub nt: usize,
    /// The number of receive antennas.
    pub nr: usize,
    /// The PSK order, which is 16 for 16-QAM.
    pub psk: usize,
    /// The rows of the codebook, such as `012 120`, unless it is the paper's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub codebook: Option<String>,
    /// The FEC, as `--fec` names it.
    pub fec: String,
    /// The detector's name, such as `lcml`.
    pub detector: &'static str,
    /// The channel estimator of the schemes `sm` and `qam`. Those schemes do not use `detector`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub estimator: Option<&'static str>,
    /// Whether the frames are wideband. If so, the equaliser makes the decisions and `detector` is not used.
    pub wideband: bool,
    /// Slots per second.
    pub symbol_rate: f64,
    /// The power at the waveguide's feed.
    pub power_dbm: f64,
    #[serde(skip)]
    pub(crate) waveguide_taps: usize,
    #[serde(skip)]
    pub(crate) waveform: Waveform,
}

impl Conditions {
    /// Overwrites the modulation, FEC and frame format with `mode`, the MCS that a two-way run used most.
    pub(crate) fn set_mode(&mut self, mode: padsm_mac::Mode) {
        self.scheme = SchemeInUse::new(mode.modem, mode.modulation);
        (self.nt, self.psk) = (mode.modulation.nt(), mode.modulation.psk());
        (self.fec, self.wideband) = (mode.fec.to_string(), mode.wideband);
    }

    pub(crate) fn of(flowgraph: &Flowgraph) -> Self {
        let Flowgraph { modulation, nr, setup, .. } = *flowgraph;
        Self {
            environment: flowgraph.environment_name,
            seed: setup.seed,
            scheme: SchemeInUse::of(flowgraph),
            estimator: flowgraph.modem.pilots().map(|_| flowgraph.estimator.name()),
            nt: modulation.nt(),
            nr,
            psk: modulation.psk(),
            codebook: modulation.own_codebook().map(ToString::to_string),
            fec: flowgraph.fec.to_string(),
            detector: flowgraph.detector.name(),
            wideband: setup.wideband,
            symbol_rate: setup.symbol_rate,
            power_dbm: setup.power_dbm,
            waveguide_taps: flowgraph.propagation.environment.taps,
            waveform: setup.waveform,
        }
    }
}

/// The scheme of a run's data frames.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct SchemeInUse {
    /// `dsm`, `sm`, `qam`, or the name of a program's own scheme.
    pub scheme: &'static str,
    /// With `sm` or `qam`, the pilot slots in each burst, as they were sent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pilots: Option<usize>,
    /// With `sm` or `qam`, the slots from the start of one pilot burst to the start of the next.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pilot_interval_slots: Option<usize>,
    #[serde(skip)]
    pub(crate) modem: Modem,
    #[serde(skip)]
    pub(crate) modulation: Modulation,
}

impl SchemeInUse {
    pub(crate) fn new(modem: Modem, modulation: Modulation) -> Self {
        let (pilots, nt) = (modem.pilots(), modulation.nt());
        Self {
            scheme: modem.name(),
            pilots: pilots.map(|pilots| pilots.count(nt)),
            pilot_interval_slots: pilots.map(|pilots| pilots.interval(nt)),
            modem,
            modulation,
        }
    }

    pub(crate) fn of(flowgraph: &Flowgraph) -> Self {
        Self::new(flowgraph.modem, flowgraph.modulation)
    }

    /// The pilots in words, or nothing for a scheme without pilots.
    pub(crate) fn describe_pilots(&self) -> String {
        let pilots = self.pilots.zip(self.pilot_interval_slots);
        pilots.map(|(count, slots)| format!("{count} in every {slots} slots")).unwrap_or_default()
    }
}

impl std::fmt::Display for SchemeInUse {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str(&self.modem.describe(self.modulation))
    }
}

/// The taps in use.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct ChosenTaps {
    /// The taps' numbers, in ascending order.
    pub taps: Vec<usize>,
    /// The taps' numbers, in the order in which the transmitter uses them.
    pub tap_order: Vec<usize>,
    /// Why these taps were chosen, in a few words.
    #[serde(skip)]
    pub(crate) reason: String,
}

impl ChosenTaps {
    pub(crate) fn new(tap_order: &[usize], reason: impl Into<String>) -> Self {
        let mut taps = tap_order.to_vec();
        taps.sort_unstable();
        Self { taps, tap_order: tap_order.into(), reason: reason.into() }
    }
}

/// A real radio that a job used.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct RadioReport {
    /// The radio's settings as read back from the driver. If the radio transmitted, these are its transmit
    /// settings.
    pub device: ReadBack,
    /// How the switch was moved, such as `in-band`, if this end has the waveguide.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub switch: Option<&'static str>,
    /// Counts of the radio's stream errors, such as overflows and underflows.
    #[serde(flatten)]
    pub errors: StreamErrors,
    /// The mean symbol rate including pauses, if `tx` or `link` transmitted through a radio that has a
    /// hardware clock.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mean_symbol_rate: Option<f64>,
    /// The `switch.advance` that the run measured for itself, if it did.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub calibrated_advance_slots: Option<f64>,
}

impl RadioReport {
    /// Builds the report and logs a warning for any stream errors. Call it once, at the end of a job.
    pub(crate) fn new(device: &ReadBack, switch: Option<&'static str>, errors: StreamErrors) -> Self {
        errors.warn();
        Self {
            device: device.clone(),
            switch,
            errors,
            mean_symbol_rate: None,
            calibrated_advance_slots: None,
        }
    }
}
