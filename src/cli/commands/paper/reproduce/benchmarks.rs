//! The paper's comparisons with coherent schemes, and with the differential space-time block code.

use anyhow::Result;

use super::Section;
use super::claim::{Claim, Estimate, POSITIVE, Unit, within};
use super::lab::{Curve, Lab, SHARED_DRAWS, lines, panel, rows};
use crate::math::to_db;
use crate::plot::{Figure, Mark};

fn in_the_canyon(lab: &mut Lab, name: &str, arguments: &str) -> Result<Curve> {
    lab.curve(
        name,
        "power_dbm",
        lab.floor(),
        &format!("--env canyon --power-dbm -10:2.5:30 {SHARED_DRAWS} {arguments}"),
    )
}

/// The dB that `first` needs less than `second` to reach `ber`, with `common` arguments for both.
fn lead(lab: &mut Lab, ber: f64, common: &str, [first, second]: [&str; 2]) -> Result<Estimate> {
    let common = format!("--env canyon --power-dbm -30:2.5:70 {SHARED_DRAWS} {common}");
    let mut power = |own: &str| lab.crossing("power_dbm", ber, &format!("{common} {own}"));
    Ok(power(second)? - power(first)?)
}

pub fn coherent(lab: &mut Lab) -> Result<Section> {
    // The aged schemes go on until they are flat, and PA-DSM until it has passed them.
    let last = lab.effort(20.0, 15.0);
    let to_the_end = |lab: &mut Lab, name, arguments: &str| {
        let powers = "--power-dbm -10,-7.5,-5,-2.5,0,2.5,5,7.5,10,12.5,15,20,25,30,40";
        lab.curve(name, "power_dbm", 0.0, &format!("--env canyon {powers} {SHARED_DRAWS} {arguments}"))
    };
    let longer = lab.effort("--trials 2e7", "--trials 2e6");
    let curves = [
        to_the_end(lab, "PA-DSM, LC-ML", &format!("--power-dbm -10:2.5:{last}"))?,
        in_the_canyon(lab, "SM, perfect CSI", "--scheme sm")?,
        to_the_end(lab, "SM, aged CSI", "--scheme sm --csi aged")?,
        in_the_canyon(lab, "16-QAM, perfect CSI", &format!("--scheme qam {longer}"))?,
        to_the_end(lab, "16-QAM, aged CSI", &format!("--scheme qam --csi aged {longer}"))?,
    ];
    let [dsm, sm, aged_sm, _, aged_qam] = &curves;
    let few =
        format!("--power-dbm -10:2.5:0 --trials-per-draw 1 --errors 1e9 --trials {}", lab.effort(8192, 512));
    let exhaustive = in_the_canyon(lab, "PA-DSM, exhaustive", &format!("{few} --detector exhaustive"))?;
    let twin = in_the_canyon(lab, "PA-DSM, LC-ML", &few)?;
    let gaps =
        exhaustive.points.iter().zip(&twin.points).map(|(a, b)| a.1.bit_errors.abs_diff(b.1.bit_errors));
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
    for (reading, ber, arguments) in [
        ("At BER 1e-1", 1e-1, ""),
        ("At BER 1e-2", 1e-2, ""),
        ("Nr=1", 1e-3, "--nr 1"),
        ("Nr=3", 1e-3, "--nr 3"),
        ("In the office", 1e-3, "--env office"),
        ("In the factory", 1e-3, "--env factory"),
        ("Shared shadowing", 1e-3, "--shadowing shared"),
        ("The nearest taps", 1e-3, "--select nearest"),
        ("One draw for all trials", 1e-3, "--trials-per-draw all"),
    ] {
        readings.push(ahead.reading(reading, lead(lab, ber, arguments, ["--scheme sm", ""])?));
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
        figure: Figure {
            panels: vec![panel("Street canyon, Nr=2, 4 bits per slot", "power_dbm", series)],
            note: String::new(),
        },
        rows: rows(curves.iter().chain([&exhaustive])),
        claims,
        readings: vec![("Coherent SM's lead".into(), readings)],
    })
}

pub fn space_time_code(lab: &mut Lab) -> Result<Section> {
    let mut curve = |name, arguments| in_the_canyon(lab, name, arguments);
    let curves = [
        curve("PA-DSM", "")?,
        curve("DSTBC, equal feed power", "--scheme dstbc")?,
        curve("DSTBC, equal radiated power", "--scheme dstbc --power-convention radiated")?,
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
    for (reading, ber, common, own) in [
        ("At BER 1e-2", 1e-2, "", ""),
        ("Nr=1", 1e-3, "--nr 1", ""),
        ("The DSTBC on the two nearest taps", 1e-3, "", "--select nearest"),
        (
            "The DSTBC in runs of 32 blocks, where wrong amplitudes carry on",
            1e-3,
            "",
            "--blocks 32 --trials-per-draw 1 --trials 3e4",
        ),
    ] {
        readings.push(
            claims[0].reading(reading, lead(lab, ber, common, ["", &format!("--scheme dstbc {own}")])?),
        );
    }
    Ok(Section {
        title: "The differential space-time block code",
        settings: "Alamouti's code with 16-QAM on two taps, which radiate a half and a quarter of the feed's power. Ours: the \
                   canyon, Nr=2, the two RSSI taps, and one data block after a reference block of known amplitude.",
        figure: Figure {
            panels: vec![panel("Street canyon, Nr=2, 4 bits per slot", "power_dbm", lines(&curves))],
            note: String::new(),
        },
        rows: rows(&curves),
        claims,
        readings: vec![("PA-DSM's lead at equal feed power".into(), readings)],
    })
}
