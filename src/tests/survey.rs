//! Sweeps of an emulated waveguide.

use crate::flowgraph::Flowgraph;
use padsm_common::math::to_db;
use padsm_phy::selection::*;

/// A survey of the office, and each tap's true level in dBFS.
fn survey(settings: &[&str], estimator: Estimator) -> (Survey, Vec<f64>) {
    let flowgraph = Flowgraph::shipped("office").unwrap().with(settings).unwrap();
    let uplink = flowgraph.uplink_at_fixed_gain();
    let (offset, fading) = (flowgraph.setup.power_dbm - uplink.full_scale_dbm(), flowgraph.fading());
    let truth = (0..16).map(|tap| to_db(fading.gain(tap, 0, 0.0).norm_sqr().into()) + offset).collect();
    let mut listener = flowgraph.listener(uplink);
    (Instrument::new(&mut listener, flowgraph.plan, 4, 16, estimator).sweep(8, |_| true).unwrap(), truth)
}

fn flagged(survey: &Survey, finding: Finding) -> Vec<usize> {
    (0..16).filter(|&tap| survey.taps[tap].findings.contains(&finding)).collect()
}

/// Sweeps a channel in which every tap has an SNR of `snr_db` in the sampled band, whose noise is -98 dBm.
/// Returns the survey and the true levels.
fn level_taps(snr_db: f64, estimator: Estimator, more: &[&str]) -> (Survey, Vec<f64>) {
    let power = format!("radio.power={}", snr_db - 97.97);
    let flat = [
        "channel.path_loss=off",
        "channel.shadowing=off",
        "channel.scatter=off",
        "geometry.guide_loss=0",
        &power,
    ];
    survey(&[&flat, more].concat(), estimator)
}

fn worst_error(survey: &Survey, truth: &[f64]) -> f64 {
    survey.taps.iter().zip(truth).map(|(tap, truth)| (tap.rssi_db - truth).abs()).fold(0.0, f64::max)
}

#[test]
fn levels_are_within_a_fifth_of_a_db_at_20_db_snr() {
    for estimator in [Estimator::Wideband, Estimator::Narrowband] {
        let (survey, truth) = level_taps(20.0, estimator, &["radio.dc=0 dB"]);
        println!("{estimator:?}: worst error {:.3} dB", worst_error(&survey, &truth));
        assert!(worst_error(&survey, &truth) < 0.2);
        assert!((survey.beacon_offset.unwrap() * 2e6 + 40e3).abs() < 200.0);
        for tap in &survey.taps {
            assert!((tap.snr_db - 20.0).abs() < 0.7 && tap.findings.is_empty(), "{tap:?}");
            assert!((0.005..0.15).contains(&tap.spread_db.unwrap()), "{tap:?}");
        }
    }
}

#[test]
fn narrowband_reads_a_tone_15_db_under_the_noise_beside_a_dc_spur() {
    for offset in ["radio.carrier_offset=0", "radio.carrier_offset=123.4k", "radio.carrier_offset=3M"] {
        let (survey, truth) =
            level_taps(-15.0, Estimator::Narrowband, &["selection.dwell=1024", "radio.dc=40 dB", offset]);
        println!("worst error {:.3} dB", worst_error(&survey, &truth));
        assert!(worst_error(&survey, &truth) < 1.0);
        assert!(survey.taps.iter().all(|tap| tap.findings.is_empty()));
    }
}

