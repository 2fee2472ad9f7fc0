//! Handles the frames that a run receives: writes their payload and the frame log, and fills the live view
//! and the report.

mod assembly;

mod joins;
mod limits;
mod payload_output;
mod pictures;
mod received;
mod transfers;

use std::path::PathBuf;

use num_complex::Complex32;
use padsm_common::error::{Result, require};
use padsm_mac::{Mode, PayloadSink};
use padsm_phy::chain::{Frame, FrameKind, Statistics};

pub use assembly::Transfer;
pub use limits::Limits;
use payload_output::PayloadOutput;
use pictures::Pictures;
pub use received::Received;
use received::spell_offset;
use transfers::Transfers;

use super::RunLog;
use super::log::in_nanoseconds;
use crate::files::Output;
use crate::flowgraph::Flowgraph;
use crate::jobs::View;
use crate::recording::{Description, Storage, Writer};
use crate::text::{counted, list, si, spell_rate};
use padsm_phy::samples::Samples;

/// Number of constellation points shown in the live view.
const SHOWN_POINTS: usize = 500;

/// Where a job puts what it receives. By default it only counts the frames.
///
/// No output may be a file that the job reads. An output gets its final name only if it is complete, and is
/// otherwise kept as `NAME.partial`.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Destination {
    /// A file for the payload, or `-` for standard output. On a one-way link, lost frames leave zeros.
    pub output: Option<PathBuf>,
    /// Whether to return the payload in [`Received::payload`].
    pub in_memory: bool,
    /// A file that gets one line of JSON for each frame that was heard, or is known to have been sent.
    pub frame_log: Option<PathBuf>,
    /// A sweep file that gets every sweep of a link or a base station.
    pub sweep_log: Option<PathBuf>,
    /// A name under which to save the received samples as SigMF, with the frames as annotations.
    pub record: Option<PathBuf>,
    /// The sample format and scaling of the recording named by `record`.
    pub storage: Storage,
    /// Whether the receiver must report constellation points and decision margins.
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

    /// Whether a two-way link's receiver must also report constellation points, decision margins and blocks.
    pub(crate) fn wants_detail(&self) -> bool {
        self.constellation || self.frame_log.is_some()
    }

    /// Whether the payload is kept anywhere.
    pub(crate) fn wants_payload(&self) -> bool {
        self.output.is_some() || self.in_memory
    }
}

/// How a transfer ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    /// The transfer reached its end. A one-way transfer may still have lost frames.
    Whole,
    /// The run was cut short, by Ctrl-C or by a device that failed. All its outputs are partial.
    Interrupted,
    /// The run ended normally, but the transfer's last frame did not arrive. Only the payload file is marked
    /// as partial.
    Failed,
}

/// The receiving end of a run: the opened outputs of a [`Destination`], and the frame statistics.
///
/// A one-way run gives it frames through [`accept`](Self::accept). The two-way link puts the payload in order itself,
/// and uses [`PayloadSink`].
pub struct Reception {
    /// The symbol rate, or `None` for a recording that does not state it.
    symbol_rate: Option<f64>,
    pub transfers: Transfers,
    /// Whether to count the frames of every transfer, and deliver none.
    counts_all: bool,
    payload: PayloadOutput,
    pub log: RunLog,
    /// The SigMF writer for `--record`. It gets the received samples, and an annotation for each frame.
    pub recorder: Option<Writer>,
    pub wants_constellation: bool,
    pictures: Pictures,
    pub statistics: Statistics,
    /// The mode of the latest frame.
    pub latest_mode: Option<Mode>,
    /// The payload bytes that the headers so far have announced.
    pub bytes_announced: u64,
    /// The largest payload that a header has announced.
    pub longest_payload: usize,
    /// Why nothing decoded, as a key and a sentence. It takes priority over the diagnosis from the frame
    /// statistics.
    pub diagnosis: Option<(&'static str, String)>,
    /// Whether to skip the diagnosis of failed frames. A two-way link that delivered its data loses frames in
    /// normal operation, when rate control probes a faster MCS.
    pub expects_failures: bool,
}

impl PayloadSink for Reception {
    fn deliver(&mut self, payload: &[u8]) -> Result<()> {
        self.payload.append(payload)
    }

    fn hear(&mut self, samples: &[Complex32]) -> Result<()> {
        self.record_samples(Samples::Floats(samples))
    }

    fn note(&mut self, number: u64, frame: &Frame) -> Result<()> {
        self.annotate(frame)?;
        self.count(number, frame);
        self.log.downlink(number, frame)
    }
}

impl Reception {
    fn annotate(&mut self, frame: &Frame) -> Result<()> {
        self.recorder.iter_mut().try_for_each(|recorder| recorder.annotate(frame))
    }

