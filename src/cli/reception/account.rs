//! The end of a transfer: its outputs get their names, and the report its account.

use std::ops::RangeInclusive;

use serde_json::{Value, json};

use super::{Ending, Reception, failure, spell_rate};
use crate::chain::Statistics;
use crate::cli::{Report, pictures};
use crate::error::Result;
use crate::files::is_standard_output;
use crate::frame::BitErrors;
use crate::text::list;

/// The runs of lost frames that the text shows.
const SHOWN_RUNS: usize = 20;

impl Reception<'_> {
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
            report.line(label, format!("{:<8} {errors} wrong in {bits} {what}", spell_rate(rate)));
        }
        report.key(&format!("{prefix}ber"), rate);
        report.key(&format!("{prefix}bit_errors"), errors);
        report.key(&format!("{prefix}bits"), bits);
    }
}
