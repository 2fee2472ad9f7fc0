//! The `check` job: a flowgraph's rates and link budget, and warnings about why the link may fail.

use serde::Serialize;

use super::{Conditions, Control};
use crate::flowgraph::{Budget, Flowgraph};
use padsm_common::error::Error;

/// Works out a flowgraph's bit rate, bandwidth, link budget and delay spread.
///
/// ```
/// # use padsm::{Flowgraph, jobs::{Check, Control}};
/// let fast = Flowgraph::shipped("office")?.with(&["waveform.symbol_rate=50M"])?;
/// let result = Check::new(fast).run(&mut Control::new())?;
/// assert!(result.delay_spread_slots > 0.25 && !result.warnings.is_empty());
/// # Ok::<(), padsm::Error>(())
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Check {
    /// The set-up to check.
    pub flowgraph: Flowgraph,
}

/// The result of a [`Check`] job.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct CheckResult {
    /// The settings of the emulated link.
    #[serde(flatten)]
    pub conditions: Conditions,
    /// Bits per second while a frame's body is on the air.
    pub bit_rate: f64,
    /// Payload bits per second.
    pub payload_bit_rate: f64,
    /// The length of a full frame, in slots.
    pub frame_slots: usize,
    /// The fraction of a frame's slots that carry no payload.
    pub overhead: f64,
    /// The bandwidth that holds 99% of the radiated power.
    pub occupied_bandwidth_hz: f64,
    /// The taps that the flowgraph's rule picks, in ascending order.
    pub taps: Vec<usize>,
    /// The noise power in a bandwidth equal to the symbol rate, unless noise is turned off.
    pub noise_dbm: Option<f64>,
    /// The link budget of each chosen tap.
    pub link_budget: Vec<TapBudget>,
    /// The delay spread in seconds: from the earliest chosen tap to the latest, or to the last echo if there
    /// are echoes.
    pub delay_spread_s: f64,
    /// The delay spread in slots.
    pub delay_spread_slots: f64,
    /// The fraction of the received power that arrives too early or too late for the receiver to use, and so
    /// is intersymbol interference.
    pub out_of_reach_share: f64,
    /// The mutual information of the receiver's LLRs, in bits per slot, as a mean over a few frames.
    pub gmi_bits: f64,
    /// The FER predicted from `gmi_bits`, if the link has FEC.
    pub predicted_fer: Option<f64>,
    /// Each reason why the link may not carry data, with its fix.
    pub warnings: Vec<String>,
    /// The carrier frequency at which the path loss was computed. A measured channel has none.
    pub air_frequency_hz: Option<f64>,
}

/// The link budget of one tap.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct TapBudget {
    /// The tap's number on the waveguide.
    pub tap: usize,
    /// The distance from the tap to the UE. A measured channel has no distances.
    pub distance_m: Option<f64>,
    /// The loss from the feed to the UE, with a line of sight and no shadowing.
    pub clear_loss_db: Option<f64>,
    /// The received power in this seed's channel, averaged over the antennas.
    pub received_dbm: f64,
    /// The SNR through this tap: `received_dbm` minus the noise power.
    pub snr_db: Option<f64>,
    /// The propagation delay from the feed through this tap to the UE.
    pub delay_s: f64,
}

impl Check {
    /// Creates a job that checks `flowgraph`.
    pub fn new(flowgraph: Flowgraph) -> Self {
        Self { flowgraph }
    }

    /// Runs one emulated sweep, computes the link budget, and confirms each warning with a few frames. It is
    /// quick, so it reports no progress and cannot be cancelled.
    ///
    /// # Errors
    /// If the emulator cannot run the flowgraph.
    pub fn run(&self, _control: &mut Control) -> Result<CheckResult, Error> {
        let flowgraph = &self.flowgraph;
        flowgraph.check_emulation()?;
        let taps = flowgraph.choose_taps(&flowgraph.sweep());
        let (budget, prediction) = (Budget::new(flowgraph, &taps), flowgraph.predict(&taps)?);
        let rows = budget.taps.iter().map(|tap| TapBudget {
            tap: tap.tap,
            distance_m: tap.path.map(|(metres, _)| metres),
            clear_loss_db: tap.path.map(|(_, loss)| loss),
            received_dbm: tap.received_dbm,
            snr_db: budget.noise_dbm.map(|noise| tap.received_dbm - noise),
            delay_s: tap.delay,
        });
        Ok(CheckResult {
            conditions: Conditions::of(flowgraph),
            bit_rate: budget.gross_rate,
            payload_bit_rate: budget.net_rate,
            frame_slots: budget.frame_slots,
            overhead: budget.overhead(),
            occupied_bandwidth_hz: budget.bandwidth,
            taps: budget.taps.iter().map(|tap| tap.tap).collect(),
            noise_dbm: budget.noise_dbm,
            link_budget: rows.collect(),
            delay_spread_s: budget.delay_spread,
            delay_spread_slots: budget.delay_spread / flowgraph.symbol_rate().recip(),
            out_of_reach_share: budget.interference(flowgraph),
            gmi_bits: prediction.gmi_bits,
            predicted_fer: prediction.loss,
            warnings: flowgraph.warnings(&budget),
            air_frequency_hz: flowgraph.measured.is_none().then_some(flowgraph.propagation.frequency),
        })
    }
}
