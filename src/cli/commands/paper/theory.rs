//! `padsm theory`: the paper's error analysis and closed forms.

use clap::Args;
use serde_json::{Value, json};

use super::ber::axis;
use super::model::{List, Model, PILOT_INTERVAL, Parsed, explain, list};
use super::results::{Results, Row, row, spell};
use super::saving::Saving;
use crate::analysis::formulas::{Operations, Timing};
use crate::analysis::theory::{self, Asymptote, Codeword, Pair, conditional_pep};
use crate::cli::Report;
use crate::cli::progress::Progress;
use crate::error::{Result, require};
use crate::flowgraph::{Flowgraph, units};
use crate::math::from_db;
use crate::modem::Modulation;
use crate::plot::{Axis, Figure, Mark, Panel, Series};
use crate::text::{self, si};

/// The paper leaves this out. Its figure for the canyon's overhead implies 10 m.
pub const DECORRELATION_METRES: f64 = 10.0;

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
    #[arg(value_parser = |text: &str| explain(units::PLAIN.parse(text, [0.0, 1e4])))]
    k_factor: f64,
    /// SNRs per slot and antenna: 0,5,10 or start:step:stop
    #[arg(long, value_name = "LIST", default_value = "10:5:40", allow_hyphen_values = true)]
    #[arg(value_parser = list(units::DB, [-30.0, 150.0]))]
    snr_db: List,
    /// Also analyse one error. A codeword is each slot's tap, a colon, and each slot's phase step in hex
    #[arg(long, value_name = "SENT,DECIDED", value_parser = pair)]
    pair: Option<[Codeword; 2]>,
    /// The received squared distance for the pair's conditional error probability [default: its mean]
    #[arg(long, value_name = "XI", requires = "pair")]
    #[arg(value_parser = |text: &str| explain(units::PLAIN.parse(text, [0.0, 1e9])))]
    distance: Option<f64>,
    /// The metres that the UE moves between sweeps
    #[arg(long, value_name = "M", default_value_t = DECORRELATION_METRES)]
    #[arg(value_parser = |text: &str| explain(units::METRES.parse(text, [0.001, 1e4])))]
    decorrelation: f64,
    #[command(flatten)]
    model: Model,
    #[command(flatten)]
    saving: Saving,
}

/// The keys of a point, with their headings and how they are drawn.
const COLUMNS: [(&str, &str, Mark); 6] = [
    ("reference_sum", "reference sum", Mark::Markers),
    ("union_bound", "union bound", Mark::Line),
    ("asymptote", "asymptote", Mark::Dashed),
    ("conditional_pep", "pair given ξ", Mark::Line),
    ("pep", "pair averaged", Mark::Curve),
    ("pep_asymptote", "its asymptote", Mark::Dashed),
];

fn pair(text: &str) -> Parsed<[Codeword; 2]> {
    let digits =
        |text: &str| text.trim().chars().map(|sign| Some(sign.to_digit(16)? as usize)).collect::<Option<_>>();
    let codeword = |text: &str| {
        let (rows, phases) = text.split_once(':')?;
        Some(Codeword { rows: digits(rows)?, phases: digits(phases)? })
    };
    let words = text.split_once(',').and_then(|(sent, decided)| Some([codeword(sent)?, codeword(decided)?]));
    words.ok_or_else(|| "write two codewords, as in 0123:0000,1023:0700".into())
}

fn check_pair(words: &[Codeword; 2], modulation: Modulation) -> Result<()> {
    let (nt, psk) = (modulation.nt(), modulation.psk());
    for Codeword { rows, phases } in words {
        let orders = rows.len() == nt && (0..nt).all(|row| rows.contains(&row));
        require!(
            orders,
            "--pair: with Nt={nt}, write each of the taps 0 to {} once before each colon",
            nt - 1
        );
        let fits = phases.len() == nt && phases.iter().all(|&phase| phase < psk);
        require!(
            fits,
            "--pair: with {modulation}, write {nt} phase steps from 0 to {:x} after each colon",
            psk - 1
        );
    }
    require!(words[0] != words[1], "--pair: the two codewords are the same; change one");
    Ok(())
}

pub fn timing(flowgraph: &Flowgraph, pilot_interval: f64, decorrelation: f64) -> Timing {
    Timing {
        nt: flowgraph.modulation.nt(),
        candidates: flowgraph.propagation.environment.taps,
        beacon_samples: flowgraph.plan.dwell,
        symbol_rate: flowgraph.setup.symbol_rate,
        pilot_interval,
        doppler: flowgraph.propagation.doppler(),
        sweeps_per_second: flowgraph.propagation.speed.abs() / decorrelation,
    }
}

