//! `padsm check`: what a flowgraph comes to, and where it cannot work.

use clap::Args;
use serde_json::{Value, json};

use crate::cli::settings::{Settings, describe};
use crate::cli::{Global, Report};
use crate::flowgraph::{Budget, Flowgraph};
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
        let flowgraph = self.settings.flowgraph(global)?;
        let budget = Budget::new(&flowgraph, &flowgraph.choose_taps(&flowgraph.sweep()));
        let mut report = describe(&flowgraph);
        report_rates(&flowgraph, &budget, &mut report);
        report_taps(&budget, &mut report);

        let (spread, slot) = (budget.delay_spread, flowgraph.symbol_rate().recip());
        let emulated = if flowgraph.setup.tap_delays { "" } else { " (not emulated)" };
        report.line(
            "Delay spread",
            format!("{}, or {:.2} of the {} slot{emulated}", si(spread, "s"), spread / slot, si(slot, "s")),
        );
        report.key("delay_spread_s", spread);
        report.key("delay_spread_slots", spread / slot);

        let warnings = flowgraph.warnings(&budget);
        warnings.iter().for_each(|warning| report.line("Warning", warning));
        if warnings.is_empty() {
            report.line("Warnings", "none");
        }
        report.key("warnings", warnings);
        Ok(report)
    }
}

fn report_rates(flowgraph: &Flowgraph, budget: &Budget, report: &mut Report) {
    let (net, gross) = (si(budget.net_rate, "bit/s"), si(budget.gross_rate, "bit/s"));
    report.line(
        "Bit rate",
        format!("{net} of payload, {gross} raw at {:.3} bits per slot", flowgraph.modulation.bits_per_slot())
            .replace(".000", ""),
    );
    report.line(
        "Frame",
        format!(
            "{} bytes in {} slots, {:.1}% overhead",
            flowgraph.frame_bytes,
            budget.frame_slots,
            100.0 * budget.overhead()
        ),
    );
    let (width, efficiency) = (si(budget.bandwidth, "Hz"), budget.net_rate / budget.bandwidth);
    report.line("Bandwidth", format!("{width} holds 99% of the radiated power: {efficiency:.2} bit/s/Hz"));
    report.key("bit_rate", budget.gross_rate);
    report.key("payload_bit_rate", budget.net_rate);
    report.key("frame_slots", budget.frame_slots);
    report.key("overhead", budget.overhead());
    report.key("occupied_bandwidth_hz", budget.bandwidth);
}

fn report_taps(budget: &Budget, report: &mut Report) {
    report.line(
        "Link budget",
        budget.noise_dbm.map_or("no noise".into(), |dbm| format!("noise {dbm:.1} dBm over the symbol rate")),
    );
    report.line("", "tap  distance  clear loss     received       SNR     delay");
    let mut rows = Vec::new();
    for tap in &budget.taps {
        let snr = budget.noise_dbm.map(|noise| tap.received_dbm - noise);
        report.line(
            "",
            format!(
                "{:>3}  {:>8}  {:>10}  {:>7.1} dBm  {:>8}  {:>5.0} ns",
                tap.tap,
                tap.path.map_or("-".into(), |(metres, _)| format!("{metres:.1} m")),
                tap.path.map_or("-".into(), |(_, loss)| format!("{loss:.1} dB")),
                tap.received_dbm,
                snr.map_or("-".into(), |snr| format!("{snr:.1} dB")),
                tap.delay * 1e9
            ),
        );
        rows.push(json!({
            "tap": tap.tap,
            "distance_m": tap.path.map(|(metres, _)| metres),
            "clear_loss_db": tap.path.map(|(_, loss)| loss),
            "received_dbm": tap.received_dbm,
            "snr_db": snr,
            "delay_s": tap.delay,
        }));
    }
    report.key("taps", Value::from_iter(budget.taps.iter().map(|tap| tap.tap)));
    report.key("noise_dbm", budget.noise_dbm);
    report.key("link_budget", rows);
}
