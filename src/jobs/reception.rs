//! The receiving end of a job: the payload, the frame log, and the report of both.

mod delivery;
mod frame_log;
mod limits;
mod pictures;
mod received;
mod sink;

use std::path::PathBuf;

pub use delivery::Delivery;
pub use limits::Limits;
pub use received::Received;

use super::View;
use crate::files::Output;
use crate::text::{counted, list, si, spell_rate};
use padsm_common::error::Result;
use padsm_mac::PayloadSink;
use padsm_phy::chain::{Frame, Statistics, TapResponses};
use padsm_phy::frame::Kind;
use pictures::Pictures;
use received::spell_offset;
use sink::Sink;

/// The points of the constellation in the live view.
const SHOWN_POINTS: usize = 500;

/// Where a job puts what it receives. By default it only counts the frames.
///
/// No output may be a file that the job reads, and only a whole result takes its name: the rest is kept as
/// `NAME.partial`.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Destination {
    /// A file for the payload, or `-` for standard output. On a one-way link, lost frames leave zeros.
    pub output: Option<PathBuf>,
    /// Whether to return the payload in [`Received::payload`].
    pub in_memory: bool,
    /// A file that gets one line of JSON for each frame whose header decoded.
    pub frame_log: Option<PathBuf>,
    /// Whether the receiver has to give points of the constellation, and margins.
    pub(crate) constellation: bool,
}

impl Destination {
    /// Writes the payload to a file.
    pub fn file(path: impl Into<PathBuf>) -> Self {
        Self { output: Some(path.into()), ..Self::default() }
    }

    /// Returns the payload in [`Received::payload`].
    pub fn memory() -> Self {
        Self { in_memory: true, ..Self::default() }
    }

    /// Whether the payload is kept anywhere.
    pub(crate) fn wants_payload(&self) -> bool {
        self.output.is_some() || self.in_memory
    }
}

/// How a transfer ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    /// It came to its end. A one-way transfer may have lost frames on the way.
    Whole,
    /// The run was cut short, by Ctrl-C or by a device that failed. All its outputs are partial.
    Interrupted,
    /// The run finished without the transfer's end. Only the payload is partial.
    Failed,
}

pub struct Reception {
    /// A recording may not state it.
    symbol_rate: Option<f64>,
    delivery: Delivery,
    log: Option<Output>,
    pictures: Pictures,
    /// The delay of each tap in the latest frame, in slots, if that was a wideband one.
    delays: Vec<f64>,
    pub statistics: Statistics,
    /// Why nothing decoded, as a key and a sentence. It goes before what the frames' statistics say.
    diagnosis: Option<(&'static str, String)>,
}

impl PayloadSink for Reception {
    fn deliver(&mut self, payload: &[u8]) -> Result<()> {
        self.delivery.append(payload)
    }

    fn note(&mut self, number: u64, frame: &Frame) -> Result<()> {
        log::info!(
            "frame {number}: {}, SNR {:.1} dB, offset {}, tap gains {} dBFS",
            if frame.payload.is_some() { "good" } else { "bad CRC" },
            frame.snr_db,
            spell_offset(frame.carrier_offset, self.in_hertz(frame.carrier_offset)),
            list(frame.tap_gain_db.iter().map(|gain| format!("{gain:.1}")))
        );
        if let Some(log) = &mut self.log {
            log.put(frame_log::line(number, frame, self.symbol_rate).as_bytes())?;
        }
        self.delays.clear();
        self.delays.extend(frame.responses.iter().flat_map(TapResponses::delays));
        self.statistics.add(frame);
        self.pictures.add(frame);
        Ok(())
    }
}

impl Reception {
    /// Creates the outputs, so that a bad path is refused before any work is done.
    pub fn open(destination: &Destination, symbol_rate: Option<f64>) -> Result<Self> {
        let create = |path: &Option<PathBuf>| path.as_deref().map(Output::create).transpose();
        let sink = Sink::new(create(&destination.output)?, destination.in_memory);
        Ok(Self {
            symbol_rate,
            delivery: Delivery::new(sink),
            log: create(&destination.frame_log)?,
            pictures: Pictures::default(),
            delays: Vec::new(),
            statistics: Statistics::default(),
            diagnosis: None,
        })
    }

    /// Takes a frame of a one-way transfer.
    pub fn accept(&mut self, frame: &Frame) -> Result<()> {
        if matches!(frame.kind, Kind::Poll | Kind::BlockAck) {
            return Ok(());
        }
        // Only until a good frame comes is a bad one's header believed.
        if self.statistics.frames_ok == 0 {
            self.delivery.sink().muted = frame.kind == Kind::TestPattern;
        }
        self.delivery.accept(frame)?.map_or(Ok(()), |number| self.note(number, frame))
    }

    /// Says why nothing decoded, from what was seen in the samples.
    pub fn diagnose(&mut self, key: &'static str, sentence: String) {
        self.diagnosis = Some((key, sentence));
    }

