use std::sync::atomic::AtomicBool;

use super::*;
use crate::formulas::ageing;
use padsm_channel::{Environment, Propagation, Shadowing};
use padsm_common::math::from_db;
use padsm_common::math::q_function;
use padsm_phy::fec::{Fec, LdpcRate};
use padsm_phy::selection::Rule;

const DSM: Scheme = Scheme::Dsm(Detector::Lcml, Start::Random);
const FEED: Depletion = Depletion { emitting_ratio: 0.5, equal_radiated: false };

fn rician(scheme: Scheme, [nt, psk, nr]: [usize; 3], k_factor: f64, snr_db: f64) -> Experiment {
    let (modulation, channel) = (
        Modulation::new(nt, psk).unwrap(),
        Channel::Rician(Rician { k_factor, los_phase: LosPhase::Common }),
    );
    Experiment {
        scheme,
        modulation,
        nr,
        blocks: 1,
        coding: None,
        channel,
        snr_db,
        seed: 1,
        repeat: 0,
        backend: Backend::default(),
    }
}

/// Returns an experiment in the paper's street canyon, with independent shadowing per antenna as in the
/// paper, and -90 dBm of noise.
fn canyon(
    scheme: Scheme,
    size: [usize; 3],
    power_dbm: f64,
    change: impl FnOnce(&mut Scenario),
) -> Experiment {
    let mut scenario = Scenario {
        gains: None,
        propagation: Propagation {
            shadowing: Shadowing::Independent,
            ..Propagation::new(Environment::CANYON)
        },
        selection: Selection::Rule(Rule::Rssi),
        beacon_samples: 4,
        frozen: false,
        redraw: Redraw::Every(4),
    };
    change(&mut scenario);
    Experiment { channel: Channel::Scenario(scenario.into()), ..rician(scheme, size, 0.0, power_dbm + 90.0) }
}

fn run(experiment: &Experiment, errors: u64, trials: u64) -> Counts {
    simulate(experiment, StopRule { errors, trials, threads: 2 }, &AtomicBool::new(false), |_| {}).unwrap()
}

#[track_caller]
fn assert_near(measured: f64, expected: f64, share: f64) {
    assert!((measured / expected - 1.0).abs() < share, "{measured:e} is not within {share} of {expected:e}");
}

#[test]
fn differential_bpsk_follows_the_textbook() {
    let ber = |nr, k, db| run(&rician(DSM, [1, 2, nr], k, db), 40_000, u64::MAX / 2).ber();
    for db in [0.0, 4.0, 7.0] {
        assert_near(ber(1, f64::INFINITY, db), 0.5 * (-from_db(db)).exp(), 0.02);
    }
    for (db, snr) in [0.0, 10.0, 20.0].map(|db| (db, from_db(db))) {
        assert_near(ber(1, 0.0, db), 0.5 / (1.0 + snr), 0.02);
    }
    // With two antennas in Rayleigh fading the BER is p²·(3 − 2p), where p is the BER with one antenna.
    assert_near(ber(2, 0.0, 10.0), (3.0 - 1.0 / 11.0) / 484.0, 0.02);
}

#[test]
fn coherent_qam_follows_the_textbook() {
    let ber = |k, db| run(&rician(Scheme::Qam(None), [1, 2, 1], k, db), 60_000, u64::MAX / 2).ber();
    for db in [5.0, 12.0, 16.0] {
        let gray = |tail: &dyn Fn(f64) -> f64| {
            let at = |steps: f64| tail(steps * steps * from_db(db) / 5.0);
            (3.0 * at(1.0) + 2.0 * at(3.0) - at(5.0)) / 4.0
        };
        assert_near(ber(f64::INFINITY, db), gray(&|square| q_function(square.sqrt())), 0.02);
        assert_near(ber(0.0, db), gray(&|square| 0.5 - 0.5 * (square / (2.0 + square)).sqrt()), 0.02);
    }
}

