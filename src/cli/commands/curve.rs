//! `padsm curve`: the sample-level link against one key.

use clap::Args;
use serde_json::json;

use super::paper::Saving;
use crate::cli::device::Radios;
use crate::cli::settings::{Settings, show_conditions};
use crate::cli::values::count;
use crate::cli::{Global, Report, monitor};
use crate::flowgraph::Variable;
use crate::jobs::{self, Conditions, CurvePoint};
use crate::text::{list, si, spell_rate};

/// Run the link at each value of one key, and compare its error rates with the symbol-level model's
#[derive(Args)]
#[command(after_help = "\
Any numeric key of a flowgraph can be varied, and so can position, which is the UE's along the waveguide,
and snr, which is the true Es/N0 in dB. A second --vary may also list words.

Examples:
  padsm curve --vary radio.power=-30:2:-20 --output curve.json --plot curve.svg
  padsm curve --vary snr=6:2:20 --vary psk=2,4,8 --plot orders.pdf
  padsm curve --vary speed=0,1,2,5 --vary scheme=dsm,sm,qam --power-dbm -20 --plot schemes.svg
  padsm curve --env canyon --vary waveform.symbol_rate=1M,2M,5M,10M --seeds 50
  padsm curve --measured channel.csv --vary switch.skew=0:0.1:0.5 --power-dbm -25
  padsm curve x310-sequencer.toml --device driver=uhd --vary gain=0:2:10 --frames 500")]
pub struct Curve {
    /// A key and its values: 0,5,10 or start:step:stop. Give a second for a family of curves
    #[arg(long, value_name = "KEY=LIST", required = true)]
    vary: Vec<String>,
    /// Average over this many seeds, starting at --seed. Each seed gives the same channel as in `padsm link`
    #[arg(long, value_name = "N", default_value = "1", value_parser = count::<u64>(1, 100_000))]
    seeds: u64,
    /// End a point at this many bit errors, after any error correction
    #[arg(long, value_name = "N", default_value = "5000", value_parser = count::<u64>(1, u64::MAX))]
    errors: u64,
    /// Also end a point after this many frames, summed over its seeds
    #[arg(long, value_name = "N", default_value = "10000", value_parser = count::<u64>(1, 1_000_000_000))]
    frames: u64,
    /// Worker threads. The results do not depend on their number [default: one for each core]
    #[arg(long, value_name = "N", value_parser = count::<usize>(1, 1024))]
    threads: Option<usize>,
    #[command(flatten)]
    saving: Saving,
    #[command(flatten)]
    radios: Radios,
    #[command(flatten)]
    settings: Settings,
}

impl Curve {
    pub fn run(&self, global: &Global) -> anyhow::Result<Report> {
        anyhow::ensure!(
            self.vary.len() <= 2,
            "--vary is given {} times; give one for the x axis and one for the lines",
            self.vary.len()
        );
        let usage = global.usage.take();
        let mut job = jobs::Curve::new(self.radios.flowgraph(&self.settings, global)?, &self.vary[0]);
        job.family = self.vary.get(1).cloned();
        usage.check_family(&job.flowgraph, &job.lines());
        (job.seeds, job.max_errors, job.max_frames, job.threads) =
            (self.seeds, self.errors, self.frames, self.threads);
        (job.outputs, job.plots) = (self.saving.output.clone(), self.saving.plot.clone());
        (job.device, job.listen) = self.radios.devices();
        let (result, mut report) = (monitor::run(|control| job.run(control))?, Report::new());
        report.keys(&result);
        report.data_missing = result.interrupted;
        let sums = result.points.iter().map(|point| json!(point.totals));
        report.sums = job.device.is_none().then(|| (job.flowgraph.setup.seed, job.seeds, sums.collect()));
        if let Some(first) = result.points.first().filter(|_| job.device.is_none()) {
            show_conditions(&Conditions::of(&job.flowgraph.at(result.variable, first.value)?), &mut report);
        }
        let seeds =
            if self.seeds > 1 { format!(", as a mean over {} seeds", self.seeds) } else { String::new() };
        report.line("Curve", format!("against {}{seeds}", result.variable.key));
        for line in result.points.chunk_by(|a, b| a.family_value == b.family_value) {
            if let Some((family, value)) = result.family.zip(line[0].family_value.as_ref()) {
                report.line("Line", family.spell(value));
                // A family over the schemes has lines that the set-up above does not describe.
                if let Some(scheme) =
                    line[0].modem.filter(|scheme| scheme.scheme != job.flowgraph.modem.name())
                {
                    report.line("Modem", scheme);
                    report.line("Pilots", scheme.describe_pilots());
                }
            }
            report.table(table(line, result.variable));
        }
        if result.interrupted {
            report.line("Interrupted", format!("after {} of {} points", result.points.len(), result.planned));
        }
        report.line("Saved", list(result.saved.iter().map(|path| path.display())));
        Ok(report)
    }
}

pub fn table(points: &[CurvePoint], variable: Variable) -> String {
    let (size, unit) =
        variable.scaled_unit(points.iter().fold(0.0, |most, point| point.value.abs().max(most)));
    let is_coded = points.iter().any(|point| point.decoded_bits != point.bits);
    let row = |[value, snr, ber, interval, model, decoded, fer, goodput, gmi, frames]: [&str; 10]| {
        let decoded = if is_coded { format!(" {decoded:>8}") } else { String::new() };
        format!(
            "{value:>7} {snr:>6} {ber:>8} {interval:>18} {model:>8}{decoded} {fer:>8} {goodput:>12} {gmi:>5} {frames:>6}\n"
        )
    };
    let unit = if unit.is_empty() { "value" } else { &unit };
    let heading = row([
        unit,
        "SNR dB",
        "raw BER",
        "95% interval",
        "model",
        "decoded",
        "FER",
        "goodput",
        "GMI",
        "frames",
    ]);
    let line = |point: &CurvePoint| {
        let cells = [
            (((point.value / size) * 1e6).round() / 1e6).to_string(),
            point.snr_db.map_or("-".into(), |db| format!("{db:.1}")),
            spell_rate(point.ber),
            if point.ber > 0.0 {
                format!("{:.1e} to {:.1e}", point.ber_low, point.ber_high)
            } else {
                format!("under {:.1e}", point.ber_high)
            },
            point.model_ber.map_or("-".into(), spell_rate),
            spell_rate(point.decoded_ber),
            spell_rate(point.fer),
            si(point.goodput_bps, "bit/s"),
            point.gmi_bits.map_or("-".into(), |bits| format!("{bits:.2}")),
            point.frames.to_string(),
        ];
        row(cells.each_ref().map(String::as_str))
    };
    points.iter().map(line).fold(heading, |text, line| text + &line)
}