impl Theory {
    pub fn run(&self) -> anyhow::Result<Report> {
        let flowgraph = self.model.draft(&[], &[])?.build()?;
        let (modulation, nr, k_factor) = (flowgraph.modulation, flowgraph.nr, self.k_factor);
        self.pair.iter().try_for_each(|words| check_pair(words, modulation))?;
        let saver = self.saving.open()?;
        let theory = theory::Theory::new(theory::Model { modulation, nr, k_factor });
        let pair = self.pair.as_ref().map(|[sent, decided]| Pair::new(&theory, sent, decided));
        let distance =
            |pair: &Pair| self.distance.unwrap_or(nr as f64 * pair.eigenvalues().iter().sum::<f64>());

        let settings =
            json!({"nt": modulation.nt(), "psk": modulation.psk(), "nr": nr, "k_factor": k_factor});
        let mut results = Results { settings: row(settings), points: Vec::new() };
        if let Some((words, pair)) = self.pair.as_ref().zip(pair.as_ref()) {
            let hex = |digits: &[usize]| digits.iter().map(|digit| format!("{digit:x}")).collect::<String>();
            let words = words.each_ref().map(|word| format!("{}:{}", hex(&word.rows), hex(&word.phases)));
            results.settings.extend(row(json!({"pair": words.join(","), "distance": distance(pair)})));
        }
        let mut progress = Progress::new(Some(self.snr_db.0.len() as u64));
        for (index, &snr_db) in self.snr_db.0.iter().enumerate() {
            progress.update(index as u64, || format!("{snr_db} dB"));
            let (snr, bounds) = (from_db(snr_db), theory.bounds(from_db(snr_db)));
            let of_pair =
                |pair: &Pair| [conditional_pep(snr, distance(pair)), pair.pep(snr), pair.asymptote().at(snr)];
            let values = [bounds.reference_sum, bounds.union_bound, bounds.asymptote];
            let named = COLUMNS.iter().zip(values.into_iter().chain(pair.iter().flat_map(of_pair)));
            let mut point = row(json!({"snr_db": snr_db}));
            point.extend(named.map(|((key, ..), value)| (key.to_string(), value.into())));
            results.points.push(point);
        }
        drop(progress);

        let (mut report, title) =
            (Report::new(), format!("{modulation}, Nr={nr}, normalised Rician, K={k_factor}"));
        report.line("Model", &title);
        report.line("Bounds", table(&results.points));
        results.add_to(&mut report);
        report_events(&theory, &mut report);
        if let Some(pair) = &pair {
            let (eigenvalues, mut terms) = (pair.eigenvalues(), terms(pair.asymptote()));
            let shown = text::list(eigenvalues.iter().map(|value| format!("{value:.4}")));
            report.line("Pair", format!("eigenvalues {shown}; ξ = {:.4}", distance(pair)));
            report.line("", event_line("this pair", pair.asymptote()));
            terms.insert("eigenvalues".into(), eigenvalues.into());
            report.key("pair_terms", terms);
        }
        self.report_closed_forms(&flowgraph, &mut report);
        saver.finish(&results, &figure(title, &results), true, &mut report)?;
        Ok(report)
    }

