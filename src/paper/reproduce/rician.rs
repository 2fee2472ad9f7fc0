//! The paper's figure of theory against simulation in normalised Rician fading.

use serde_json::json;

use super::Section;
use super::claim::{Claim, Estimate, Unit, within};
use super::lab::{Change, Curve, Lab, crossing, panel, steps};
use crate::paper::figures::Along;
use crate::paper::{Channel, K_FACTOR, LosPhase, Simulation, Start};
use crate::results::{Row, row};
use padsm_analysis::theory::{Bounds, Model, Theory};
use padsm_common::error::Result;
use padsm_common::math::{from_db, to_db};
use padsm_phy::modem::Modulation;
use padsm_plot::{Figure, Mark, Series};

const LAST_DB: u32 = 50;

/// Returns a Rician simulation with `nt` taps and `nr` antennas, from `first_db` to `last_db` of SNR in steps
/// of 2 dB.
fn sized(lab: &Lab, nt: usize, nr: usize, [first_db, last_db]: [f64; 2]) -> Result<Simulation> {
    let simulation = lab.for_figure("office", Channel::Rician(steps(first_db, 2.0, last_db)))?;
    simulation.with(&[&format!("modem.nt={nt}"), &format!("modem.nr={nr}")])
}

/// The simulated curve and the analytical bounds for one choice of Nt and Nr.
struct Case {
    modulation: Modulation,
    nr: usize,
    simulated: Curve,
    theory: Theory,
}

impl Case {
    fn new(lab: &mut Lab, nt: usize, nr: usize) -> Result<Self> {
        let max_errors = lab.effort(300_000, 30_000);
        let simulation = Simulation { max_errors, ..sized(lab, nt, nr, [0.0, LAST_DB.into()])? };
        let simulated = lab.curve(&format!("Nr={nr}, simulated"), lab.floor(), &simulation)?;
        let modulation = Modulation::new(nt, 8)?;
        Ok(Self {
            modulation,
            nr,
            simulated,
            theory: Theory::new(Model { modulation, nr, k_factor: K_FACTOR }),
        })
    }

    fn bound(&self, which: fn(Bounds) -> f64) -> Vec<(f64, f64)> {
        (0..=LAST_DB).map(f64::from).map(|db| (db, which(self.theory.bounds(from_db(db))))).collect()
    }

    fn series(&self) -> impl Iterator<Item = Series> {
        let (nr, style) = (self.nr, self.nr - 1);
        let bounds = [
            Series::new(
                format!("Nr={nr}, reference sum"),
                Mark::Dashed,
                self.bound(|bounds| bounds.reference_sum),
            ),
            Series::new(format!("Nr={nr}, union bound"), Mark::Line, self.bound(|bounds| bounds.union_bound)),
        ];
        self.simulated
            .series(Mark::Markers, style)
            .into_iter()
            .chain(bounds.map(|series| series.with_style(style)))
    }

    fn rows(&self) -> impl Iterator<Item = Row> {
        self.simulated.rows().zip(&self.simulated.points).map(|(mut entries, point)| {
            let Bounds { reference_sum, union_bound, asymptote } =
                self.theory.bounds(from_db(point.place.along(Along::Snr)));
            entries.extend(row(
                json!({"reference_sum": reference_sum, "union_bound": union_bound, "asymptote": asymptote}),
            ));
            entries
        })
    }
}