    fn count(&mut self, number: u64, frame: &Frame) {
        log::info!(
            "frame {number}: {}, SNR {:.1} dB, offset {}, tap gains {} dBFS",
            if frame.payload.is_some() { "good" } else { "bad CRC" },
            frame.snr_db,
            spell_offset(frame.carrier_offset, self.in_hertz(frame.carrier_offset)),
            list(frame.tap_gain_db.iter().map(|gain| format!("{gain:.1}")))
        );

        self.statistics.add(frame);
        let mode = Mode::new(frame.modulation, frame.fec, frame.responses.is_some(), frame.length);
        self.latest_mode = Some(mode.with_modem(frame.modem));
        self.bytes_announced += frame.length as u64;
        self.longest_payload = self.longest_payload.max(frame.length);
        self.pictures.add(frame);
    }

    /// Creates the output files, so that a bad path is refused before any work is done. By default the first
    /// transfer in the stream is delivered.
    pub fn open(destination: &Destination, symbol_rate: Option<f64>) -> Result<Self> {
        let output = destination.output.as_deref().map(Output::create).transpose()?;
        Ok(Self {
            symbol_rate,
            transfers: Transfers::new(1, 1.0),
            counts_all: false,
            payload: PayloadOutput::new(output, destination.in_memory),
            log: RunLog::open(destination, symbol_rate)?,
            recorder: None,
            wants_constellation: destination.constellation,
            pictures: Pictures::default(),
            statistics: Statistics::default(),
            latest_mode: None,
            bytes_announced: 0,
            longest_payload: 0,
            diagnosis: None,
            expects_failures: false,
        })
    }

    /// Selects transfer `number`, counted from 1, as the one to deliver. `sps` is the stream's samples per
    /// slot.
    pub fn of_transfer(self, number: u64, sps: f64) -> Self {
        self.log.set_sps(sps);
        Self { transfers: Transfers::new(number, sps), ..self }
    }

    /// Begins the recording that `destination` asks for, if any, of `nr` antennas at `sps` samples per slot.
    pub fn begin_recording(
        &mut self,
        destination: &Destination,
        flowgraph: &Flowgraph,
        (nr, sps): (usize, f64),
        frequency: Option<f64>,
    ) -> Result<()> {
        let is_resampled = (sps - flowgraph.waveform().sps() as f64).abs() > 1e-5;
        let description = Description {
            text: "What a PA-DSM receiver heard".into(),
            storage: destination.storage,
            sample_rate: self.symbol_rate.map(|rate| rate * sps),
            symbol_rate: self.symbol_rate.filter(|_| is_resampled),
            frequency,
            ..Description::new(nr, flowgraph.waveform())
        };
        self.recorder =
            destination.record.as_ref().map(|name| Writer::create(name, description)).transpose()?;
        Ok(())
    }

    /// Starts the recording of an emulated link, if one is wanted, and makes the logs include the true
    /// position and SNR of the `users`.
    pub fn begin_emulated(&mut self, destination: &Destination, users: &[Flowgraph]) -> Result<()> {
        require!(
            users.len() == 1 || destination.record.is_none(),
            "--record keeps what one UE hears, and this run has several; leave out geometry.users or \
             --record"
        );
        self.log.emulates(users);
        let first = &users[0];
        let stream = (first.nr, first.waveform().sps() as f64);
        self.begin_recording(destination, first, stream, Some(first.propagation.frequency))
    }

    /// Makes the report's plots and tap delays show the frames of `mode`, instead of the latest frame's mode.
    pub fn report_on(&mut self, mode: Mode) {
        self.pictures.select(mode.modem, mode.modulation, mode.wideband);
    }

    /// Adds samples to the recording, if one is made.
    pub fn record_samples(&mut self, samples: Samples) -> Result<()> {
        self.recorder.iter_mut().try_for_each(|recorder| recorder.put(samples))
    }

    /// Counts the frames of every transfer, for [`finish_in_order`](Self::finish_in_order).
    pub fn of_all_transfers(self) -> Self {
        Self { counts_all: true, ..self }
    }

    /// Takes a frame of a one-way run.
    pub fn accept(&mut self, frame: &Frame) -> Result<()> {
        self.annotate(frame)?;
        if self.counts_all {
            self.count(self.statistics.headers(), frame);
            return Ok(());
        }
        let place = (frame.kind() != FrameKind::Control).then(|| self.transfers.add(frame)).flatten();
        let Some(place) = place else { return Ok(()) };
        if let Some(payload) = frame.payload.filter(|_| self.transfers.wanted().holds_file()) {
            self.payload.fill_to(place.offset)?;
            self.payload.append(payload)?;
        }
        self.count(place.number, frame);
        self.log.one_way(place.number, frame, place.number + 1 == self.transfers.wanted().extent().0)
    }