#[test]
fn an_aged_estimate_gives_the_textbook_rate_of_bpsk_in_rayleigh_fading() {
    for (db, snr) in [0.0, 10.0, 40.0].map(|db| (db, from_db(db))) {
        let scheme = Scheme::Sm(Some(Pilots { count: 4, ageing: 0.98 }));
        let correlation = 0.98 * (4.0 * snr / (1.0 + 4.0 * snr) * snr / (1.0 + snr)).sqrt();
        let counts = run(&rician(scheme, [1, 2, 1], 0.0, db), 40_000, u64::MAX / 2);
        assert_near(counts.ber(), (1.0 - correlation) / 2.0, 0.02);
    }
}

#[test]
fn without_noise_no_scheme_makes_an_error() {
    for (scheme, nt) in
        [(DSM, 4), (DSM, 6), (Scheme::Sm(None), 4), (Scheme::Qam(None), 1), (Scheme::Dstbc(FEED), 2)]
    {
        for nr in 2..=4 {
            let counts = run(&Experiment { blocks: 200, ..rician(scheme, [nt, 8, nr], 0.0, 200.0) }, 1, 100);
            assert_eq!((counts.bit_errors, counts.trials), (0, 100), "{scheme:?}");
        }
    }
    let counts =
        run(&Experiment { blocks: 4096, ..rician(Scheme::Dstbc(FEED), [2, 2, 1], 0.0, 200.0) }, 1, 64);
    assert_eq!((counts.bit_errors, counts.bits), (0, 64 * 4096 * 8));
}

#[test]
fn the_space_time_code_has_diversity_of_twice_the_antennas() {
    // With two antennas the full diversity slope appears only at BERs too low for a test, so accept a wider
    // range.
    for (nr, [from, to], slopes) in [(1, [30.0, 38.0], 1.85..2.1), (2, [23.0, 27.0], 3.3..4.2)] {
        let ber = |db| run(&rician(Scheme::Dstbc(FEED), [2, 2, nr], 0.0, db), 2000, 20_000_000).ber();
        let slope = 10.0 * (ber(from) / ber(to)).log10() / (to - from);
        assert!(slopes.contains(&slope), "{slope} with Nr={nr}");
    }
}

#[test]
fn equal_radiated_power_is_the_same_as_a_stronger_feed() {
    let radiated = Scheme::Dstbc(Depletion { equal_radiated: true, ..FEED });
    let ber = |scheme, db| run(&rician(scheme, [2, 2, 2], 12.0, db), u64::MAX, 50_000).ber();
    assert_near(ber(radiated, 15.0), ber(Scheme::Dstbc(FEED), 16.2494), 1e-3);
}

/// The expected BERs, in this test and the following ones, come from an independent implementation of the
/// paper's model.
#[test]
fn rician_rates_are_the_known_ones() {
    for (nt, nr, db, ber) in
        [(3, 1, 20.0, 4.91e-2), (3, 2, 25.0, 8.5e-4), (4, 2, 15.0, 8.36e-2), (4, 2, 25.0, 1.17e-3)]
    {
        assert_near(run(&rician(DSM, [nt, 8, nr], 12.0, db), 50_000, 10_000_000).ber(), ber, 0.05);
    }
}

#[test]
fn only_the_first_blocks_gain_from_starting_at_the_identity() {
    let ber = |start, blocks| {
        let experiment = rician(Scheme::Dsm(Detector::Lcml, start), [4, 8, 2], 12.0, 15.0);
        run(&Experiment { blocks, ..experiment }, u64::MAX, 200_000 / blocks as u64).ber()
    };
    assert!(ber(Start::Identity, 1) < 0.5 * ber(Start::Random, 1));
    assert_near(ber(Start::Identity, 50), ber(Start::Random, 1), 0.04);
}

