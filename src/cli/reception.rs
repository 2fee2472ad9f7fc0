//! The receiving end of a command: the output file, the frame log, and the account of both.

mod account;
mod destination;

use std::collections::VecDeque;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use num_complex::Complex32;
use serde_json::json;

pub use destination::Destination;

use super::monitor::View;
use super::pictures::Picture;
use crate::chain::{Frame, Statistics};
use crate::error::{Error, Result};
use crate::files::Output;
use crate::frame::Kind;
use crate::jobs::delivery::{Delivery, Sink};
use crate::mac::Inbox;
use crate::modem::Modulation;
use crate::text::{list, si};

/// The points in a picture of the constellation.
const POINTS: usize = 4000;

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

fn failure(path: &Option<PathBuf>) -> impl FnOnce(io::Error) -> Error {
    Output::failure(path.as_deref().unwrap_or(Path::new("")))
}

fn spell_rate(rate: f64) -> String {
    if rate == 0.0 { "0".into() } else { format!("{rate:.2e}") }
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

    fn spell_offset(&self, offset: f64) -> String {
        match self.symbol_rate {
            Some(rate) => si((offset * rate).round(), "Hz"),
            None => format!("{:.2}% of the symbol rate", 100.0 * offset),
        }
    }
}