    fn report_closed_forms(&self, flowgraph: &Flowgraph, report: &mut Report) {
        let Flowgraph { modulation, nr, .. } = *flowgraph;
        report.line("Efficiency", format!("{:.3} bits per slot", modulation.bits_per_slot()));
        report.key("spectral_efficiency", modulation.bits_per_slot());
        for (key, label, count) in [
            ("lcml", "LC-ML", Operations::lcml(modulation, nr)),
            ("exhaustive", "Exhaustive", Operations::exhaustive(modulation, nr)),
        ] {
            let Operations { multiplications, accumulations } = count;
            report.line(
                label,
                format!("{multiplications} multiplications and {accumulations} accumulations per block"),
            );
            report.key(key, json!({"multiplications": multiplications, "accumulations": accumulations}));
        }

        let timing =
            timing(flowgraph, self.model.pilot_interval.unwrap_or(PILOT_INTERVAL), self.decorrelation);
        let (pilots, sweeps, speed) =
            (timing.pilot_overhead(), timing.sweep_overhead(), flowgraph.propagation.speed);
        let (interval, rate) = (si(timing.pilot_interval, "s"), si(timing.symbol_rate, "sym/s"));
        report.line("Pilots", format!("{pilots:.3e} of the slots, every {interval} at {rate}"));
        let (taps, metres, share) = (timing.candidates, self.decorrelation, 100.0 * sweeps / pilots);
        report.line(
            "Sweeps",
            format!("{sweeps:.3e} of the slots ({share:.3}% of the pilots): {taps} taps every {metres} m"),
        );
        let cap = Some(timing.ageing_cap_db()).filter(|cap| cap.is_finite());
        let capped =
            cap.map_or("does not cap an estimate".into(), |cap| format!("caps an estimate at {cap:.1} dB"));
        let loss = timing.block_correlation_loss();
        report.line(
            "Ageing",
            format!("at {speed} m/s {capped}, and costs two blocks {loss:.1e} of their correlation"),
        );
        for (key, value) in row(json!({
            "symbol_rate": timing.symbol_rate,
            "candidate_taps": taps,
            "beacon_samples": timing.beacon_samples,
            "pilot_interval_s": timing.pilot_interval,
            "speed_m_per_s": speed,
            "doppler_hz": timing.doppler,
            "decorrelation_m": metres,
            "pilot_overhead": pilots,
            "sweep_overhead": sweeps,
            "ageing_cap_db": cap,
            "block_correlation_loss": loss,
        })) {
            report.key(&key, value);
        }
    }
}

fn terms(Asymptote { diversity_order, coding_gain, los_term }: Asymptote) -> Row {
    row(json!({"diversity_order": diversity_order, "coding_gain": coding_gain, "los_term": los_term}))
}

fn event_line(name: &str, Asymptote { diversity_order, coding_gain, los_term }: Asymptote) -> String {
    format!("{name:<22}{diversity_order:>9}{coding_gain:>13.4e}{los_term:>13.4e}")
}

fn report_events(theory: &theory::Theory, report: &mut Report) {
    let heading = format!(
        "{:<22}{:>9}{:>13}{:>13}{:>8}",
        "error of rank one", "diversity", "coding gain", "LoS term", "weight"
    );
    report.line("Asymptote", heading);
    let (mut entries, events) = (Vec::new(), theory.events());
    for event in &events {
        report.line("", format!("{}{:>8.3}", event_line(&event.name, event.asymptote), event.weight));
        let mut entry = row(json!({"name": event.name, "weight": event.weight}));
        entry.extend(terms(event.asymptote));
        entries.push(entry);
    }
    report.key("diversity_order", events.iter().map(|event| event.asymptote.diversity_order).min());
    report.key("events", entries);
}

fn column(points: &[Row], key: &str) -> Vec<(f64, f64)> {
    points
        .iter()
        .filter_map(|point| point["snr_db"].as_f64().zip(point.get(key).and_then(Value::as_f64)))
        .collect()
}

fn table(points: &[Row]) -> String {
    let columns = || COLUMNS.iter().filter(|(key, ..)| points[0].contains_key(*key));
    let number = |point: &Row, key: &str| point[key].as_f64().unwrap_or(f64::INFINITY);
    let line = |point: &Row| {
        let cells: String = columns().map(|(key, ..)| format!("{:>15.5e}", number(point, key))).collect();
        format!("\n{:>6}{cells}", number(point, "snr_db"))
    };
    let headings = columns().map(|(_, heading, _)| format!("{heading:>15}"));
    ["SNR dB".to_owned()].into_iter().chain(headings).chain(points.iter().map(line)).collect()
}

fn figure(title: String, results: &Results) -> Figure {
    let series = COLUMNS.iter().filter_map(|&(key, name, mark)| {
        let mut points = column(&results.points, key);
        points.sort_by(|a, b| a.0.total_cmp(&b.0));
        (!points.is_empty()).then(|| Series::new(name, mark, points))
    });
    // The conditional probability falls so fast that it must not set the range.
    let averaged = ["union_bound", "pep"].iter().flat_map(|key| column(&results.points, key));
    let least = averaged.map(|(_, value)| value).fold(0.1, f64::min).max(1e-30);
    let y = Axis::log("Error probability").with_range(10f64.powf(least.log10().floor()), 1.0);
    Figure {
        panels: vec![Panel { title, x: axis("snr_db"), y, series: series.collect() }],
        note: spell(&results.settings),
    }
}
