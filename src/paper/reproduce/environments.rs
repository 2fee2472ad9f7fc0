//! The paper's figures of the three environments, and of the selection rules along the canyon.

use super::Section;
use super::claim::{Claim, Estimate, POSITIVE, Unit, within};
use super::lab::{Change, Curve, Lab, lines, panel, rows, steps};
use crate::paper::figures::Along;
use crate::paper::{Channel, Point, Redraw, Simulation, Start};
use padsm_common::error::Result;
use padsm_plot::Figure;

const PLACES: [&str; 3] = ["office", "factory", "canyon"];
const READINGS: [(&str, Change); 11] = [
    ("Nr=1", |base| base.with(&["modem.nr=1"])),
    ("Nr=3", |base| base.with(&["modem.nr=3"])),
    ("Shared shadowing", |base| base.with(&["channel.shadowing=shared"])),
    ("Shared shadowing, frozen beacon fading", |base| {
        base.with(&["channel.shadowing=shared", "channel.beacon_fading=frozen"])
    }),
    ("No shadowing", |base| base.with(&["channel.shadowing=off"])),
    ("The nearest taps", |base| base.with(&["selection.rule=nearest"])),
    ("Nr=1 on the nearest taps", |base| base.with(&["modem.nr=1", "selection.rule=nearest"])),
    ("Shared shadowing on the nearest taps", |base| {
        base.with(&["channel.shadowing=shared", "selection.rule=nearest"])
    }),
    ("The fixed taps", |base| base.with(&["selection.rule=fixed"])),
    ("Every trial from the identity", |base| Ok(Simulation { start: Start::Identity, ..base })),
    ("No path loss, as if it were normalised away", |base| {
        Simulation { channel: Channel::Environment(steps(-105.0, 5.0, 0.0)), ..base }
            .with(&["channel.path_loss=false"])
    }),
];

/// How many dB less power the factory needs than the better of the office and the canyon.
fn factory_lead([office, factory, canyon]: [Estimate; 3]) -> Estimate {
    office.min(canyon) - factory
}

/// Returns by how many dB the canyon's required power lies inside the range between the factory's and the
/// office's. It is negative if outside.
fn canyon_margin([office, factory, canyon]: [Estimate; 3]) -> Estimate {
    (office.max(factory) - canyon).min(canyon - office.min(factory))
}

pub fn compared(lab: &mut Lab) -> Result<Section> {
    let (mut curves, floor) = (Vec::new(), lab.floor());
    for place in PLACES {
        let simulation = lab.for_figure(place, Channel::Environment(steps(-30.0, 2.5, 30.0)))?;
        curves.push(lab.curve(place, floor, &simulation)?);
    }
    let powers = |ber| [0, 1, 2].map(|place| curves[place].crossing(ber));
    let [office, factory, canyon] = powers(1e-2);
    let lead = |statement: &str, paper, ours| Claim::new(statement, paper, POSITIVE, Unit::Decibels, ours);
    let claims = vec![
        lead("The office is best at low power: its lead at BER 1e-2", "ahead", factory.min(canyon) - office),
        lead(
            &format!("The factory is best at high power: its lead at BER {floor:e}"),
            "ahead",
            factory_lead(powers(floor)),
        ),
        lead(
            "The canyon lies between the other two: its margin at BER 1e-3",
            "between",
            canyon_margin(powers(1e-3)),
        ),
    ];

    let (ber, draws) = (lab.effort(1e-4, 1e-3), lab.effort(20, 4));
    let first_seed = lab.seed();
    let mut powers = |change: &dyn Fn(Simulation) -> Result<Simulation>| -> Result<[Estimate; 3]> {
        let [office, factory, canyon] = PLACES.map(|place| {
            let simulation = change(lab.for_reading(place, Channel::Environment(steps(-35.0, 5.0, 80.0)))?)?;
            lab.crossing(ber, &simulation)
        });
        Ok([office?, factory?, canyon?])
    };
    let mut tried = Vec::new();
    for (reading, change) in READINGS {
        tried.push((reading.to_owned(), powers(&change)?));
    }
    let once = |draw| {
        let seed = format!("channel.seed={}", first_seed.wrapping_add(draw));
        powers(&|base| Simulation { trials_per_draw: Redraw::Never, max_errors: 1000, ..base }.with(&[&seed]))
    };
    let single = (0..draws).map(once).collect::<Result<Vec<_>>>()?;
    let group = |claim: &Claim, heading: &str, measure: fn([Estimate; 3]) -> Estimate| {
        let mut group: Vec<_> =
            tried.iter().map(|(reading, powers)| claim.reading(reading, measure(*powers))).collect();
        let values = single.iter().map(|&powers| measure(powers));
        let held = values.clone().filter(|estimate| estimate.value > 0.0).count();
        let reading = format!("One draw for all trials: the most favourable of {draws}, of which {held} fit");
        group.extend(values.reduce(Estimate::max).map(|best| claim.reading(reading, best)));
        (format!("{heading} at BER {ber:e}"), group)
    };
    Ok(Section {
        title: "The three environments",
        settings: "Nt=4, 8-PSK and RSSI selection, with the paper's table of parameters. The paper gives neither \
                   the antennas nor the powers; ours are Nr=2 and −30 dBm upwards. Leads are in transmit power.",
        figure: Figure::new(vec![panel("PA-DSM at 4 bits per slot, Nr=2", Along::Power, lines(&curves))], ""),
        rows: rows(&curves),
        readings: vec![
            group(&claims[1], "The factory's lead", factory_lead),
            group(&claims[2], "The canyon's margin", canyon_margin),
        ],
        claims,
    })
}

