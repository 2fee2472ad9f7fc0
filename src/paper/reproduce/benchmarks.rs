//! The paper's comparisons with coherent schemes, and with the differential space-time block code.

use super::Section;
use super::claim::{Claim, Estimate, POSITIVE, Unit, within};
use super::lab::{Change, Curve, Lab, lines, panel, rows, steps};
use crate::paper::figures::Along;
use crate::paper::{Channel, Csi, Detector, PowerConvention, Redraw, Scheme, Simulation};
use padsm_common::error::Result;
use padsm_common::math::to_db;
use padsm_plot::{Figure, Mark};

fn in_the_canyon(lab: &Lab, scheme: Scheme) -> Result<Simulation> {
    lab.for_figure("canyon", Channel::Environment(steps(-10.0, 2.5, 30.0)))?.with_scheme(scheme)
}

/// Returns how many dB less power the `first` scheme needs than the `second` to reach `ber`. The change
/// `common` is applied to both.
fn advantage(
    lab: &mut Lab,
    ber: f64,
    common: Change,
    [first, second]: [&dyn Fn(Simulation) -> Result<Simulation>; 2],
) -> Result<Estimate> {
    let base = common(lab.for_reading("canyon", Channel::Environment(steps(-30.0, 2.5, 70.0)))?)?;
    Ok(lab.crossing(ber, &second(base.clone())?)? - lab.crossing(ber, &first(base)?)?)
}

pub fn coherent(lab: &mut Lab) -> Result<Section> {
    // Run the curves with aged CSI until they reach their error floors, and PA-DSM's curve until it falls
    // below those floors.
    let (last, floor) = (lab.effort(20.0, 15.0), lab.floor());
    let up_to = |last| Channel::Environment(steps(-10.0, 2.5, last));
    let aged = |perfect: &Simulation| {
        let powers = [steps(-10.0, 2.5, 15.0), vec![20.0, 25.0, 30.0, 40.0]].concat();
        Simulation { csi: Csi::Aged, channel: Channel::Environment(powers), ..perfect.clone() }
    };
    let (dsm, sm) = (in_the_canyon(lab, Scheme::Dsm)?, in_the_canyon(lab, Scheme::Sm)?);
    let qam =
        Simulation { max_trials: lab.effort(20_000_000, 2_000_000), ..in_the_canyon(lab, Scheme::Qam)? };
    let curves = [
        lab.curve("PA-DSM, LC-ML", 0.0, &Simulation { channel: up_to(last), ..dsm.clone() })?,
        lab.curve("SM, perfect CSI", floor, &sm)?,
        lab.curve("SM, aged CSI", 0.0, &aged(&sm))?,
        lab.curve("16-QAM, perfect CSI", floor, &qam)?,
        lab.curve("16-QAM, aged CSI", 0.0, &aged(&qam))?,
    ];
    let few = Simulation {
        channel: up_to(0.0),
        trials_per_draw: Redraw::Every(1),
        max_errors: 1_000_000_000,
        max_trials: lab.effort(8192, 512),
        ..dsm
    };
    let [dsm, sm, aged_sm, _, aged_qam] = &curves;
    let exhaustive = lab.curve(
        "PA-DSM, exhaustive",
        floor,
        &Simulation { detector: Detector::Exhaustive, ..few.clone() },
    )?;
    let twin = lab.curve("PA-DSM, LC-ML", floor, &few)?;
    let gaps = exhaustive.points.iter().zip(&twin.points).map(|(a, b)| a.bit_errors.abs_diff(b.bit_errors));
    let gap = Estimate::exact(gaps.sum::<u64>() as f64);

    let kept = |curve: &Curve| curve.at(40.0).over(curve.at(30.0));
    let ratio = Unit::Plain(2, "");
    let ahead = dsm.crossing(1e-3) - sm.crossing(1e-3);
    let ahead = Claim::new(
        "Coherent SM with perfect CSI is ahead: its lead at BER 1e-3",
        "about 3 dB",
        within(0.5, 3.0),
        Unit::Decibels,
        ahead,
    );
    let mut readings = vec![ahead.reading("At BER 1e-4", dsm.crossing(1e-4) - sm.crossing(1e-4))];
    let others: [(_, _, Change); _] = [
        ("At BER 1e-1", 1e-1, Ok),
        ("At BER 1e-2", 1e-2, Ok),
        ("Nr=1", 1e-3, |base| base.with(&["modem.nr=1"])),
        ("Nr=3", 1e-3, |base| base.with(&["modem.nr=3"])),
        ("In the office", 1e-3, |base| base.with(&["channel.environment=office"])),
        ("In the factory", 1e-3, |base| base.with(&["channel.environment=factory"])),
        ("Shared shadowing", 1e-3, |base| base.with(&["channel.shadowing=shared"])),
        ("The nearest taps", 1e-3, |base| base.with(&["selection.rule=nearest"])),
        ("One draw for all trials", 1e-3, |base| Ok(Simulation { trials_per_draw: Redraw::Never, ..base })),
    ];
    for (reading, ber, common) in others {
        let ours = advantage(lab, ber, common, [&|base| base.with_scheme(Scheme::Sm), &Ok])?;
        readings.push(ahead.reading(reading, ours));
    }
    let claims = vec![
        Claim::new(
            "LC-ML decides as exhaustive ML: the gap in bit errors on the same trials",
            "none",
            [0.0; 2],
            Unit::Plain(0, ""),
            gap,
        ),
        ahead,
        Claim::new(
            "Aged SM flattens: its BER at 40 dBm over that at 30 dBm",
            "a floor",
            [0.5, f64::INFINITY],
            ratio,
            kept(aged_sm),
        ),
        Claim::new(
            "Aged 16-QAM flattens: the same ratio",
            "a floor",
            [0.5, f64::INFINITY],
            ratio,
            kept(aged_qam),
        ),
        Claim::new(
            format!("PA-DSM passes both aged schemes: its BER over the better one's at {last} dBm"),
            "lower",
            [f64::NEG_INFINITY, 1.0],
            ratio,
            dsm.at(last).over(aged_sm.at(last).min(aged_qam.at(last))),
        ),
    ];
    let series = lines(&curves).chain(exhaustive.series(Mark::Markers, curves.len()));
    Ok(Section {
        title: "Coherent benchmarks",
        settings: "4 bits per slot. SM sends QPSK on the four RSSI taps, and 16-QAM uses the nearest tap. An aged estimate \
                   comes from 4 pilots every 0.5 ms at 1 m/s. The paper's text gives neither the environment, the antennas nor the \
                   BER at which it reads its 3 dB; ours are the canyon, Nr=2 and 1e-3.",
        figure: Figure::new(vec![panel("Street canyon, Nr=2, 4 bits per slot", Along::Power, series)], ""),
        rows: rows(curves.iter().chain([&exhaustive])),
        claims,
        readings: vec![("Coherent SM's lead".into(), readings)],
    })
}

