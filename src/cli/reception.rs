//! The receiving end of a command: the output file, the frame log, and the account of both.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use clap::Args;
use num_complex::Complex32;
use serde_json::{Value, json};

use super::files::{Output, is_standard_output, keep_apart};
use super::monitor::{View, Watch};
use super::pictures::{self, Picture};
use super::{Global, Report};
use crate::error::{Result, require};
use crate::frame::{BitErrors, Kind};
use crate::link::duplex::Inbox;
use crate::link::{Delivery, Frame, Sink, Statistics};
use crate::modem::Modulation;
use crate::text::{list, si};

/// The runs of lost frames that the text shows.
const SHOWN_RUNS: usize = 20;
/// The points in a picture of the constellation.
const POINTS: usize = 4000;

#[derive(Args)]
pub struct Destination {
    /// Write the received bytes here, or to standard output for -. On a one-way link, lost frames leave zeros
    #[arg(long, value_name = "FILE")]
    pub output: Option<PathBuf>,
    /// Write one line of JSON for each frame whose header decoded
    #[arg(long, value_name = "FILE")]
    frame_log: Option<PathBuf>,
    /// Draw the differential constellation, as .svg or .png
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    #[command(flatten)]
    pub watch: Watch,
}

/// An output that may not have been asked for.
#[derive(Default)]
struct Optional(Option<Output>);

impl Sink for Optional {
    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.as_mut().map_or(Ok(()), |output| output.write_all(bytes))
    }

    fn skip(&mut self, count: u64) -> io::Result<()> {
        self.0.as_mut().map_or(Ok(()), |output| output.skip(count))
    }
}

/// How a transfer ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Whole,
    Interrupted,
    Failed,
}

pub struct Reception<'a> {
    destination: &'a Destination,
    /// A recording may not state it.
    symbol_rate: Option<f64>,
    delivery: Delivery<Optional>,
    log: Option<Output>,
    picture: Option<Picture>,
    /// The latest points of the constellation, and the latest frame's modulation.
    points: VecDeque<Complex32>,
    modulation: Modulation,
    pub statistics: Statistics,
}

impl Destination {
    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        [&self.output, &self.frame_log, &self.plot].into_iter().flatten().map(PathBuf::as_path)
    }

    pub fn wants_constellation(&self) -> bool {
        self.plot.is_some() || self.watch.is_on()
    }

    /// Creates the outputs, so that a bad path is refused before any work is done.
    pub fn open(
        &self,
        global: &Global,
        input: Option<&Path>,
        symbol_rate: Option<f64>,
    ) -> Result<Reception<'_>> {
        require!(
            self.paths().filter(|path| is_standard_output(path)).count() + usize::from(global.json) <= 1,
            "only one of --json, --output and --frame-log can use standard output; give the others a file"
        );
        for (flag, path) in [("--frame-log", &self.frame_log), ("--plot", &self.plot)] {
            let Some(path) = path else { continue };
            input
                .into_iter()
                .chain(self.output.as_deref())
                .try_for_each(|other| keep_apart(flag, path, other))?;
        }
        let create = |path: &Option<PathBuf>| path.as_deref().map(Output::create).transpose();
        Ok(Reception {
            destination: self,
            symbol_rate,
            delivery: Delivery::new(Optional(create(&self.output)?)),
            log: create(&self.frame_log)?,
            picture: self.plot.as_deref().map(Picture::create).transpose()?,
            points: VecDeque::new(),
            modulation: Modulation::default(),
            statistics: Statistics::default(),
        })
    }
}

fn failure(path: &Option<PathBuf>) -> impl FnOnce(io::Error) -> crate::error::Error {
    Output::failure(path.as_deref().unwrap_or(Path::new("")))
}

