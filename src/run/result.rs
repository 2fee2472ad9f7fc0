//! The result that the `link`, `tx`, `rx` and `emulate` jobs return.

use padsm_hardware::radio::ReadBack;
use padsm_phy::chain::Statistics;
use padsm_phy::selection::Sweep;
use serde::{Serialize, Serializer};
use serde_json::json;

use super::Dispersion;
use super::reception::{Received, Transfer};
use crate::flowgraph::{Budget, Flowgraph};
use crate::jobs::{ChosenTaps, Conditions, ModeReport, RadioReport, TapChange, Tracking, TwoWay};
use crate::recording::Recorded;
use crate::results::row;

/// What [`Link`](crate::jobs::Link), [`Transmit`](crate::jobs::Transmit), [`Receive`](crate::jobs::Receive) and
/// [`Emulate`](crate::jobs::Emulate) return.
///
/// A run without a transmitter has empty `taps` and `sent`, and one without a receiver an empty `received`. The JSON
/// leaves out the keys of every part that the run did not have.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct RunResult {
    /// The emulated channel, if the run had one.
    pub emulated: Option<EmulatedLink>,
    /// The radio, if the run had one. With two, it is the one that sent, with the stream errors of both.
    pub radio: Option<RadioReport>,
    /// The receiving radio's settings, in a link on radios.
    pub listener: Option<ReadBack>,
    /// In a link on radios, the level through each tap in dBFS, or `None` for a tap that was too weak to decode. It is
    /// empty if the taps were not chosen by level.
    pub rssi_db: Vec<Option<f64>>,
    /// The mode of the frames. With ARQ it is the mode that carried most of the first user's data, and in `rx` that of
    /// the last frame.
    pub mode: Option<ModeReport>,
    /// What `link` measured to choose the frame format of a one-way run.
    pub dispersion: Option<Dispersion>,
    /// The sweeps and tap changes of a one-way test pattern whose taps followed the UE.
    pub following: Option<Following>,
    /// The taps in use at the end of the run, in the reported `mode`.
    pub taps: ChosenTaps,
    /// What was sent.
    pub sent: Sent,
    /// What arrived. If a stream held several transfers, this is the one that was asked for.
    pub received: Received,
    /// The goodput: payload bits of good frames per second of air time, if the run both sent and received.
    pub throughput_bps: f64,
    /// The base station's report, with ARQ.
    pub two_way: Option<TwoWay>,
    /// The comparison of tap tracking with fixed taps, if it was asked for.
    pub tracking: Option<Tracking>,
    /// In a run that only receives, the number of antennas.
    pub nr: usize,
    /// In a run that only receives, whether the header of the transfer's last frame arrived.
    pub last_frame_seen: bool,
    /// In a run that only receives, the transfers found: the first 1000, and the one that was asked for.
    pub transfers: Vec<Transfer>,
    /// The total number of transfers found.
    pub transfer_count: u64,
    /// The recording that was made.
    pub recorded: Option<Recorded>,
    /// Whether the job was cancelled before its end. Cancelling an endless source counts as its normal end.
    pub interrupted: bool,
    /// If a recording was read: whether it ended in the middle of a sample, or was shorter than its metadata
    /// says.
    pub truncated: Option<bool>,
    pub(crate) has_transmitter: bool,
    pub(crate) has_receiver: bool,
    /// The first taps that were used in the reported `mode`.
    pub(crate) first_taps: ChosenTaps,
    /// The elapsed wall-clock time in seconds. It is left out of the JSON, so that the same seed gives
    /// identical JSON.
    pub(crate) elapsed: f64,
    /// The settings of a run that only receives, in words.
    pub(crate) receiver: String,
}

impl RunResult {
    /// The result of a run that only sent.
    pub(crate) fn of_sending(taps: ChosenTaps, sent: Sent) -> Self {
        let (first_taps, interrupted) = (taps.clone(), sent.interrupted);
        Self { taps, first_taps, sent, interrupted, has_transmitter: true, ..Self::default() }
    }

    /// The result of a run that sent and received.
    pub(crate) fn new(taps: ChosenTaps, received: Received, sent: Sent, elapsed: f64) -> Self {
        let bits = 8.0 * received.bytes_ok as f64;
        let throughput_bps = if sent.air_time_s > 0.0 { bits / sent.air_time_s } else { 0.0 };
        Self {
            recorded: received.recorded.clone(),
            received,
            throughput_bps,
            elapsed,
            has_receiver: true,
            ..Self::of_sending(taps, sent)
        }
    }
}