    /// Puts the counts so far, and what the latest frame showed, in the live view.
    pub fn show(&self, view: &mut View) {
        let Statistics { frames_ok, frames_bad, bytes_ok, bit_errors, latest, .. } = self.statistics;
        let missing = self.transfers.wanted().extent().0.saturating_sub(frames_ok + frames_bad);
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
                    format!(
                        "SNR {:.1} dB, offset {offset}, {}",
                        latest.snr_db,
                        self.pictures.describe_modem()
                    ),
                ),
                ("Throughput", format!("{}{decoded} in real time", on_air.unwrap_or_default())),
            ]);
        }
        if bit_errors.bits() > 0 {
            view.readings
                .push(("Raw BER", spell_rate(bit_errors.errors() as f64 / bit_errors.bits() as f64)));
        }
    }

    /// Ends a one-way transfer of `frames` frames and `bytes` bytes. Gives the outputs their final names, and
    /// returns the report.
    pub fn finish(mut self, (frames, bytes): (u64, u64), ending: Ending) -> Result<(Received, Statistics)> {
        let transfer = self.transfers.wanted();
        let ((lost_frames, lost), mix) = (transfer.losses(frames), transfer.mix());
        let is_withheld = self.payload.is_wanted() && !transfer.holds_file();
        if is_withheld {
            log::warn!(
                "the frames hold {}, and no file that rx can deliver, so the output file was left as it was",
                match transfer.summary().two_way {
                    true => "the traffic of a two-way link",
                    false => "the test pattern",
                }
            );
            self.payload = PayloadOutput::new(None, false);
        }
        self.payload.fill_to(bytes)?;
        self.log.end_one_way(frames)?;
        mix.iter().for_each(|reason| log::warn!("{reason}"));
        let received = self.report(frames, ending);
        let received = Received {
            frames_missing: lost.saturating_sub(received.frames_bad),
            lost_frames,
            later_frames: self.transfers.later_frames,
            whole: received.whole && lost == 0 && mix.is_none() && !is_withheld,
            may_be_mixed: mix.is_some(),
            ..received
        };
        self.close(received)
    }

    /// Ends a run whose frames were only counted or were delivered in order, as on the two-way link. `sent`
    /// is the number of frames sent, if this process is also the sender.
    pub fn finish_in_order(self, sent: Option<u64>, ending: Ending) -> Result<(Received, Statistics)> {
        let received = self.report(sent.unwrap_or(self.statistics.headers()), ending);
        self.close(received)
    }

    /// Builds the report from the frame statistics, for a run of `frames` frames.
    fn report(&self, frames: u64, ending: Ending) -> Received {
        let statistics = &self.statistics;
        let (snr_db, carrier_offset) = (statistics.snr_db(), statistics.carrier_offset());
        let diagnosis =
            self.diagnosis.clone().or_else(|| statistics.diagnosis()).filter(|_| !self.expects_failures);
        diagnosis.iter().for_each(|(_, sentence)| log::warn!("{sentence}"));
        let antenna_fault = statistics.antenna_fault();
        antenna_fault.iter().for_each(|fault| log::warn!("{fault}"));
        let delays = Some(self.pictures.delays.clone()).filter(|delays| !delays.is_empty());
        Received {
            frames_ok: statistics.frames_ok,
            frames_bad: statistics.frames_bad,
            frames_missing: frames.saturating_sub(statistics.headers()),
            fer: (frames > 0).then(|| frames.saturating_sub(statistics.frames_ok) as f64 / frames as f64),
            decoded_ber: statistics.decoded_ber(frames),
            bytes_ok: statistics.bytes_ok,
            snr_db,
            carrier_offset,
            carrier_offset_hz: carrier_offset.and_then(|offset| self.in_hertz(offset)),
            tap_delay_ns: delays.as_ref().and_then(|slots| in_nanoseconds(slots, self.symbol_rate)),
            tap_delay_slots: delays,
            taps_alike: statistics.taps_alike(),
            inverted: statistics.inverted(),
            faulty_antenna: antenna_fault.map(|fault| fault.antenna),
            diagnosis: diagnosis.map(|(key, _)| key),
            bit_errors: Some(statistics.bit_errors).filter(|count| count.bits() > 0),
            whole: ending == Ending::Whole,
            ended: ending == Ending::Whole,
            cut_short: ending == Ending::Interrupted,
            frames,
            is_qam: self.latest_mode.is_some_and(|mode| matches!(mode.modem, crate::Modem::Qam(_))),
            bytes: self.payload.length,
            constellation: self.pictures.constellation(snr_db.unwrap_or(0.0)),
            margins: self.pictures.margins(snr_db.unwrap_or(0.0)),
            ..Received::default()
        }
    }

    /// Gives the outputs their final names. No payload file is left if no good frame arrived and the
    /// transfer's end was not seen.
    fn close(self, mut received: Received) -> Result<(Received, Statistics)> {
        if received.ended || received.frames_ok > 0 {
            (received.output, received.payload) = self.payload.finish(received.whole)?;
        }
        self.log.finish(!received.cut_short)?;
        received.recorded = self.recorder.map(|recorder| recorder.close(!received.cut_short)).transpose()?;
        Ok((received, self.statistics))
    }

    /// Converts a carrier offset from symbol rates to hertz.
    fn in_hertz(&self, offset: f64) -> Option<f64> {
        self.symbol_rate.map(|rate| rate * offset)
    }
}
