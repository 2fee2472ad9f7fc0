//! The paper's error bounds in Rician fading, and its closed forms.

mod figure;
mod result;

use std::path::PathBuf;

pub use result::{ClosedForms, PairTerms, TheoryPoint, TheoryResult};

use super::{Codeword, K_FACTOR, Operations, PILOT_INTERVAL, check_list, check_range};
use crate::files::Guard;
use crate::flowgraph::Flowgraph;
use crate::jobs::Control;
use crate::results::{Results, Saver, spell};
use padsm_analysis::formulas::Timing;
use padsm_analysis::theory::{self, Bounds, Pair, conditional_pep};
use padsm_common::error::{Error, require};
use padsm_common::math::from_db;
use padsm_phy::modem::Modulation;

/// The error analysis in normalised Rician fading, with one line of sight for all links. The
/// page `docs/internals/theory.md` explains each quantity.
///
/// ```
/// use padsm::{jobs::Control, paper};
/// let result = paper::Theory::new(paper::flowgraph(&["modem.nr=2"])?, [40.0, 50.0]).run(&mut Control::new())?;
/// let decades = (result.points[0].union_bound / result.points[1].union_bound).log10();
/// assert!(result.diversity_order == Some(2) && (decades - 2.0).abs() < 0.1);
/// # Ok::<(), padsm::Error>(())
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Theory {
    /// The flowgraph that gives Nt, Nr and the PSK order, and for the closed forms the taps, dwell, symbol
    /// rate, frequency and speed.
    pub flowgraph: Flowgraph,
    /// 1 to 1000 SNRs in dB, for each slot and antenna.
    pub snr_db: Vec<f64>,
    /// The linear K-factor. Default 12.
    pub k_factor: f64,
    /// An optional pairwise error to analyse as well: `[the codeword sent, the codeword decided]`.
    pub pair: Option<[Codeword; 2]>,
    /// The received squared distance at which the conditional error probability of `pair` is evaluated. The
    /// default is the mean distance.
    pub distance: Option<f64>,
    /// The seconds between a coherent receiver's pilots. Default 0.5 ms.
    pub pilot_interval: f64,
    /// The distance in metres that the UE moves between sweeps. The default of 10 follows from the paper's
    /// sweep overhead in the canyon.
    pub decorrelation: f64,
    /// `.csv` or `.json` files to write the points to.
    pub outputs: Vec<PathBuf>,
    /// `.svg`, `.png` or `.pdf` files to plot the curves in. They need the crate's `plot` feature.
    pub plots: Vec<PathBuf>,
}

impl Theory {
    /// Creates a job that evaluates the bounds at these SNRs, with the paper's values for all other settings.
    pub fn new(flowgraph: Flowgraph, snr_db: impl Into<Vec<f64>>) -> Self {
        Self {
            flowgraph,
            snr_db: snr_db.into(),
            k_factor: K_FACTOR,
            pair: None,
            distance: None,
            pilot_interval: PILOT_INTERVAL,
            decorrelation: 10.0,
            outputs: Vec::new(),
            plots: Vec::new(),
        }
    }

    /// Evaluates each point in turn.
    ///
    /// # Errors
    /// If a setting is out of range, the pair does not fit the modem, or a file cannot be written.
    pub fn run(&self, control: &mut Control) -> Result<TheoryResult, Error> {
        self.check()?;
        let Self { flowgraph: Flowgraph { modulation, nr, .. }, k_factor, .. } = *self;
        let _guard = Guard::enter(self.flowgraph.files())?;
        let saver = Saver::open(&self.outputs, &self.plots)?;
        let theory = theory::Theory::new(theory::Model { modulation, nr, k_factor });
        let pair = self.pair.as_ref().map(|[sent, decided]| Pair::new(&theory, sent, decided));
        let mean_distance = |pair: &Pair| nr as f64 * pair.eigenvalues().iter().sum::<f64>();
        let distance = pair.as_ref().map(|pair| self.distance.unwrap_or(mean_distance(pair)));

        let mut points = Vec::new();
        for (index, &snr_db) in self.snr_db.iter().enumerate() {
            if control.is_cancelled() {
                break;
            }
            control.status(index as u64, Some(self.snr_db.len() as u64), || format!("{snr_db} dB"));
            let snr = from_db(snr_db);
            let Bounds { reference_sum, union_bound, asymptote } = theory.bounds(snr);
            points.push(TheoryPoint {
                snr_db,
                reference_sum,
                union_bound,
                asymptote,
                conditional_pep: distance.map(|distance| conditional_pep(snr, distance)),
                pep: pair.as_ref().map(|pair| pair.pep(snr)),
                pep_asymptote: pair.as_ref().map(|pair| pair.asymptote().at(snr)),
            });
        }
        let events = theory.events();
        let mut result = TheoryResult {
            nt: modulation.nt(),
            psk: modulation.psk(),
            codebook: modulation.own_codebook().map(ToString::to_string),
            nr,
            k_factor,
            pair: self.pair.as_ref().map(|[sent, decided]| format!("{sent},{decided}")),
            distance,
            interrupted: points.len() < self.snr_db.len(),
            points,
            diversity_order: events.iter().map(|event| event.asymptote.diversity_order).min(),
            events,
            pair_terms: pair
                .map(|pair| PairTerms { asymptote: pair.asymptote(), eigenvalues: pair.eigenvalues() }),
            closed_forms: self.closed_forms(),
            saved: Vec::new(),
            modulation,
        };
        let results = Results::leading(&result);
        let figure = figure::figure(&result).with_settings(spell(&results.settings));
        result.saved = saver.finish(&results, &figure, !result.interrupted)?;
        Ok(result)
    }