impl Inbox for Reception<'_> {
    fn deliver(&mut self, payload: &[u8]) -> Result<()> {
        self.delivery.append(payload).map_err(failure(&self.destination.output))
    }

    fn note(&mut self, number: u64, frame: &Frame) -> Result<()> {
        log::info!(
            "frame {number}: {}, SNR {:.1} dB, offset {}, tap gains {} dBFS",
            if frame.payload.is_some() { "good" } else { "bad CRC" },
            frame.snr_db,
            self.spell_offset(frame.carrier_offset),
            list(frame.tap_gain_db.iter().map(|gain| format!("{gain:.1}")))
        );
        if let Some(log) = &mut self.log {
            let line = json!({
                "version": 1,
                "frame": number,
                "ok": frame.payload.is_some(),
                "start_sample": frame.start,
                "snr_db": frame.snr_db,
                "carrier_offset": frame.carrier_offset,
                "carrier_offset_hz": self.symbol_rate.map(|rate| rate * frame.carrier_offset),
                "tap_gain_dbfs": frame.tap_gain_db,
                "taps_alike": frame.taps_alike,
                "bit_errors": frame.bit_errors.map(|count| count.errors()),
            });
            log.put(format!("{line}\n").as_bytes())?;
        }
        self.statistics.add(frame);
        self.modulation = frame.modulation;
        self.points.extend(frame.constellation);
        self.points.drain(..self.points.len().saturating_sub(POINTS));
        Ok(())
    }
}

