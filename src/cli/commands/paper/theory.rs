//! `padsm theory`: the paper's error analysis and closed forms.

use clap::Args;

use super::model::{Model, Saving};
use crate::cli::values::{List, Parsed, list, quantity};
use crate::cli::{Global, Report, monitor};
use crate::flowgraph::units;
use crate::paper::{self, Asymptote, ClosedForms, Codeword, Operations, TheoryPoint, TheoryResult};
use crate::settings::Entry;
use crate::settings::parts::THEORY;
use crate::text::{self, si};

/// Evaluate the paper's error bounds in Rician fading, and its closed forms
#[derive(Args)]
#[command(after_help = "\
Examples:
  padsm theory --snr-db 10:5:40 --plot bounds.svg
  padsm theory --nt 3 --psk 4 --pair 012:000,102:130
  padsm theory --env canyon --set channel.speed=3 --json")]
pub struct Theory {
    /// The linear Rician K-factor
    #[arg(long, value_name = "K", default_value = "12", allow_hyphen_values = true)]
    #[arg(value_parser = quantity(units::PLAIN, 0.0, 1e4))]
    k_factor: f64,
    /// SNRs per slot and antenna: 0,5,10 or start:step:stop
    #[arg(long, value_name = "LIST", default_value = "10:5:40", allow_hyphen_values = true)]
    #[arg(value_parser = list(units::DB))]
    snr_db: List,
    /// Also analyse one pairwise error, given as two codewords. A codeword is each slot's tap, a colon, and
    /// each slot's phase step in hex
    #[arg(long, value_name = "SENT,DECIDED", value_parser = pair)]
    pair: Option<[Codeword; 2]>,
    /// The received squared distance for the pair's conditional error probability [default: its mean]
    #[arg(long, value_name = "XI", requires = "pair")]
    #[arg(value_parser = quantity(units::PLAIN, 0.0, 1e9))]
    distance: Option<f64>,
    /// The distance in metres that the UE moves between sweeps
    #[arg(long, value_name = "M", default_value = "10")]
    #[arg(value_parser = quantity(units::METRES, 0.001, 1e4))]
    decorrelation: f64,
    #[command(flatten)]
    model: Model,
    #[command(flatten)]
    saving: Saving,
}

fn pair(text: &str) -> Parsed<[Codeword; 2]> {
    let digits =
        |text: &str| text.trim().chars().map(|sign| Some(sign.to_digit(16)? as usize)).collect::<Option<_>>();
    let codeword = |text: &str| {
        let (rows, phases) = text.split_once(':')?;
        Some(Codeword { rows: digits(rows)?, phases: digits(phases)? })
    };
    let words = text.split_once(',').and_then(|(sent, decided)| Some([codeword(sent)?, codeword(decided)?]));
    words.ok_or_else(|| {
        "write two codewords, each as its order of taps, a colon and its PSK phase indices, as in \
         0123:0000,1023:0700"
            .into()
    })
}

impl Theory {
    pub fn run(&self, global: &Global) -> anyhow::Result<Report> {
        let builder = self.model.add_to(paper::builder()?, &global.caller, &[], None)?;
        let why_not = |key: &Entry| (key.parts & THEORY == 0).then(|| "the analysis does not use it".into());
        builder.unused(why_not).iter().for_each(|warning| log::warn!("{warning}"));
        let base = paper::Theory::new(builder.build()?, &self.snr_db.0[..]);
        let job = paper::Theory {
            k_factor: self.k_factor,
            pair: self.pair.clone(),
            distance: self.distance,
            pilot_interval: self.model.pilot_interval.unwrap_or(base.pilot_interval),
            decorrelation: self.decorrelation,
            outputs: self.saving.output.clone(),
            plots: self.saving.plot.clone(),
            ..base
        };
        let (result, mut report) = (monitor::run(|control| job.run(control))?, Report::new());
        report.keys(&result);
        report.data_missing = result.interrupted;
        report.line("Model", result.describe());
        report.line("Bounds", table(&result.points));
        show_events(&result, &mut report);
        show_closed_forms(&result.closed_forms, &mut report);
        report.line("Saved", text::list(result.saved.iter().map(|path| path.display())));
        Ok(report)
    }
}

fn table(points: &[TheoryPoint]) -> String {
    let line = |point: &TheoryPoint| {
        let cells: String = point.columns().iter().flatten().map(|value| format!("{value:>15.5e}")).collect();
        format!("\n{:>6}{cells}", point.snr_db)
    };
    let columns = points.first().map_or(0, |point| point.columns().iter().flatten().count());
    let headings = TheoryPoint::HEADINGS[..columns].iter().map(|heading| format!("{heading:>15}"));
    ["SNR dB".to_owned()].into_iter().chain(headings).chain(points.iter().map(line)).collect()
}

fn show_events(result: &TheoryResult, report: &mut Report) {
    let line = |name: &str, Asymptote { diversity_order, coding_gain, los_term }| {
        format!("{name:<22}{diversity_order:>9}{coding_gain:>13.4e}{los_term:>13.4e}")
    };
    report.line("Asymptote", "error of rank one     diversity  coding gain     LoS term  weight");
    for event in &result.events {
        report.line("", format!("{}{:>8.3}", line(&event.name, event.asymptote), event.weight));
    }
    if let Some((terms, distance)) = result.pair_terms.as_ref().zip(result.distance) {
        let eigenvalues = text::list(terms.eigenvalues.iter().map(|value| format!("{value:.4}")));
        report.line("Pair", format!("eigenvalues {eigenvalues}; ξ = {distance:.4}"));
        report.line("", line("this pair", terms.asymptote));
    }
}

fn show_closed_forms(forms: &ClosedForms, report: &mut Report) {
    report.line("Efficiency", format!("{:.3} bits per slot", forms.spectral_efficiency));
    for (label, Operations { multiplications, accumulations }) in
        [("LC-ML", forms.lcml), ("Exhaustive", forms.exhaustive)]
    {
        report.line(
            label,
            format!("{multiplications} multiplications and {accumulations} accumulations per block"),
        );
    }
    let (pilots, sweeps, speed) = (forms.pilot_overhead, forms.sweep_overhead, forms.speed_m_per_s);
    let (interval, rate) = (si(forms.pilot_interval_s, "s"), si(forms.symbol_rate, "sym/s"));
    report.line("Pilots", format!("{pilots:.3e} of the slots, every {interval} at {rate}"));
    let (taps, metres, share) = (forms.candidate_taps, forms.decorrelation_m, 100.0 * sweeps / pilots);
    report.line(
        "Sweeps",
        format!("{sweeps:.3e} of the slots ({share:.3}% of the pilots): {taps} taps every {metres} m"),
    );
    let capped = forms
        .ageing_cap_db
        .map_or("does not cap an estimate".into(), |cap| format!("caps an estimate at {cap:.1} dB"));
    let loss = forms.block_correlation_loss;
    report.line(
        "Ageing",
        format!("at {speed} m/s {capped}, and costs two blocks {loss:.1e} of their correlation"),
    );
}
