//! The statistics of a received transfer, and their text in the report.

use std::ops::RangeInclusive;
use std::path::PathBuf;

use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};

use crate::recording::Recorded;
use crate::text::{list, si, spell_rate};
use padsm_phy::frame::BitErrors;
use padsm_plot::Figure;

/// The text report lists at most this many ranges of lost frames.
const SHOWN_RUNS: usize = 20;

/// The receiver's statistics and payload for one transfer.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Received {
    /// Frames that passed their CRC.
    pub frames_ok: u64,
    /// Frames with a good header that failed their CRC.
    pub frames_bad: u64,
    /// Frames whose header was not found.
    pub frames_missing: u64,
    /// The frame error rate: the fraction of frames that were missed or failed their CRC. With ARQ, each
    /// retransmission counts as a frame.
    pub fer: Option<f64>,
    /// For the test pattern, the bit error rate after any error correction. Unlike the raw rate, it counts
    /// the frames that were not found, with half of their bits wrong.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub decoded_ber: Option<f64>,
    /// The payload bytes of the good frames.
    pub bytes_ok: u64,
    /// The numbers of the lost frames, which are zeros in the payload, as up to 10 000 ranges.
    #[serde(serialize_with = "runs")]
    pub lost_frames: Vec<RangeInclusive<u64>>,
    /// Energy per slot over noise density, per antenna, as a mean over the frames.
    pub snr_db: Option<f64>,
    /// The mean carrier offset, as a fraction of the symbol rate.
    pub carrier_offset: Option<f64>,
    /// The mean carrier offset in hertz, if the symbol rate is known.
    pub carrier_offset_hz: Option<f64>,
    /// The delay of each tap's strongest path after that of the first, in the transmitter's order, if the
    /// frames were wideband ones.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tap_delay_slots: Option<Vec<f64>>,
    /// The taps' delays in nanoseconds, if the symbol rate is known.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tap_delay_ns: Option<Vec<f64>>,
    /// Whether most frames failed with taps that looked alike, as when the switch is not running.
    pub taps_alike: bool,
    /// Whether the spectrum was inverted, as when I and Q are swapped. The receiver undoes that itself.
    pub inverted: bool,
    /// A receive antenna, counted from 0, that was far worse than the best one. A warning gives the symptom.
    pub faulty_antenna: Option<usize>,
    /// The diagnosed cause, such as `low_snr`, if many frames failed. The manual lists the names, and a
    /// warning explains the one found.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub diagnosis: Option<&'static str>,
    /// The raw errors, if the frames held the test pattern.
    #[serde(flatten, serialize_with = "error_rates")]
    pub bit_errors: Option<BitErrors>,
    /// The number of frames of later transfers, which were ignored.
    pub later_frames: u64,
    /// The file that holds the payload, if one was written. It ends in `.partial` unless the payload is whole.
    #[serde(skip_serializing_if = "Option::is_none", serialize_with = "crate::files::lossy_option")]
    pub output: Option<PathBuf>,
    /// The payload, with zeros for lost frames, if it was asked for in memory and any of it arrived.
    #[serde(skip)]
    pub payload: Option<Vec<u8>>,
    /// Whether the transfer reached its end with no frame lost, and with no sign that frames of two different
    /// files were mixed.
    #[serde(skip)]
    pub whole: bool,
    /// The recording of the received samples, if one was made.
    #[serde(flatten)]
    pub recorded: Option<Recorded>,
    /// Whether the frames may come from two different files.
    #[serde(skip)]
    pub(crate) may_be_mixed: bool,
    /// Whether the transfer's last frame was seen, with or without earlier losses.
    #[serde(skip)]
    pub(crate) ended: bool,
    /// Whether the run was interrupted, which marks its logs and plots as partial too.
    #[serde(skip)]
    pub(crate) cut_short: bool,
    /// The frames and the bytes that the transfer held, as far as is known.
    #[serde(skip)]
    pub(crate) frames: u64,
    #[serde(skip)]
    pub(crate) bytes: u64,
    /// Whether the symbol bits (those that are not index bits) are carried by 16-QAM instead of PSK.
    #[serde(skip)]
    pub(crate) is_qam: bool,
    #[serde(skip)]
    pub(crate) constellation: Option<Figure>,
    #[serde(skip)]
    pub(crate) margins: Option<Figure>,
}