    /// Puts the counts so far, and what the latest frame showed, in the live view.
    pub fn show(&self, view: &mut View) {
        let Statistics { frames_ok, frames_bad, bytes_ok, bit_errors, latest, .. } = self.statistics;
        let missing = self.delivery.extent().0.saturating_sub(frames_ok + frames_bad);
        view.status = format!("{} good, {frames_bad} bad", counted(frames_ok, "frame"));
        view.points.clear();
        view.points.extend(self.pictures.points.iter().rev().take(SHOWN_POINTS));
        view.readings = vec![("Frames", format!("{frames_ok} good, {frames_bad} bad, {missing} missing"))];
        if let Some(latest) = latest {
            let bits = 8.0 * bytes_ok as f64;
            let on_air =
                self.symbol_rate.map(|rate| si(bits * rate / latest.slots_so_far, "bit/s") + " on the air, ");
            let decoded = si(bits / view.started.elapsed().as_secs_f64(), "bit/s");
            let offset = spell_offset(latest.carrier_offset, self.in_hertz(latest.carrier_offset));
            view.readings.extend([
                (
                    "Signal",
                    format!("SNR {:.1} dB, offset {offset}, {}", latest.snr_db, self.pictures.modulation),
                ),
                ("Throughput", format!("{}{decoded} in real time", on_air.unwrap_or_default())),
            ]);
        }
        if bit_errors.bits() > 0 {
            view.readings
                .push(("Raw BER", spell_rate(bit_errors.errors() as f64 / bit_errors.bits() as f64)));
        }
    }

    /// The frames and bytes that the headers so far account for.
    pub fn extent(&self) -> (u64, u64) {
        self.delivery.extent()
    }

    /// Whether the transfer's last frame has been seen.
    pub fn ended(&self) -> bool {
        self.delivery.ended()
    }

    /// Ends a one-way transfer that held this many frames and bytes, and names the outputs.
    pub fn finish(mut self, frames: u64, bytes: u64, ending: Ending) -> Result<(Received, Statistics)> {
        self.delivery.skip_to(frames, bytes)?;
        let missing = self.delivery.lost_count().saturating_sub(self.statistics.frames_bad);
        self.close([frames, missing, bytes], ending)
    }

    /// The same for a two-way transfer. Only the base station knows how many frames were `sent`.
    pub fn finish_in_order(self, sent: Option<u64>, ending: Ending) -> Result<(Received, Statistics)> {
        let (heard, bytes) = (self.statistics.headers(), self.delivery.extent().1);
        let frames = sent.unwrap_or(heard);
        self.close([frames, frames.saturating_sub(heard), bytes], ending)
    }

    fn close(mut self, [frames, missing, bytes]: [u64; 3], ending: Ending) -> Result<(Received, Statistics)> {
        let (statistics, complete) = (&self.statistics, ending == Ending::Whole);
        let (snr_db, carrier_offset) = (statistics.snr_db(), statistics.carrier_offset());
        let diagnosis = self.diagnosis.take().or_else(|| statistics.diagnosis());
        let delays = Some(self.delays.clone()).filter(|delays| !delays.is_empty());
        let withheld = self.delivery.sink().withholds();
        let mut received = Received {
            frames_ok: statistics.frames_ok,
            frames_bad: statistics.frames_bad,
            frames_missing: missing,
            fer: (frames > 0).then(|| frames.saturating_sub(statistics.frames_ok) as f64 / frames as f64),
            decoded_ber: statistics.decoded_ber(frames),
            bytes_ok: statistics.bytes_ok,
            lost_frames: self.delivery.lost().to_vec(),
            snr_db,
            carrier_offset,
            carrier_offset_hz: carrier_offset.and_then(|offset| self.in_hertz(offset)),
            tap_delay_ns: delays
                .as_ref()
                .and_then(|slots| frame_log::in_nanoseconds(slots, self.symbol_rate)),
            tap_delay_slots: delays,
            taps_alike: statistics.taps_alike(),
            inverted: statistics.inverted(),
            diagnosis: diagnosis.as_ref().map(|(key, _)| *key),
            bit_errors: Some(statistics.bit_errors).filter(|count| count.bits() > 0),
            later_frames: self.delivery.later_frames(),
            output: None,
            payload: None,
            whole: complete && !withheld && self.delivery.lost_count() == 0,
            ended: complete,
            cut_short: ending == Ending::Interrupted,
            frames,
            bytes,
            constellation: self.pictures.constellation(snr_db.unwrap_or(0.0)),
            margins: self.pictures.margins(snr_db.unwrap_or(0.0)),
        };
        diagnosis.iter().for_each(|(_, sentence)| log::warn!("{sentence}"));
        if withheld {
            log::warn!(
                "the frames hold the test pattern and no file, so the output was left as it was; \
                 leave --output out to count bit errors, or send a file with --input"
            );
        } else if complete || received.frames_ok > 0 {
            (received.output, received.payload) = self.delivery.into_sink().finish(received.whole)?;
        }
        self.log.map(|log| log.finish(!received.cut_short)).transpose()?;
        Ok((received, self.statistics))
    }

    /// A carrier offset in symbol rates, in hertz.
    fn in_hertz(&self, offset: f64) -> Option<f64> {
        self.symbol_rate.map(|rate| rate * offset)
    }
}