#[test]
fn taps_are_told_apart_better_the_fewer_links_share_a_phase() {
    let ber = |los_phase| {
        let channel = Channel::Rician(Rician { k_factor: f64::INFINITY, los_phase });
        run(&Experiment { channel, ..rician(Scheme::Sm(None), [2, 2, 2], 0.0, 20.0) }, 5000, 200_000).ber()
    };
    // With one line-of-sight phase for all taps they look identical: the index bit is random and the PSK bit
    // is right, so the BER is 0.25.
    assert_near(ber(LosPhase::Common), 0.25, 0.05);
    assert!(ber(LosPhase::PerTap) < 0.05 && ber(LosPhase::PerLink) < 0.2 * ber(LosPhase::PerTap));
}

#[test]
fn canyon_benchmarks_are_the_known_ones() {
    let aged = Some(Pilots { count: 4, ageing: ageing(56.54, 0.5e-3) });
    for (scheme, size, rule, ber) in [
        (DSM, [4, 8, 2], Rule::Rssi, 1.46e-2),
        (Scheme::Sm(None), [4, 4, 2], Rule::Rssi, 6.0e-3),
        (Scheme::Sm(aged), [4, 4, 2], Rule::Rssi, 9.9e-3),
        (Scheme::Qam(None), [1, 2, 2], Rule::Nearest, 1.0e-2),
        (Scheme::Qam(aged), [1, 2, 2], Rule::Nearest, 1.5e-2),
    ] {
        let experiment = canyon(scheme, size, 0.0, |scenario| scenario.selection = Selection::Rule(rule));
        // The tolerance covers 5% of uncertainty in the expected values, and 3% in a run of this length.
        assert_near(run(&experiment, u64::MAX, 600_000).ber(), ber, 0.08);
    }
}

#[test]
fn canyon_selection_rules_have_the_known_rates_and_losses() {
    let counts = |rule, shadowing, trials| {
        let experiment = canyon(DSM, [4, 8, 2], 15.0, |scenario| {
            (scenario.selection, scenario.propagation.shadowing) = (Selection::Rule(rule), shadowing);
            scenario.redraw = Redraw::Every(if rule == Rule::Rssi { 32 } else { 4 });
        });
        run(&experiment, u64::MAX, trials)
    };
    for (rule, trials, share, ber, loss, shared_ber) in [
        // For this case with shared shadowing, the independent model gives 4e-6. A second independent model,
        // run to 1400 errors, gives the 5.8e-6 used here.
        (Rule::Rssi, 6_000_000, 0.25, 1.5e-5, 0.06, 5.8e-6),
        (Rule::Nearest, 4_000_000, 0.25, 2.7e-5, 2.85, 1.1e-3),
        (Rule::Fixed, 200_000, 0.05, 7.3e-2, 13.0, 1.2e-1),
    ] {
        let independent = counts(rule, Shadowing::Independent, trials);
        assert_near(independent.ber(), ber, share);
        assert!((independent.gain_loss_db().unwrap() - loss).abs() < 0.01 + 0.02 * loss, "{independent:?}");
        assert_near(
            counts(rule, Shadowing::Shared, trials).ber(),
            shared_ber,
            if shared_ber < 1e-4 { 0.25 } else { 0.05 },
        );
    }
    let genie = canyon(DSM, [4, 8, 2], 0.0, |scenario| scenario.selection = Selection::Genie);
    assert_eq!(run(&genie, 1, 100).gain_loss_db(), Some(0.0));
    let still = canyon(DSM, [4, 8, 2], 5.0, |scenario| {
        (scenario.frozen, scenario.propagation.shadowing) = (true, Shadowing::Shared)
    });
    assert_near(run(&still, u64::MAX, 600_000).ber(), 7.0e-4, 0.1);
}

#[test]
fn the_thread_count_changes_nothing_and_the_seed_changes_all() {
    for experiment in [
        rician(DSM, [4, 8, 2], 12.0, 22.0),
        Experiment { blocks: 5, ..canyon(Scheme::Dstbc(FEED), [2, 2, 1], 5.0, |_| {}) },
        canyon(DSM, [3, 4, 1], 0.0, |scenario| scenario.redraw = Redraw::Never),
    ] {
        for (errors, trials) in [(3000, 1_000_000), (u64::MAX, 10_004)] {
            let on = |experiment: &Experiment, threads| {
                simulate(experiment, StopRule { errors, trials, threads }, &AtomicBool::new(false), |_| {})
                    .unwrap()
            };
            let counts = on(&experiment, 1);
            assert!(counts.bit_errors >= errors || counts.trials == trials);
            assert_eq!([on(&experiment, 2), on(&experiment, 5)], [counts; 2]);
            assert_ne!(on(&Experiment { seed: 2, ..experiment.clone() }, 2), counts);
        }
    }
}

