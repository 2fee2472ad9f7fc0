//! The parts that the results of many jobs have in common.

use serde::Serialize;

use crate::flowgraph::Flowgraph;
use padsm_hardware::radio::{ReadBack, StreamErrors};
use padsm_phy::modem::Modulation;
use padsm_phy::waveform::Waveform;

/// The settings under which an emulated run was made.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Conditions {
    /// The environment's name, or `measured channel`.
    pub environment: &'static str,
    /// The seed of the channel and its noise.
    pub seed: u64,
    /// The taps in use.
    pub nt: usize,
    /// The receive antennas.
    pub nr: usize,
    /// The PSK order.
    pub psk: usize,
    /// The rows of the codebook, such as `012 120`, unless it is the paper's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub codebook: Option<String>,
    /// The code, as `--fec` names it.
    pub fec: String,
    /// The detector's name, such as `lcml`.
    pub detector: &'static str,
    /// Whether the frames are wideband ones, which the equaliser decides in place of that detector.
    pub wideband: bool,
    /// Slots per second.
    pub symbol_rate: f64,
    /// The power at the waveguide's feed.
    pub power_dbm: f64,
    #[serde(skip)]
    pub(crate) waveguide_taps: usize,
    #[serde(skip)]
    pub(crate) modulation: Modulation,
    #[serde(skip)]
    pub(crate) waveform: Waveform,
}

impl Conditions {
    /// Puts in the mode that a two-way run used most.
    pub(crate) fn set_mode(&mut self, mode: padsm_mac::Mode) {
        (self.modulation, self.nt, self.psk) = (mode.modulation, mode.modulation.nt(), mode.modulation.psk());
        (self.fec, self.wideband) = (mode.fec.to_string(), mode.wideband);
    }

    pub(crate) fn of(flowgraph: &Flowgraph) -> Self {
        let Flowgraph { modulation, nr, setup, .. } = *flowgraph;
        Self {
            environment: flowgraph.environment_name,
            seed: setup.seed,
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
            modulation,
            waveform: setup.waveform,
        }
    }
}

/// The taps in use.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct ChosenTaps {
    /// Their numbers, in ascending order.
    pub taps: Vec<usize>,
    /// The same, in the transmitter's order.
    pub tap_order: Vec<usize>,
    /// Why these were chosen, in a few words.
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
    /// Its settings: those of the transmitter, if it sent.
    pub device: ReadBack,
    /// How the switch was moved, such as `in-band`, if this end has the waveguide.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub switch: Option<&'static str>,
    /// What went wrong in its streams.
    #[serde(flatten)]
    pub errors: StreamErrors,
    /// The slots sent per second, pauses included, if `tx` or `link` sent them through a radio with a clock.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mean_symbol_rate: Option<f64>,
    /// The `switch.advance` that the run measured for itself, if it did.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub calibrated_advance_slots: Option<f64>,
}

impl RadioReport {
    /// It warns of the errors, so a job makes one, at its end.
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
