//! Reproduces the paper's complexity figure, and checks its other closed-form results.

use serde_json::json;

use super::Section;
use super::claim::{Claim, Estimate, Unit, within};
use super::lab::Lab;
use crate::paper::{Theory, flowgraph};
use crate::results::{VERSION, row};
use padsm_analysis::formulas::Operations;
use padsm_common::error::Result;
use padsm_phy::modem::Modulation;
use padsm_plot::{Axis, Figure, Mark, Panel, Series};

const NR: usize = 2;
const ORDERS: [usize; 4] = [2, 4, 8, 16];
type Count = fn(Modulation, usize) -> Operations;
const DETECTORS: [(&str, Count); 2] = [("LC-ML", Operations::lcml), ("exhaustive", Operations::exhaustive)];

pub fn section(_: &mut Lab) -> Result<Section> {
    let sizes = ORDERS.iter().map(|&psk| Modulation::new(4, psk)).collect::<Result<Vec<_>>>()?;
    let panel = |title: &str, label, which: fn(Operations) -> u64| {
        let bars = DETECTORS.map(|(name, count)| {
            let heights =
                sizes.iter().enumerate().map(|(place, &size)| (place as f64, which(count(size, NR)) as f64));
            Series::new(name, Mark::Bars, heights)
        });
        let x = Axis::named("PSK order", ORDERS.map(|psk| psk.to_string()));
        Panel { title: title.into(), x, y: Axis::log(label), series: bars.into() }
    };
    let panels = vec![
        panel("Preparing the costs, Nt=4, Nr=2", "Real multiplications per block", |count| {
            count.multiplications
        }),
        panel("Weighing the hypotheses", "Accumulations per block", |count| count.accumulations),
    ];
    let rows = DETECTORS.iter().flat_map(|(name, count)| {
        sizes.iter().map(move |&size| {
            let Operations { multiplications, accumulations } = count(size, NR);
            row(json!({
                "curve": name, "psk": size.psk(), "multiplications": multiplications, "accumulations": accumulations,
                "nt": size.nt(), "nr": NR, "version": VERSION,
            }))
        })
    });
    Ok(Section {
        title: "Complexity and the closed forms",
        settings: "The paper gives no formula for the exhaustive detector's multiplications; ours is 6·Nr·M·Nt². Nor does it \
                   give the distance over which shadowing decorrelates. Ours is the 10 m that its figure for the canyon implies, \
                   so of the two sweep overheads only the indoor one is a check.",
        figure: Figure::new(panels, ""),
        rows: rows.collect(),
        claims: claims()?,
        readings: Vec::new(),
    })
}

fn claims() -> Result<Vec<Claim>> {
    // A number printed in the paper counts as reproduced if our value rounds to it.
    let printed = |statement, paper: f64, decimals: usize, suffix, ours| {
        let accepted = within(0.5001 / 10f64.powi(decimals as i32), paper);
        Claim::new(
            statement,
            format!("{paper}{suffix}"),
            accepted,
            Unit::Plain(decimals + 1, suffix),
            Estimate::exact(ours),
        )
    };
    let counted = |statement, paper: f64, ours: u64| {
        Claim::new(statement, paper.to_string(), [paper; 2], Unit::Plain(0, ""), Estimate::exact(ours as f64))
    };
    let rate = |statement, paper, accepted, ours| {
        Claim::new(statement, paper, accepted, Unit::Rate, Estimate::exact(ours))
    };
    let sweeps = |place| -> Result<_> {
        let forms = Theory::new(flowgraph(&[&format!("channel.environment={place}")])?, []).closed_forms();
        let percent = 100.0 * forms.sweep_overhead / forms.pilot_overhead;
        Ok((forms, percent))
    };
    let ((canyon, in_the_canyon), (_, indoors), size) =
        (sweeps("canyon")?, sweeps("office")?, Modulation::default());
    Ok(vec![
        counted(
            "LC-ML's multiplications for Nt=4, Nr=2 and 8-PSK",
            224.0,
            Operations::lcml(size, NR).multiplications,
        ),
        counted("LC-ML's accumulations", 64.0, Operations::lcml(size, NR).accumulations),
        counted(
            "The exhaustive detector's accumulations",
            262_144.0,
            Operations::exhaustive(size, NR).accumulations,
        ),
        printed("Bits per slot for Nt=4 and 8-PSK", 4.0, 2, "", size.bits_per_slot()),
        printed("Bits per slot for Nt=3 and 8-PSK", 3.67, 2, "", Modulation::new(3, 8)?.bits_per_slot()),
        printed("Sweep overhead against pilot overhead, in the canyon", 0.51, 2, "%", in_the_canyon),
        printed("Sweep overhead against pilot overhead, indoors", 0.085, 3, "%", indoors),
        rate(
            "The share of the slots that pilots take",
            "1.6e-4",
            within(0.05e-4, 1.6e-4),
            canyon.pilot_overhead,
        ),
        printed(
            "The cap that ageing puts on an estimate",
            24.0,
            1,
            " dB",
            canyon.ageing_cap_db.unwrap_or(f64::NAN),
        ),
        rate(
            "The correlation lost between two blocks",
            "under 1e-8",
            [f64::NEG_INFINITY, 1e-8],
            canyon.block_correlation_loss,
        ),
    ])
}