/// Tests the paper's claim on how much more SNR Nt=4 needs than Nt=3. Also returns that claim under
/// alternative interpretations.
fn fourth_tap(lab: &mut Lab, three: &Case, four: &Case) -> Result<(Claim, (String, Vec<Claim>))> {
    let nr = four.nr;
    let simulated = |ber| four.simulated.crossing(ber) - three.simulated.crossing(ber);
    let analysed = |which| {
        Estimate::exact(
            crossing(four.bound(which).into_iter(), 1e-3) - crossing(three.bound(which).into_iter(), 1e-3),
        )
    };
    let (paper, accepted) =
        if nr == 1 { ("about 1 dB", within(0.5, 1.0)) } else { ("within 0.1 dB", within(0.1, 0.0)) };
    let heading = format!("What Nt=4 needs more than Nt=3 with Nr={nr}");
    let claim =
        Claim::new(format!("{heading}, at BER 1e-3"), paper, accepted, Unit::Decibels, simulated(1e-3));
    let per_bit = to_db(four.modulation.bits_per_slot() / three.modulation.bits_per_slot());
    let (max_errors, max_trials) = lab.effort((100_000, 4_000_000), (5000, 200_000));
    let mut readings = vec![
        claim.reading("At BER 1e-2", simulated(1e-2)),
        claim.reading("At BER 1e-4", simulated(1e-4)),
        claim.reading("In energy per bit", simulated(1e-3) - Estimate::exact(per_bit)),
        claim.reading("By the reference sum", analysed(|bounds| bounds.reference_sum)),
        claim.reading("By the union bound", analysed(|bounds| bounds.union_bound)),
    ];
    let others: [(_, Change); _] = [
        ("Every trial from the identity", |base| Ok(Simulation { start: Start::Identity, ..base })),
        ("A random phase for each tap's line of sight", |base| {
            Ok(Simulation { los_phase: LosPhase::PerTap, ..base })
        }),
        ("A random phase for each link's line of sight", |base| {
            Ok(Simulation { los_phase: LosPhase::PerLink, ..base })
        }),
        ("K of 12 dB", |base| Ok(Simulation { k_factor: 15.85, ..base })),
        ("No line of sight", |base| Ok(Simulation { k_factor: 0.0, ..base })),
    ];
    for (reading, change) in others {
        let mut needed = |nt| {
            let simulation =
                change(Simulation { max_errors, max_trials, ..sized(lab, nt, nr, [10.0, 60.0])? })?;
            lab.crossing(1e-3, &simulation)
        };
        readings.push(claim.reading(reading, needed(4)? - needed(3)?));
    }
    Ok((claim, (heading, readings)))
}

pub fn section(lab: &mut Lab) -> Result<Section> {
    let mut sizes = |nt| (1..=3).map(|nr| Case::new(lab, nt, nr)).collect::<Result<Vec<_>>>();
    let (three, four) = (sizes(3)?, sizes(4)?);
    let slope_error = |case: &Case| {
        let sum = |db| case.theory.bounds(from_db(db)).reference_sum;
        ((sum(70.0) / sum(80.0)).log10() - case.nr as f64).abs()
    };
    let worst = Estimate::exact(three.iter().chain(&four).map(slope_error).fold(0.0, f64::max));
    let statement = "The reference sum has diversity Nr: its largest departure, from 70 to 80 dB";
    let mut claims = vec![Claim::new(statement, "none", [0.0, 0.01], Unit::Plain(3, ""), worst)];
    for Case { nr, simulated, .. } in &four {
        let slope = (simulated.crossing(1e-4) - simulated.crossing(1e-3)).map(|db| 10.0 / db.max(0.0));
        let statement = format!("The simulated slope for Nt=4 and Nr={nr}, from BER 1e-3 to 1e-4");
        claims.push(Claim::new(
            statement,
            nr.to_string(),
            within(0.5, *nr as f64),
            Unit::Plain(2, ""),
            slope,
        ));
    }
    let mut readings = Vec::new();
    for (three, four) in three.iter().zip(&four) {
        let (claim, group) = fourth_tap(lab, three, four)?;
        claims.push(claim);
        readings.push(group);
    }
    let panels = [&three, &four].map(|cases| {
        let mut panel =
            panel(&format!("{}, K=12", cases[0].modulation), Along::Snr, cases.iter().flat_map(Case::series));
        panel.y = panel.y.with_range(lab.floor() / 10.0, 1.0);
        panel
    });
    Ok(Section {
        title: "Theory against simulation",
        settings: "8-PSK in normalised Rician fading with one line of sight for all links. Ours: K=12 is linear, the reference \
                   codeword is the identity, and each simulated block follows a random state, as the analysis assumes. The \
                   paper does not evaluate the full union bound.",
        figure: Figure::new(panels.into(), ""),
        rows: three.iter().chain(&four).flat_map(Case::rows).collect(),
        claims,
        readings,
    })
}