impl Reception<'_> {
    /// Takes a frame of a one-way transfer.
    pub fn accept(&mut self, frame: &Frame) -> Result<()> {
        if matches!(frame.kind, Kind::Poll | Kind::Answer) {
            return Ok(());
        }
        let number = self.delivery.accept(frame).map_err(failure(&self.destination.output))?;
        number.map_or(Ok(()), |number| self.note(number, frame))
    }

    /// Puts the counts so far, and what the latest frame showed, in the live view.
    pub fn show(&self, view: &mut View) {
        let Statistics { frames_ok, frames_bad, bytes_ok, bit_errors, latest, .. } = self.statistics;
        let missing = self.delivery.extent().0.saturating_sub(frames_ok + frames_bad);
        view.status = format!("{frames_ok} frames good, {frames_bad} bad");
        view.points.clear();
        view.points.extend(self.points.iter().rev().take(POINTS / 8));
        view.readings = vec![("Frames", format!("{frames_ok} good, {frames_bad} bad, {missing} missing"))];
        if let Some(latest) = latest {
            let bits = 8.0 * bytes_ok as f64;
            let on_air =
                self.symbol_rate.map(|rate| si(bits * rate / latest.slots_so_far, "bit/s") + " on the air, ");
            let decoded = si(bits / view.started.elapsed().as_secs_f64(), "bit/s");
            view.readings.extend([
                (
                    "Signal",
                    format!(
                        "SNR {:.1} dB, offset {}, {}",
                        latest.snr_db,
                        self.spell_offset(latest.carrier_offset),
                        self.modulation
                    ),
                ),
                ("Throughput", format!("{}{decoded} in real time", on_air.unwrap_or_default())),
            ]);
        }
        if bit_errors.bits() > 0 {
            view.readings
                .push(("Raw BER", format!("{:.2e}", bit_errors.errors() as f64 / bit_errors.bits() as f64)));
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

    fn spell_offset(&self, offset: f64) -> String {
        match self.symbol_rate {
            Some(rate) => si((offset * rate).round(), "Hz"),
            None => format!("{:.2}% of the symbol rate", 100.0 * offset),
        }
    }

    /// Ends a transfer that held this many frames and bytes, and adds its account to `report`.
    pub fn finish(
        mut self,
        frames: u64,
        bytes: u64,
        complete: bool,
        report: &mut Report,
    ) -> Result<Statistics> {
        self.delivery.skip_to(frames, bytes).map_err(failure(&self.destination.output))?;
        let missing = self.delivery.lost_count().saturating_sub(self.statistics.frames_bad);
        self.account(
            [frames, missing, bytes],
            if complete { Ending::Whole } else { Ending::Interrupted },
            report,
        )
    }

    /// The same for a two-way transfer. Only the base station knows how many frames were `sent`.
    pub fn finish_in_order(
        self,
        sent: Option<u64>,
        ending: Ending,
        report: &mut Report,
    ) -> Result<Statistics> {
        let (heard, bytes) = (self.statistics.headers(), self.delivery.extent().1);
        let frames = sent.unwrap_or(heard);
        self.account([frames, frames.saturating_sub(heard), bytes], ending, report)
    }

    fn account(
        mut self,
        [frames, missing, bytes]: [u64; 3],
        ending: Ending,
        report: &mut Report,
    ) -> Result<Statistics> {
        let Statistics { frames_ok, frames_bad, bytes_ok, bit_errors, .. } = self.statistics;
        let complete = ending == Ending::Whole;
        report.line(
            "Frames",
            format!("{frames_ok} of {frames} good, {frames_bad} failed their CRC, {missing} not found"),
        );
        report.key("frames_ok", frames_ok);
        report.key("frames_bad", frames_bad);
        report.key("frames_missing", missing);
        report.key("bytes_ok", bytes_ok);
        report_lost(self.delivery.lost(), report);
        self.report_signal(report);
        if bit_errors.bits() > 0 {
            report_bit_errors(&bit_errors, report);
        }
        report.data_missing |= self.delivery.lost_count() > 0 || !complete;
        report.beside_data = self.destination.paths().any(is_standard_output);

        if self.delivery.later_frames() > 0 {
            log::warn!(
                "{} frames of a later transfer were left out; the output holds the first transfer only",
                self.delivery.later_frames()
            );
        }
        report.key("later_frames", self.delivery.later_frames());

        if let Some(output) = self.delivery.into_output().0.filter(|_| complete || frames_ok > 0) {
            let path =
                if ending == Ending::Failed { output.set_aside()? } else { output.finish(complete)? };
            let gaps = if bytes_ok < bytes {
                format!(", {} of them zeros for lost frames", bytes - bytes_ok)
            } else {
                String::new()
            };
            report.line("Output", format!("{bytes} bytes to {path:?}{gaps}"));
            report.key("output", path.to_string_lossy());
        }
        if let Some(picture) = self.picture.filter(|_| !self.points.is_empty()) {
            let snr = self.statistics.snr_db().unwrap_or_default();
            picture.save(
                &pictures::constellation(self.points.make_contiguous(), self.modulation, snr),
                report,
            )?;
        }
        self.log.map(|log| log.finish(complete)).transpose()?;
        Ok(self.statistics)
    }

    fn report_signal(&self, report: &mut Report) {
        let offset = self.statistics.carrier_offset();
        if let (Some(snr), Some(offset)) = (self.statistics.snr_db(), offset) {
            report.line("Signal", format!("SNR {snr:.1} dB, carrier offset {}", self.spell_offset(offset)));
        }
        report.key("snr_db", self.statistics.snr_db());
        report.key("carrier_offset", offset);
        report.key("carrier_offset_hz", offset.zip(self.symbol_rate).map(|(offset, rate)| offset * rate));
        report.key("taps_alike", self.statistics.taps_alike());
        if self.statistics.taps_alike() {
            log::warn!(
                "the headers decode but the taps look alike, so the switch may not be running; \
                 try --nt 1, which needs no switch. If the switch does run, choose other taps or add an antenna"
            );
        }
    }
}

fn report_lost(lost: &[RangeInclusive<u64>], report: &mut Report) {
    let spell = |run: &RangeInclusive<u64>| match run.start() == run.end() {
        true => run.start().to_string(),
        false => format!("{}-{}", run.start(), run.end()),
    };
    let more = if lost.len() > SHOWN_RUNS { ", and more that --json lists" } else { "" };
    report.line("Lost frames", list(lost.iter().take(SHOWN_RUNS).map(spell)) + more);
    report.key("lost_frames", Value::from_iter(lost.iter().map(|run| json!([run.start(), run.end()]))));
}

fn report_bit_errors(count: &BitErrors, report: &mut Report) {
    for (label, prefix, what, errors, bits) in [
        ("Raw BER", "", "bits", count.errors(), count.bits()),
        ("", "index_", "index bits", count.index_errors, count.index_bits),
        ("", "psk_", "PSK bits", count.psk_errors, count.psk_bits),
    ] {
        let rate = (bits > 0).then(|| errors as f64 / bits as f64);
        if let Some(rate) = rate {
            let rate = if errors == 0 { "0".into() } else { format!("{rate:.2e}") };
            report.line(label, format!("{rate:<8} {errors} wrong in {bits} {what}"));
        }
        report.key(&format!("{prefix}ber"), rate);
        report.key(&format!("{prefix}bit_errors"), errors);
        report.key(&format!("{prefix}bits"), bits);
    }
}