pub fn space_time_code(lab: &mut Lab) -> Result<Section> {
    let (floor, code) = (lab.floor(), in_the_canyon(lab, Scheme::Dstbc)?);
    let radiated = Simulation { power_convention: PowerConvention::Radiated, ..code.clone() };
    let curves = [
        lab.curve("PA-DSM", floor, &in_the_canyon(lab, Scheme::Dsm)?)?,
        lab.curve("DSTBC, equal feed power", floor, &code)?,
        lab.curve("DSTBC, equal radiated power", floor, &radiated)?,
    ];
    let [dsm, feed, radiated] = curves.each_ref().map(|curve| curve.crossing(1e-3));
    let claim = |statement, ours| Claim::new(statement, "ahead", POSITIVE, Unit::Decibels, ours);
    let claims = vec![
        claim("PA-DSM beats the DSTBC at equal feed power: its lead at BER 1e-3", feed - dsm),
        claim("PA-DSM beats the DSTBC at equal radiated power: its lead at BER 1e-3", radiated - dsm),
        Claim::new(
            "Equal radiated power shifts the DSTBC",
            "1.25 dB",
            within(0.15, 1.25),
            Unit::Decibels,
            feed - radiated,
        ),
    ];
    let mut readings = vec![
        claims[0].reading("At BER 1e-4", curves[1].crossing(1e-4) - curves[0].crossing(1e-4)),
        claims[0].reading(
            "The code splits the power in two before the taps deplete it",
            feed - dsm + Estimate::exact(to_db(2.0)),
        ),
    ];
    let others: [(_, _, Change, Change); _] = [
        ("At BER 1e-2", 1e-2, Ok, Ok),
        ("Nr=1", 1e-3, |base| base.with(&["modem.nr=1"]), Ok),
        ("The DSTBC on the two nearest taps", 1e-3, Ok, |code| code.with(&["selection.rule=nearest"])),
        ("The DSTBC in runs of 32 blocks, where wrong amplitudes carry on", 1e-3, Ok, |code| {
            Ok(Simulation { blocks: 32, trials_per_draw: Redraw::Every(1), max_trials: 30_000, ..code })
        }),
    ];
    for (reading, ber, common, own) in others {
        let ours = advantage(lab, ber, common, [&Ok, &|base| own(base.with_scheme(Scheme::Dstbc)?)])?;
        readings.push(claims[0].reading(reading, ours));
    }
    Ok(Section {
        title: "The differential space-time block code",
        settings: "Alamouti's code with 16-QAM on two taps, which radiate a half and a quarter of the feed's power. Ours: the \
                   canyon, Nr=2, the two RSSI taps, and one data block after a reference block of known amplitude.",
        figure: Figure::new(
            vec![panel("Street canyon, Nr=2, 4 bits per slot", Along::Power, lines(&curves))],
            "",
        ),
        rows: rows(&curves),
        claims,
        readings: vec![("PA-DSM's lead at equal feed power".into(), readings)],
    })
}
