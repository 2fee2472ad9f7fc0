//! `padsm check`: a flowgraph's rates and link budget, and the reasons why it may not carry data.

use clap::Args;

use crate::cli::settings::{Settings, show_conditions};
use crate::cli::{Global, Report};
use crate::jobs::{self, CheckResult, Control};
use crate::text::si;

/// Show a flowgraph's bit rate, bandwidth, link budget and delay spread
#[derive(Args)]
#[command(after_help = "\
Examples:
  padsm check my.toml
  padsm check --env canyon --symbol-rate 50M")]
pub struct Check {
    #[command(flatten)]
    settings: Settings,
}

impl Check {
    pub fn run(&self, global: &Global) -> anyhow::Result<Report> {
        let job = jobs::Check::new(self.settings.flowgraph(global)?);
        let (result, mut report) = (job.run(&mut Control::new())?, Report::new());
        report.keys(&result);
        show_conditions(&result.conditions, &mut report);
        show_rates(&result, job.flowgraph.frame_bytes, &mut report);
        show_budget(&result, &mut report);
        let [spread, slot] =
            [result.delay_spread_s, result.conditions.symbol_rate.recip()].map(|time| si(time, "s"));
        let emulated = if job.flowgraph.is_dispersive() { "" } else { " (not emulated)" };
        report.line(
            "Delay spread",
            format!("{spread}, or {:.2} of the {slot} slot{emulated}", result.delay_spread_slots),
        );
        if result.out_of_reach_share >= 1e-4 {
            let percent = 100.0 * result.out_of_reach_share;
            report.line("", format!("{percent:.2}% of the power arrives out of the receiver's reach"));
        }
        if job.flowgraph.with_planned_format(&result.taps, false).setup.wideband != result.conditions.wideband
        {
            report.line(
                "",
                "these figures are for plain frames; link and tx take wideband frames where needed",
            );
        }
        report.line("Information", format!("{:.2} bits per slot in the LLRs", result.gmi_bits));
        if let Some(loss) = result.predicted_fer {
            let share = if loss < 1e-3 { "under 0.1".into() } else { format!("about {:.1}", 100.0 * loss) };
            report.line(
                "",
                format!("with code {}, that predicts {share}% of frames lost", result.conditions.fec),
            );
        }
        result.warnings.iter().for_each(|warning| report.line("Warning", warning));
        if result.warnings.is_empty() {
            report.line("Warnings", "none");
        }
        Ok(report)
    }
}

fn show_rates(result: &CheckResult, frame_bytes: usize, report: &mut Report) {
    let [net, gross] = [result.payload_bit_rate, result.bit_rate].map(|rate| si(rate, "bit/s"));
    let (bits, overhead) = (result.bit_rate / result.conditions.symbol_rate, 100.0 * result.overhead);
    report.line(
        "Bit rate",
        format!("{net} of payload, {gross} raw at {bits:.3} bits per slot").replace(".000", ""),
    );
    report.line(
        "Frame",
        format!("{frame_bytes} bytes in {} slots, {overhead:.1}% overhead", result.frame_slots),
    );
    let (width, efficiency) =
        (si(result.occupied_bandwidth_hz, "Hz"), result.payload_bit_rate / result.occupied_bandwidth_hz);
    report.line("Bandwidth", format!("{width} holds 99% of the radiated power: {efficiency:.2} bit/s/Hz"));
}

fn show_budget(result: &CheckResult, report: &mut Report) {
    if let Some(frequency) = result.air_frequency_hz {
        report
            .line("Carrier", format!("{} on the air; channel.air_frequency changes it", si(frequency, "Hz")));
    }
    let noise =
        result.noise_dbm.map_or("no noise".into(), |dbm| format!("noise {dbm:.1} dBm over the symbol rate"));
    report.line("Link budget", noise + "\ntap  distance  clear loss     received       SNR     delay");
    for row in &result.link_budget {
        let [distance, loss, snr] = [(row.distance_m, "m"), (row.clear_loss_db, "dB"), (row.snr_db, "dB")]
            .map(|(value, unit)| value.map_or("-".into(), |value| format!("{value:.1} {unit}")));
        let (tap, dbm, ns) = (row.tap, row.received_dbm, row.delay_s * 1e9);
        report
            .line("", format!("{tap:>3}  {distance:>8}  {loss:>10}  {dbm:>7.1} dBm  {snr:>8}  {ns:>5.0} ns"));
    }
}