impl Received {
    /// Returns the human-readable report, as (label, text) lines.
    pub(crate) fn lines(&self) -> Vec<(&'static str, String)> {
        let Self { frames_ok, frames_bad, frames_missing, frames, bytes, bytes_ok, .. } = *self;
        let spell_run = |run: &RangeInclusive<u64>| match run.start() == run.end() {
            true => run.start().to_string(),
            false => format!("{}-{}", run.start(), run.end()),
        };
        let more = if self.lost_frames.len() > SHOWN_RUNS { ", and more that --json lists" } else { "" };
        let mut lines = vec![
            (
                "Frames",
                format!(
                    "{frames_ok} of {frames} good, {frames_bad} failed their CRC, {frames_missing} not found"
                ),
            ),
            ("Lost frames", list(self.lost_frames.iter().take(SHOWN_RUNS).map(spell_run)) + more),
        ];
        if let (Some(snr), Some(offset)) = (self.snr_db, self.carrier_offset) {
            let offset = spell_offset(offset, self.carrier_offset_hz);
            lines.push(("Signal", format!("SNR {snr:.1} dB, carrier offset {offset}")));
        }
        let delays = [(&self.tap_delay_ns, "ns"), (&self.tap_delay_slots, "slots")];
        if let Some((delays, unit)) =
            delays.into_iter().find_map(|(delays, unit)| Some((delays.as_ref()?, unit)))
        {
            let delays = list(delays.iter().map(|delay| format!("{delay:.1}")));
            lines.push(("Delays", format!("{delays} {unit}, in the order that the taps are sent")));
        }
        lines.extend(self.inverted.then(|| ("", "the spectrum is inverted: I and Q are swapped".into())));
        lines.extend(self.faulty_antenna.map(|antenna| ("Antennas", format!("antenna {antenna} is faulty"))));
        lines.extend(self.diagnosis.map(|key| ("Diagnosis", key.replace('_', " ").replace("snr", "SNR"))));
        let names = [
            ("Raw BER", "bits"),
            ("", "index bits"),
            ("", if self.is_qam { "QAM bits" } else { "PSK bits" }),
        ];
        for ((errors, bits), (label, what)) in self.bit_errors.iter().flat_map(counts).zip(names) {
            let rate = spell_rate(errors as f64 / bits as f64);
            lines.extend((bits > 0).then(|| (label, format!("{rate:<8} {errors} wrong in {bits} {what}"))));
        }
        if let Some((count, rate)) = self.bit_errors.zip(self.decoded_ber) {
            let lost = if frames_missing > 0 { ", and half of those in the frames not found" } else { "" };
            let BitErrors { decoded_bits, decoded_errors, .. } = count;
            let line = format!("{:<8} {decoded_errors} wrong in {decoded_bits} bits{lost}", spell_rate(rate));
            lines.extend(
                (decoded_bits != count.bits() || frames_missing > 0).then_some(("Decoded BER", line)),
            );
        }
        if let Some(path) = &self.output {
            let gaps =
                (bytes_ok < bytes).then(|| format!(", {} of them zeros for lost frames", bytes - bytes_ok));
            lines.push(("Output", format!("{bytes} bytes to {path:?}{}", gaps.unwrap_or_default())));
        }
        lines.extend(self.recorded.iter().map(|recorded| ("Recording", recorded.to_string())));
        lines
    }
}

/// Returns three `(errors, bits)` pairs: for all bits, for the index bits, and for the PSK bits.
fn counts(count: &BitErrors) -> [(u64, u64); 3] {
    [
        (count.errors(), count.bits()),
        (count.index_errors, count.index_bits),
        (count.psk_errors, count.psk_bits),
    ]
}

fn error_rates<S: Serializer>(count: &Option<BitErrors>, serializer: S) -> Result<S::Ok, S::Error> {
    let mut keys = serializer.serialize_map(None)?;
    for ((errors, bits), prefix) in count.iter().flat_map(counts).zip(["", "index_", "psk_"]) {
        keys.serialize_entry(&format!("{prefix}ber"), &(bits > 0).then(|| errors as f64 / bits as f64))?;
        keys.serialize_entry(&format!("{prefix}bit_errors"), &errors)?;
        keys.serialize_entry(&format!("{prefix}bits"), &bits)?;
    }
    keys.end()
}

fn runs<S: Serializer>(runs: &[RangeInclusive<u64>], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_seq(runs.iter().map(|run| [run.start(), run.end()]))
}

/// Formats a CFO for display: in `hertz` if that is known, and otherwise as a percentage of the symbol rate.
pub fn spell_offset(offset: f64, hertz: Option<f64>) -> String {
    hertz
        .map_or_else(|| format!("{:.2}% of the symbol rate", 100.0 * offset), |hertz| si(hertz.round(), "Hz"))
}