pub fn along_the_canyon(lab: &mut Lab) -> Result<Section> {
    let ue_x = steps(0.0, lab.effort(20.0, 40.0), 200.0);
    let base = Simulation { ue_x, ..lab.for_figure("canyon", Channel::Environment(vec![15.0]))? };
    let mut curve = |name, rule| {
        // Raise the error limit for fixed taps. Their BER is so high that the usual limit would end a point
        // after too few channel draws.
        let max_errors = if rule == "fixed" { 1_000_000 } else { base.max_errors };
        lab.curve(
            name,
            0.0,
            &Simulation { max_errors, ..base.clone() }.with(&[&format!("selection.rule={rule}")])?,
        )
    };
    let curves = [curve("RSSI", "rssi")?, curve("nearest", "nearest")?, curve("fixed", "fixed")?];
    let [rssi, nearest, fixed] = &curves;
    let over_span = |curve: &Curve, join: fn(Estimate, Estimate) -> Estimate| {
        curve.points.iter().map(Estimate::ber).reduce(join).unwrap_or(Estimate::exact(f64::NAN))
    };
    let worst = over_span(rssi, Estimate::max).max(over_span(nearest, Estimate::max));
    let factor = over_span(nearest, |a, b| a + b).over(over_span(rssi, |a, b| a + b));
    let best_fixed = over_span(fixed, Estimate::min);
    let mut claims = vec![
        Claim::new(
            "Both adaptive rules stay in the 1e-5 range: the worst BER",
            "1e-5 range",
            [1e-5, 1e-4],
            Unit::Rate,
            worst,
        ),
        Claim::new(
            "The fixed taps stay above 7e-2: their best BER",
            "over 7e-2",
            [7e-2, f64::INFINITY],
            Unit::Rate,
            best_fixed,
        ),
        Claim::new(
            "RSSI beats the nearest taps: the ratio of mean BERs",
            "2 to 3",
            [2.0, 3.0],
            Unit::Plain(2, ""),
            factor,
        ),
    ];
    let at_120 = claims[2].reading("At 120 m only", nearest.at(120.0).over(rssi.at(120.0)));
    let mut over_all_positions = Vec::new();
    for (curve, paper) in [(rssi, 0.09), (nearest, 2.79), (fixed, 13.41)] {
        let mean_loss = |wanted: fn(&&Point) -> bool| {
            let points = curve.points.iter().filter(wanted);
            let losses: Vec<_> = points.filter_map(|point| point.gain_loss_db).collect();
            Estimate::exact(losses.iter().sum::<f64>() / losses.len() as f64)
        };
        let statement = format!("The mean gain that {} selection loses to the genie", curve.name);
        let claim = Claim::new(
            statement,
            format!("{paper} dB"),
            within(0.05 + 0.05 * paper, paper),
            Unit::Decibels,
            mean_loss(|point| point.place.ue_x == Some(120.0)),
        );
        over_all_positions.push(claim.reading(format!("With {} selection", curve.name), mean_loss(|_| true)));
        claims.push(claim);
    }
    Ok(Section {
        title: "Selection along the canyon",
        settings: "Nt=4, Nr=2, 8-PSK and 15 dBm, as in the paper. Ours: the beacon is sent at the same power from the \
                   first antenna, and the fixed taps run from end to end. A loss is the dB between the mean large-scale \
                   gains of two sets, averaged over draws, with the UE at the 120 m of the paper's table.",
        figure: Figure::new(vec![panel("Four of 100 taps, at 15 dBm", Along::Position, lines(&curves))], ""),
        rows: rows(&curves),
        claims,
        readings: vec![
            ("The nearest taps' BER over RSSI's".into(), vec![at_120]),
            ("The gain lost, averaged along the canyon".into(), over_all_positions),
        ],
    })
}
