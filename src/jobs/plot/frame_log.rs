//! Draws a frame log: goodput, SNR, mode and taps over time, for each user.
//!
//! The lines are summed into a fixed number of bins as they are read, so memory does not grow with the log.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use padsm_common::error::{Error, Result, require};
use padsm_common::math::{from_db, to_db};
use padsm_plot::{Axis, Mark, Panel, Series};
use serde::Deserialize;

use crate::files;
use crate::text::prefix;

/// The largest number of time bins. When the log outgrows them, adjacent bins are merged.
const BINS: usize = 160;
/// Bins are merged until they hold this many frames on average, but not below the minimum number of bins that
/// the next constant gives.
const BIN_FRAMES: u64 = 16;
const FEWEST_BINS: usize = 10;
/// The most modes (MCS) that are distinguished in the plot, and the most blockages that are drawn.
const MODES: usize = 32;
const BLOCKAGES: usize = 100;
const LONGEST_LINE: u64 = 1 << 22;

/// The fields of one JSON line of the frame log that the plot uses.
#[derive(Deserialize)]
struct Line {
    #[serde(rename = "frame")]
    _frame: u64,
    ok: bool,
    time_s: Option<f64>,
    user: Option<u8>,
    uplink: Option<bool>,
    control: Option<bool>,
    taps: Option<Vec<u8>>,
    scheme: Option<String>,
    nt: Option<u8>,
    psk: Option<u8>,
    fec: Option<String>,
    wideband: Option<bool>,
    bytes: Option<u32>,
    snr_db: Option<f64>,
    blockages: Option<Vec<Blockage>>,
}

#[derive(Deserialize)]
struct Blockage {
    start_s: f64,
    end_s: Option<f64>,
    first_tap: u8,
    last_tap: u8,
}

#[derive(Clone, Default)]
struct Bin {
    /// The number of data frames in the bin, and the payload bits of the good ones.
    frames: u64,
    bits: f64,
    /// The sum of the frames' linear SNRs, and the number of frames summed.
    snr: (f64, u64),
    /// The modes (MCS) used in this bin, as indices into [`FrameLog::modes`].
    modes: BTreeSet<usize>,
    taps: BTreeSet<u8>,
}

impl Bin {
    fn merged(pair: &[Self]) -> Self {
        pair.iter().fold(Self::default(), |sum, bin| Self {
            frames: sum.frames + bin.frames,
            bits: sum.bits + bin.bits,
            snr: (sum.snr.0 + bin.snr.0, sum.snr.1 + bin.snr.1),
            modes: &sum.modes | &bin.modes,
            taps: &sum.taps | &bin.taps,
        })
    }
}

#[derive(Default)]
pub struct FrameLog {
    /// The time at which the first bin begins, the width of a bin and the time of the latest line, in seconds.
    start: f64,
    width: f64,
    end: f64,
    /// The time bins of each (user, is uplink) pair.
    bins: BTreeMap<(u8, bool), Vec<Bin>>,
    modes: Vec<String>,
    blockages: Vec<Blockage>,
}