#[test]
fn the_beacon_is_measured_on_dc_mirrored_and_beside_a_stronger_spur() {
    let cases: [(&[&str], f64, bool); 7] = [
        (&["radio.carrier_offset=1MHz", "radio.dc=10 dB"], -1e6, false),
        (&["radio.carrier_offset=1.002MHz"], -1.002e6, false),
        (&["radio.carrier_offset=980kHz", "radio.dc=-10 dB"], -980e3, false),
        (&["radio.inverted=true"], 40e3, true),
        (&["radio.inverted=true", "radio.carrier_offset=-450kHz"], -450e3, true),
        (&["radio.spur=0 dB"], -40e3, false),
        (&["radio.spur=10 dB", "radio.spur_offset=-2.1MHz"], -40e3, false),
    ];
    let office = Flowgraph::shipped("office").unwrap();
    let by_separation = |flowgraph: &Flowgraph| {
        let flowgraph = flowgraph.with(&["selection.rule=separation"]).unwrap();
        flowgraph.choose_taps(&flowgraph.sweep())
    };
    for (settings, offset, inverted) in cases {
        let (survey, truth) = survey(settings, Estimator::Narrowband);
        assert!(worst_error(&survey, &truth) < 0.5, "{settings:?}");
        let flowgraph = office.with(settings).unwrap();
        let sweep = flowgraph.sweep();
        for found in [(survey.beacon_offset, survey.inverted), (sweep.beacon_offset, sweep.inverted)] {
            assert!((found.0.unwrap() * 2e6 - offset).abs() < 500.0, "{settings:?}: {found:?}");
            assert_eq!(found.1, inverted);
        }
        let mut taps = flowgraph.choose_taps(&sweep);
        taps.sort_unstable();
        assert_eq!(taps, [3, 7, 8, 9], "{settings:?}");
        if !settings[0].contains("spur") {
            assert_eq!(by_separation(&flowgraph), by_separation(&office), "{settings:?}");
        }
    }
}

#[test]
fn each_fault_is_flagged_on_its_tap_and_a_sound_bench_has_none() {
    let all = Vec::from_iter(0..16);
    for estimator in [Estimator::Wideband, Estimator::Narrowband] {
        for (setting, finding, taps) in [
            ("switch.dead=8", Finding::Dead, &[8][..]),
            ("switch.stuck_on=8", Finding::StuckOn, &[8]),
            ("switch.stuck_at=8", Finding::StuckOn, &all),
            ("radio.power=-100", Finding::NoBeacon, &all),
            ("radio.full_scale=-90 dBm", Finding::Clipping, &all),
            ("channel.seed=1", Finding::Dead, &[]),
        ] {
            let (survey, _) = survey(&[setting], estimator);
            assert_eq!(flagged(&survey, finding), taps, "{setting}, {estimator:?}");
            let others = survey.taps.iter().flat_map(|tap| &tap.findings).filter(|other| **other != finding);
            assert_eq!(others.count(), 0, "{setting}, {estimator:?}");
        }
    }
}

#[test]
fn an_interrupted_sweep_keeps_the_taps_that_it_reached() {
    let flowgraph = Flowgraph::shipped("office").unwrap();
    let mut listener = flowgraph.listener(flowgraph.uplink());
    let mut visits = 0..16 + 1 + 5;
    let mut instrument = Instrument::new(&mut listener, flowgraph.plan, 4, 16, Estimator::Wideband);
    let survey = instrument.sweep(3, |_| visits.next().is_some()).unwrap();
    assert_eq!((survey.taps.len(), survey.complete), (5, false));
}

#[test]
fn sounding_finds_the_gains_from_every_antenna_under_offset_dc_and_phase_noise() {
    let settings = [
        "selection.rule=separation",
        "modem.nr=3",
        "radio.dc=0 dB",
        "radio.carrier_offset=-317k",
        "radio.phase_noise=2 Hz",
    ];
    let flowgraph = Flowgraph::shipped("office").unwrap().with(&settings).unwrap();
    let (sounded, fading) = (flowgraph.sweep().sounded, flowgraph.fading());
    assert_eq!(sounded.len(), CANDIDATES);
    let scale = fading.gain(sounded[0].0, 0, 0.0).norm() / sounded[0].1[0].norm();
    for antenna in 0..3 {
        let anchor = fading.gain(sounded[0].0, antenna, 0.0);
        for (tap, gains) in &sounded {
            let truth = fading.gain(*tap, antenna, 0.0) * anchor.conj() / anchor.norm();
            assert!(
                (gains[antenna] * scale - truth).norm() < 0.1 * truth.norm(),
                "tap {tap}, antenna {antenna}"
            );
        }
    }
}