impl Serialize for RunResult {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (sends, receives) = (self.has_transmitter, self.has_receiver);
        let stream = || {
            let Self { nr, last_frame_seen, transfers, transfer_count, interrupted, .. } = self;
            json!({
                "nr": nr,
                "last_frame_seen": last_frame_seen,
                "transfers": transfers,
                "transfer_count": transfer_count,
                "interrupted": interrupted,
                // Include `overflows` for a recording too (as 0), so that scripts need not know the source.
                "overflows": self.radio.as_ref().map_or(0, |radio| radio.errors.overflows),
            })
        };
        let parts = [
            row(&self.mode),
            row(self.dispersion),
            row(&self.following),
            row(&self.emulated),
            row(&self.radio),
            row(self
                .listener
                .as_ref()
                .map(|listener| json!({"listener": listener, "rssi_db": self.rssi_db}))),
            row(sends.then_some(&self.taps)),
            row(receives.then_some(&self.received)),
            row((sends && receives).then(|| json!({"throughput_bps": self.throughput_bps}))),
            row(sends.then_some(self.sent)),
            row(&self.two_way),
            row(&self.tracking),
            row((!sends).then(stream)),
            row(&self.recorded),
            row(self.truncated.map(|truncated| json!({"truncated": truncated}))),
        ];
        serde_json::Map::from_iter(parts.into_iter().flatten()).serialize(serializer)
    }
}

/// The sweeps and tap changes of a one-way test pattern whose taps followed the UE.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Following {
    /// The first 10 000 changes of the first user's taps.
    pub tap_changes: Vec<TapChange>,
    /// The sweeps after the opening one.
    pub sweeps: u64,
    /// The share of the air time that the sweeps took.
    pub sweep_share: f64,
    #[serde(skip)]
    pub(crate) change_count: u64,
}

/// The counts of what a job sent.
#[derive(Clone, Copy, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Sent {
    /// The number of data or test frames sent, including retransmissions.
    pub frames_sent: u64,
    /// The payload bytes sent, not counting retransmissions.
    pub bytes_sent: u64,
    /// The air time, in seconds.
    pub air_time_s: f64,
    /// Whether the job was cancelled with more to send.
    pub interrupted: bool,
}

/// The emulated channel of a run.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct EmulatedLink {
    /// The settings of the emulated link.
    #[serde(flatten)]
    pub conditions: Conditions,
    /// Each tap's RSSI in the sweep at the start of the run. It is empty if the taps came from a recording.
    pub rssi_dbm: Vec<f64>,
    /// The beacon's carrier offset, if the sweep found it.
    pub beacon_offset_hz: Option<f64>,
    /// The power received through each tap in use, in ascending order of the taps.
    pub tap_received_dbm: Vec<f64>,
    /// The link budget's warnings about settings that will lose frames.
    pub warnings: Vec<String>,
}

impl EmulatedLink {
    /// Describes an emulated run after its first sweep, and logs the link budget's warnings for `taps`.
    pub(crate) fn new(flowgraph: &Flowgraph, sweep: &Sweep, taps: &[usize]) -> Self {
        let warnings = flowgraph.warnings(&Budget::new(flowgraph, taps));
        warnings.iter().for_each(|warning| log::warn!("{warning}"));
        Self { warnings, ..Self::swept(flowgraph, sweep) }
    }

    /// Describes an emulated run after its first sweep, without computing any warnings.
    pub(crate) fn swept(flowgraph: &Flowgraph, sweep: &Sweep) -> Self {
        let full_scale_dbm = flowgraph.uplink().full_scale_dbm();
        Self {
            rssi_dbm: sweep.rssi_db.iter().map(|level| level + full_scale_dbm).collect(),
            beacon_offset_hz: sweep.beacon_offset.map(|offset| offset * flowgraph.symbol_rate()),
            ..Self::unswept(flowgraph)
        }
    }

    /// Describes a run that made no sweep.
    pub(crate) fn unswept(flowgraph: &Flowgraph) -> Self {
        Self {
            conditions: Conditions::of(flowgraph),
            rssi_dbm: Vec::new(),
            beacon_offset_hz: None,
            tap_received_dbm: Vec::new(),
            warnings: Vec::new(),
        }
    }

    /// The title of the live view.
    pub(crate) fn title(&self) -> String {
        format!("padsm link: emulated {}, seed {}", self.conditions.environment, self.conditions.seed)
    }

    /// Adds the tap gains that the receiver measured. `taps` are in the transmitter's order.
    pub(crate) fn with_gains(self, taps: &[usize], statistics: &Statistics, full_scale_dbm: f64) -> Self {
        let mut indices = Vec::from_iter(0..taps.len());
        indices.sort_by_key(|&index| taps[index]);
        let received = |index| Some(statistics.gain_db(index)? + full_scale_dbm);
        Self { tap_received_dbm: indices.into_iter().filter_map(received).collect(), ..self }
    }
}