impl FrameLog {
    /// Returns `None` if the file is not a frame log.
    pub fn read(path: &Path) -> Result<Option<Self>> {
        // Do not probe a pipe: if it were not a frame log, its bytes could not be read again as another
        // format.
        if !path.is_file() {
            return Ok(None);
        }
        let (mut input, mut log, mut text) =
            (BufReader::new(files::open_file(path, "log")?), Self::default(), Vec::new());
        for number in 1.. {
            text.clear();
            let read = input.by_ref().take(LONGEST_LINE).read_until(b'\n', &mut text);
            read.map_err(Error::io(format!("cannot read {path:?}")))?;
            let json = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&text);
            match serde_json::from_slice::<Line>(json) {
                Ok(line) => log
                    .add(line)
                    .map_err(|error| Error::Invalid(format!("{path:?}, line {number}: {error}")))?,
                Err(_) if number == 1 => return Ok(None),
                // A run that was killed leaves the log's last line unfinished, so ignore that line.
                Err(_) if !text.ends_with(b"\n") && (text.len() as u64) < LONGEST_LINE => break,
                Err(_) if text.trim_ascii().is_empty() => {}
                Err(error) => {
                    return Err(Error::Invalid(format!(
                        "{path:?}, line {number}: this is no frame record of a frame log ({error}); delete \
                         the line"
                    )));
                }
            }
        }
        let frames = |bins: &Vec<Bin>| bins.iter().map(|bin| bin.frames).sum::<u64>();
        let most_frames = log.bins.values().map(frames).max().unwrap_or(0);
        while log.count() >= 2 * FEWEST_BINS && most_frames < BIN_FRAMES * log.count() as u64 {
            log.merge_bins();
        }
        Ok(Some(log))
    }

    fn add(&mut self, line: Line) -> Result<()> {
        let time = line.time_s.unwrap_or(f64::NAN);
        require!(
            time.abs() < 1e10,
            "the frame has no time_s, so the log cannot be plotted; write the log again with --symbol-rate \
             given to padsm rx"
        );
        if self.bins.is_empty() {
            (self.start, self.end, self.width) = (time, time, 1e-7);
        }
        self.blockages.extend(line.blockages.into_iter().flatten().take(BLOCKAGES - self.blockages.len()));
        self.end = self.end.max(time);
        while self.count() > BINS {
            self.merge_bins();
        }
        let index = ((time - self.start) / self.width) as usize;
        let bins = self.bins.entry((line.user.unwrap_or(0), line.uplink.unwrap_or(false))).or_default();
        bins.resize(bins.len().max(index + 1), Bin::default());
        let bin = &mut bins[index];
        if let Some(snr_db) = line.snr_db {
            bin.snr = (bin.snr.0 + from_db(snr_db), bin.snr.1 + 1);
        }
        if line.control == Some(true) {
            return Ok(());
        }
        bin.frames += 1;
        bin.bits += if line.ok { 8.0 * f64::from(line.bytes.unwrap_or(0)) } else { 0.0 };
        bin.taps.extend(line.taps.into_iter().flatten());
        if let (Some(nt), Some(psk), Some(fec)) = (line.nt, line.psk, line.fec) {
            // Abbreviate the code's name, so that mode labels fit beside the axis.
            let code =
                if fec == "none" { String::new() } else { format!(" {:.5}", fec.replace("ldpc-", "L")) };
            let size = match line.scheme.as_deref() {
                None | Some("dsm") => format!("{nt}×{psk}"),
                Some("qam") => "16-QAM".into(),
                Some(scheme) => format!("{:.4} {nt}×{psk}", scheme.to_uppercase()),
            };
            let name = format!("{size}{code}{}", if line.wideband == Some(true) { "w" } else { "" });
            if self.modes.len() < MODES && !self.modes.contains(&name) {
                self.modes.push(name.clone());
            }
            bin.modes.extend(self.modes.iter().position(|known| *known == name));
        }
        Ok(())
    }

    /// Returns the number of time bins up to and including the latest log line.
    fn count(&self) -> usize {
        (((self.end - self.start) / self.width) as usize).saturating_add(1)
    }

    fn merge_bins(&mut self) {
        self.width *= 2.0;
        self.bins.values_mut().for_each(|bins| *bins = bins.chunks(2).map(Bin::merged).collect());
    }

    /// Returns one plot panel for each quantity that the log holds. The first panel gets `title`.
    pub fn panels(&self, title: &str) -> Vec<Panel> {
        let time = |index: usize| (self.start + (index as f64 + 0.5) * self.width).min(self.end);
        let (rate_size, rate_prefix) =
            prefix(self.bins.values().flatten().map(|bin| bin.bits / self.width).fold(1.0, f64::max));
        let [mut goodput, mut snr, mut modes, mut taps]: [Vec<Series>; 4] = Default::default();
        let (mut outages, empty) = (BTreeSet::new(), Bin::default());
        for (style, (&(user, is_uplink), bins)) in self.bins.iter().enumerate() {
            let name = format!("user {user}{}", if is_uplink { ", uplink" } else { "" });
            let name = if self.bins.len() > 1 { &name } else { "" };
            let all = || (0..self.count()).map(|index| (time(index), bins.get(index).unwrap_or(&empty)));
            let has_data = bins.iter().any(|bin| bin.frames > 0);
            if has_data {
                // Leave out the last bin: the log ends part of the way through it, so its rate would read too
                // low.
                let whole = all().take((self.count() - 1).max(1));
                let rates = whole.map(|(time, bin)| (time, bin.bits / self.width / rate_size));
                goodput.push(Series::new(name, Mark::Line, rates).with_style(style));
            }
            // A time bin with no received frame gives NaN, which leaves a gap in the line.
            let mean =
                |(sum, count): (f64, u64)| if count > 0 { to_db(sum / count as f64) } else { f64::NAN };
            let mean_snr = all().map(|(time, bin)| (time, mean(bin.snr)));
            snr.push(Series::new(if has_data { "" } else { name }, Mark::Line, mean_snr).with_style(style));
            // Each user's markers have their own part of a time bin, so that no user hides another.
            let shift = ((style as f64 + 0.5) / self.bins.len() as f64 - 0.5) * self.width;
            let used =
                all().flat_map(|(time, bin)| bin.modes.iter().map(move |&mode| (time + shift, mode as f64)));
            modes.push(Series::new("", Mark::Markers, used).with_style(style));
            let used =
                all().flat_map(|(time, bin)| bin.taps.iter().map(move |&tap| (time + shift, f64::from(tap))));
            taps.push(Series::new("", Mark::Markers, used).with_style(style));
            outages
                .extend((0..bins.len()).filter(|&index| bins[index].frames > 0 && bins[index].bits == 0.0));
        }
        let has_taps = taps.iter().any(|series| series.draws(Mark::Markers));
        if !outages.is_empty() {
            let marks = outages.into_iter().map(|index| (time(index), 0.0));
            goodput.push(Series::new("every frame lost", Mark::Markers, marks).with_style(self.bins.len()));
        }
        if self.blockages.iter().any(|blockage| blockage.start_s < self.end) {
            let outline = |&Blockage { start_s: start, end_s, first_tap, last_tap }: &Blockage| {
                let (end, low, high) = (
                    end_s.unwrap_or(self.end).min(self.end),
                    f64::from(first_tap) - 0.5,
                    f64::from(last_tap) + 0.5,
                );
                [(start, low), (end, low), (end, high), (start, high), (start, low), (f64::NAN, f64::NAN)]
            };
            let outlines =
                self.blockages.iter().filter(|blockage| blockage.start_s < self.end).flat_map(outline);
            taps.push(Series::new("blocked", Mark::Dashed, outlines).with_style(self.bins.len()));
        }
        let x = || Axis::linear("Air time (s)").with_span([self.start, self.end]);
        let panel = |title: &str, y, series| Panel { title: title.into(), x: x(), y, series };
        let mut panels = vec![
            panel(title, Axis::linear(format!("Goodput ({rate_prefix}bit/s)")).with_span([0.0]), goodput),
            panel("", Axis::linear("SNR (dB)"), snr),
            panel(
                "Mode: Nt × PSK order, code rate (L: LDPC), w: wideband",
                Axis::named("", self.modes.iter().cloned()),
                modes,
            ),
        ];
        panels.extend(has_taps.then(|| panel("", Axis::linear("Tap"), taps)));
        panels
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_hour_of_frames_fits_the_bins_and_keeps_its_bits() {
        let mut log = FrameLog::default();
        for second in 0..3600 {
            let line =
                format!(r#"{{"frame": 0, "ok": {}, "time_s": {second}, "bytes": 10}}"#, second % 4 > 0);
            log.add(serde_json::from_str(&line).unwrap()).unwrap();
        }
        let bins = &log.bins[&(0, false)];
        assert!((BINS / 2..=BINS).contains(&bins.len()), "{}", bins.len());
        assert_eq!(bins.iter().map(|bin| bin.bits).sum::<f64>(), 2700.0 * 80.0);
    }
}
