//! The `soak` job: runs a long two-way transfer through the emulator, with random faults.

mod packets;
mod stream;
mod trial;

use std::time::Instant;

use serde::Serialize;

use super::{Conditions, Control};
use crate::flowgraph::Flowgraph;
use crate::text::si;
use padsm_common::error::{Error, require};
use trial::Trial;

/// Sends a long stream through the emulated two-way link with random faults, and checks every byte.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Soak {
    /// The flowgraph of the link. Its seed also generates the data and the faults.
    pub flowgraph: Flowgraph,
    /// How many bytes to send, from 1 to 10¹⁴.
    pub bytes: u64,
    /// Whether to send the bytes as packets in both directions, instead of as one downlink stream. Several
    /// users always get packets.
    pub packets: bool,
}

/// The result of a [`Soak`] job. It passed unless it has an `error` or was `interrupted`.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct SoakResult {
    /// The settings of the emulated link.
    #[serde(flatten)]
    pub conditions: Conditions,
    /// The number of bytes that were to be sent.
    pub bytes: u64,
    /// The number of bytes that arrived and were checked.
    pub bytes_checked: u64,
    /// The number of received bytes that were wrong.
    pub bytes_wrong: u64,
    /// The number of packets that arrived, if packets were sent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub packets_checked: Option<u64>,
    /// The number of packets that their senders reported as dropped.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub packets_dropped: Option<u64>,
    /// The number of injected faults of each kind.
    pub faults: FaultCounts,
    /// How often the base station changed its taps.
    pub tap_change_count: u64,
    /// The number of data frames sent, including retransmissions.
    pub frames_sent: u64,
    /// The number of retransmitted frames.
    pub frames_repeated: u64,
    /// The number of frames that failed their CRC.
    pub frames_bad: u64,
    /// The emulated air time, in seconds.
    pub air_time_s: f64,
    /// The longest emulated time in which no byte arrived.
    pub longest_pause_s: f64,
    /// The process's peak resident memory in each tenth of the transfer, if the operating system reports it.
    pub memory_bytes: Vec<u64>,
    /// The growth of resident memory after the warm-up, if the run was long enough to measure it.
    pub memory_growth_bytes: Option<u64>,
    /// Whether the soak was cancelled.
    pub interrupted: bool,
    /// The message of the first check that failed.
    pub error: Option<String>,
    #[serde(skip)]
    pub(crate) elapsed_s: f64,
    /// Whether the link adapted its mode, so that `conditions` holds only the defaults.
    #[serde(skip)]
    pub(crate) adapts: bool,
}

/// The faults of a [`Soak`], by kind.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct FaultCounts {
    /// Runs of dropped samples.
    pub drops: u64,
    /// Bursts of interference.
    pub interference: u64,
    /// Outages, during which no signal got through.
    pub outages: u64,
    /// Blockages that forced a change of taps.
    pub blockages: u64,
}

impl Soak {
    pub(crate) const MOST_BYTES: u64 = 100_000_000_000_000;

    /// Creates a job that sends `bytes` bytes as one stream.
    pub fn new(flowgraph: Flowgraph, bytes: u64) -> Self {
        Self { flowgraph, bytes, packets: false }
    }

    /// Runs to the end, or to the first check that fails. Progress is counted in bytes.
    ///
    /// # Errors
    /// If the size is out of range, or the emulator cannot run the flowgraph.
    pub fn run(&self, control: &mut Control) -> Result<SoakResult, Error> {
        require!(
            (1..=Self::MOST_BYTES).contains(&self.bytes),
            "the size is out of range; a soak sends from 1 byte to 100 TB"
        );
        self.flowgraph.check_emulation()?;
        let started = Instant::now();
        let adapts = self.flowgraph.adapts(false)? != padsm_mac::Adapts::default();
        let trial = Trial::new(self.flowgraph.clone(), self.bytes, self.packets, adapts);
        let tally = trial.run(control.cancel.clone(), |tally| {
            control.status(tally.bytes, Some(self.bytes), || {
                format!(
                    "{} checked, {} faults",
                    si(tally.bytes as f64, "B"),
                    tally.faults.iter().sum::<u64>()
                )
            });
        })?;
        let [drops, interference, outages, blockages] = tally.faults;
        Ok(SoakResult {
            conditions: Conditions::of(&self.flowgraph),
            bytes: self.bytes,
            bytes_checked: tally.bytes,
            bytes_wrong: tally.wrong_bytes,
            packets_checked: tally.packets.map(|[checked, _]| checked),
            packets_dropped: tally.packets.map(|[_, dropped]| dropped),
            faults: FaultCounts { drops, interference, outages, blockages },
            tap_change_count: tally.tap_changes,
            frames_sent: tally.frames,
            frames_repeated: tally.repeats,
            frames_bad: tally.frames_bad,
            air_time_s: tally.air_time,
            longest_pause_s: tally.longest_pause,
            memory_bytes: tally.memory,
            memory_growth_bytes: tally.growth,
            interrupted: tally.interrupted,
            error: tally.failure,
            elapsed_s: started.elapsed().as_secs_f64(),
            adapts,
        })
    }
}