#[test]
fn every_back_end_counts_nearly_the_same_errors() {
    let on =
        |backend| run(&Experiment { backend, ..rician(DSM, [5, 16, 3], 3.0, 18.0) }, u64::MAX, 20_000).ber();
    Backend::available()
        .into_iter()
        .for_each(|backend| assert_near(on(backend), on(Backend::default()), 0.01));
}

fn frames_lost(experiment: Experiment, fec: Fec, message_bytes: usize, frames: u64) -> u64 {
    let counts =
        run(&Experiment { coding: Some(Coding { fec, message_bytes }), ..experiment }, u64::MAX, frames);
    assert_eq!(counts.bits, frames * 8 * message_bytes as u64);
    counts.frames_lost.unwrap()
}

/// A rate-1/2 code cannot work below the SNR at which a scheme's LLRs carry half a bit each. That SNR is 0.2
/// dB for QPSK and 5.3 dB for 16-QAM in AWGN, and 6.0 dB for PA-DSM on this test's fixed channel.
#[test]
fn ldpc_decodes_a_little_above_each_schemes_limit_and_not_below_it() {
    let bench = [0.3, 1.9, 3.4, 5.0].into_iter().flat_map(|phase| [Complex32::ONE, Complex32::cis(phase)]);
    for (scheme, size, gains, limit_db, margin_db) in [
        (Scheme::Sm(None), [1, 4, 1], vec![Complex32::ONE], 0.2, 1.5),
        (Scheme::Qam(None), [1, 4, 1], vec![Complex32::ONE], 5.3, 1.8),
        (DSM, [4, 8, 2], bench.collect(), 6.0, 1.0),
    ] {
        let lost = [limit_db, limit_db + margin_db].map(|snr_db| {
            let experiment =
                Experiment { channel: Channel::Fixed(gains.clone()), ..rician(scheme, size, 0.0, snr_db) };
            frames_lost(experiment, Fec::Ldpc(LdpcRate::Half), 750, 32)
        });
        assert_eq!(lost, [32, 0], "{scheme:?}");
    }
}

/// In the differential space-time code a wrong amplitude decision propagates through the frame, so there is
/// no closed-form SNR limit to test against.
#[test]
fn ldpc_corrects_the_space_time_codes_errors() {
    let experiment = rician(Scheme::Dstbc(FEED), [2, 4, 1], f64::INFINITY, 18.0);
    assert!(run(&Experiment { blocks: 1500, ..experiment.clone() }, u64::MAX, 32).ber() > 0.015);
    assert_eq!(frames_lost(experiment, Fec::Ldpc(LdpcRate::Half), 750, 32), 0);
}

#[test]
fn a_coded_point_goes_on_until_enough_frames_are_lost() {
    let coding = Some(Coding { fec: Fec::Half, message_bytes: 100 });
    let counts = run(&Experiment { coding, ..rician(DSM, [1, 2, 1], 0.0, 12.0) }, 100, 100_000);
    assert!((32..50).contains(&counts.frames_lost.unwrap()) && counts.bit_errors > 1000, "{counts:?}");
}

#[test]
fn both_detectors_count_the_same_errors() {
    let counts = |detector| {
        run(&rician(Scheme::Dsm(detector, Start::Identity), [3, 4, 2], 12.0, 10.0), u64::MAX, 5000)
    };
    assert!(counts(Detector::Lcml).bit_errors > 1000);
    assert_eq!(counts(Detector::Lcml), counts(Detector::Exhaustive));
}