    fn check(&self) -> Result<(), Error> {
        require!(
            self.flowgraph.modem.pilots().is_none(),
            "the error analysis covers only PA-DSM, and the flowgraph has another scheme; set modem.scheme \
             = dsm"
        );
        check_list("snr_db", &self.snr_db, [-30.0, 150.0])?;
        check_range("k_factor", self.k_factor, [0.0, 1e4])?;
        check_range("distance", self.distance.unwrap_or(0.0), [0.0, 1e9])?;
        check_range("pilot_interval", self.pilot_interval, [1e-9, 100.0])?;
        check_range("decorrelation", self.decorrelation, [0.001, 1e4])?;
        self.pair.iter().try_for_each(|words| check_pair(words, self.flowgraph.modulation))
    }

    pub(super) fn closed_forms(&self) -> ClosedForms {
        let Flowgraph { modulation, nr, propagation, plan, setup, .. } = self.flowgraph;
        let timing = Timing {
            nt: modulation.nt(),
            candidates: propagation.environment.taps,
            beacon_samples: plan.dwell,
            symbol_rate: setup.symbol_rate,
            pilot_interval: self.pilot_interval,
            doppler: propagation.doppler(),
            sweeps_per_second: propagation.speed.abs() / self.decorrelation,
        };
        ClosedForms {
            spectral_efficiency: modulation.bits_per_slot(),
            lcml: Operations::lcml(modulation, nr),
            exhaustive: Operations::exhaustive(modulation, nr),
            symbol_rate: timing.symbol_rate,
            candidate_taps: timing.candidates,
            beacon_samples: timing.beacon_samples,
            pilot_interval_s: timing.pilot_interval,
            speed_m_per_s: propagation.speed,
            doppler_hz: timing.doppler,
            decorrelation_m: self.decorrelation,
            pilot_overhead: timing.pilot_overhead(),
            sweep_overhead: timing.sweep_overhead(),
            ageing_cap_db: Some(timing.ageing_cap_db()).filter(|cap| cap.is_finite()),
            block_correlation_loss: timing.block_correlation_loss(),
        }
    }
}

fn check_pair(words: &[Codeword; 2], modulation: Modulation) -> Result<(), Error> {
    let (nt, psk) = (modulation.nt(), modulation.psk());
    for Codeword { rows, phases } in words {
        let orders = rows.len() == nt && (0..nt).all(|row| rows.contains(&row));
        require!(
            orders,
            "--pair: a codeword is ORDER:SYMBOLS, as in 012:000, and its order is wrong; with Nt={nt}, write \
             each of the taps 0 to {} once",
            nt - 1
        );
        let fits = phases.len() == nt && phases.iter().all(|&phase| phase < psk);
        require!(
            fits,
            "--pair: a codeword is ORDER:SYMBOLS, as in 012:000, and its symbols are wrong; with {modulation}, \
             write {nt} phase steps (PSK symbol numbers) as hexadecimal digits from 0 to {:x}",
            psk - 1
        );
    }
    require!(words[0] != words[1], "--pair: the two codewords are the same; change one");
    Ok(())
}
