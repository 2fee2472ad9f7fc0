//! Tests of the echoes' statistics, and of the emulator's output with echoes.

use num_complex::Complex32;

use super::*;
use crate::{Blockage, Emulator, Environment, Fading, Propagation, Setup, Shadowing};
use padsm_common::math::{phasor, to_db};
use padsm_phy::simd::Backend;
use padsm_phy::waveform::{Feed, Waveform, sinc, tap_code};

/// The sample rate: 50 Msym/s at 4 samples per slot.
const RATE: f64 = 200e6;

/// Returns the environment `place` with the canyon's echoes and no losses, so that each link has a mean power
/// of 1.
fn lossless(place: Environment) -> Propagation {
    Propagation {
        path_loss: false,
        shadowing: Shadowing::Off,
        echoes: Some(Echoes::DelaySpread([36e-9, 74e-9])),
        ..Propagation::new(Environment { guide_loss_db_per_m: 0.0, ..place })
    }
}

/// Returns a set-up with ideal hardware, tap delays, and a gain of 1 from the transmitted samples to the
/// received ones.
fn ideal() -> Setup {
    let mut setup = Setup { tap_delays: true, ..Setup::ideal(Waveform::default(), RATE / 4.0) };
    (setup.power_dbm, setup.impairments.full_scale_dbm) = (to_db(setup.waveform.mean_power()), Some(0.0));
    setup
}

fn paths(fading: &Fading, tap: usize, antenna: usize, time: f64) -> Vec<(Complex32, f64)> {
    let mut paths = Vec::new();
    fading.paths(tap, antenna, time, |gain, delay| paths.push((gain, delay)));
    paths
}

/// Generates half-sine pulses with random phases that cycle through `taps`, staying on each for `stay` slots.
fn pulses(taps: &[usize], stay: usize, slots: usize) -> Feed {
    let (mut random, pulse) = (random(4, &[]), Waveform::default().samples());
    let symbols = Vec::from_iter((0..slots).map(|_| phasor(random.random())));
    Feed {
        samples: symbols.iter().flat_map(|symbol| pulse.iter().map(move |&x| symbol * x as f32)).collect(),
        codes: (0..slots).map(|slot| tap_code(taps[slot / stay % taps.len()])).collect(),
    }
}

/// Runs `feed` through the emulator, `cut` slots per call, and returns the received samples.
fn hear(backend: Backend, setup: &Setup, fading: &Fading, feed: &Feed, cut: usize) -> Vec<Complex32> {
    let (mut emulator, mut received) = (Emulator::new(backend, setup, fading.clone()), Vec::new());
    for (samples, codes) in feed.samples.chunks(4 * cut).zip(feed.codes.chunks(cut)) {
        emulator.process(&Feed { samples: samples.to_vec(), codes: codes.to_vec() }, &mut received);
    }
    emulator.finish(&mut received);
    received
}

fn run(setup: &Setup, fading: &Fading, feed: &Feed) -> Vec<Complex32> {
    hear(Backend::default(), setup, fading, feed, feed.codes.len())
}

fn energy(samples: impl IntoIterator<Item = Complex32>) -> f64 {
    samples.into_iter().map(|sample| f64::from(sample.norm_sqr())).sum()
}

/// Returns the power of `received − expected` relative to the power of `expected`, in dB.
fn error_db(received: &[Complex32], expected: &[Complex32]) -> f64 {
    let difference = received.iter().zip(expected).map(|(a, b)| a - b);
    to_db(energy(difference) / energy(expected.iter().copied()))
}

/// Reference implementation: computes received sample `n` at one antenna as a direct sum over paths, for the
/// slots of `feed` that select `tap`.
fn through(fading: &Fading, feed: &Feed, (tap, antenna): (usize, usize), start: f64, n: usize) -> Complex32 {
    let time = start + n as f64 / RATE;
    let path = |(gain, delay): (Complex32, f64)| {
        let at = n as f64 - (fading.delay_at(tap, time) + delay) * RATE;
        let near =
            (at as usize).saturating_sub(sinc::REACH)..feed.samples.len().min(at as usize + 1 + sinc::REACH);
        let sent = near.filter(|i| feed.codes[i / 4] == tap_code(tap));
        gain * sent.map(|i| feed.samples[i] * sinc::kernel(at - i as f64) as f32).sum::<Complex32>()
    };
    paths(fading, tap, antenna, time).into_iter().map(path).sum()
}

#[test]
fn the_profile_is_exponential_with_the_given_mean_and_keeps_the_power() {
    for mean in [20e-9, 74e-9] {
        for los_range in [1e9, 1e-9] {
            let propagation = Propagation {
                speed: 5.0,
                echoes: Some(Echoes::MeanDelay(mean)),
                ..lossless(Environment { los_range, taps: 40, ..Environment::OFFICE })
            };
            for fading in [Fading::draw(propagation, 4, 1), Fading::moving(propagation, 4, 2)] {
                let links = Vec::from_iter((0..160).map(|link| paths(&fading, link / 4, link % 4, 0.3)));
                assert!(links.iter().all(|paths| paths.len() == 13 && paths[0].1 == 0.0));
                let power = energy(links.iter().flatten().map(|path| path.0)) / 160.0;
                assert!((power - 1.0).abs() < 0.07, "{power}");

                let echoes = || links.iter().flat_map(|paths| &paths[1..]);
                let later = |multiple: f64| {
                    energy(echoes().filter(|path| path.1 > multiple * mean).map(|path| path.0))
                        / energy(echoes().map(|path| path.0))
                };
                for multiple in [0.5, 1.0, 2.0] {
                    assert!((later(multiple) - f64::exp(-multiple)).abs() < 0.05, "{mean}, {multiple}");
                }
                assert!(later(3.99) > 0.0 && later(4.001) == 0.0);
            }
        }
    }
    let delays = (0..5000).flat_map(|tap| excess_delays(1, tap, 0));
    assert!((delays.sum::<f64>() / 60_000.0 - (1.0 - f64::exp(-4.0))).abs() < 0.01);
}

#[test]
fn each_place_has_the_rms_delay_spreads_of_tr_38_901() {
    let places = [Environment::OFFICE, Environment::FACTORY, Environment::CANYON];
    let table = [[20e-9, 30e-9], [40e-9, 43e-9], [36e-9, 74e-9]];
    for (((name, spreads), place), expected) in DELAY_SPREADS.into_iter().zip(places).zip(table) {
        for (expected, los_range) in expected.into_iter().zip([1e9, 1e-9]) {
            let echoes = Some(Echoes::DelaySpread(spreads));
            let propagation = Propagation { echoes, ..lossless(Environment { los_range, ..place }) };
            let still = Vec::from_iter((0..30).map(|seed| Fading::draw(propagation, 2, seed)));
            let moving = Vec::from_iter(
                (0..64 / place.taps.min(64) as u64).map(|seed| Fading::moving(propagation, 4, seed)),
            );
            for draws in [still, moving] {
                // The moments of the power delay profile of all the links together.
                let mut moments = [0.0; 3];
                for (fading, tap) in draws.iter().flat_map(|draw| (0..place.taps).map(move |tap| (draw, tap)))
                {
                    for (gain, delay) in (0..fading.nr()).flat_map(|antenna| paths(fading, tap, antenna, 0.0))
                    {
                        assert!(delay <= fading.longest_echo());
                        (0..3).for_each(|n| moments[n] += f64::from(gain.norm_sqr()) * delay.powi(n as i32));
                    }
                }
                let spread = (moments[2] / moments[0] - (moments[1] / moments[0]).powi(2)).sqrt();
                println!("{name}: {:.1} ns for {:.0} ns", 1e9 * spread, 1e9 * expected);
                assert!((spread / expected - 1.0).abs() < 0.12);
            }
        }
    }
}

#[test]
fn the_adc_gain_depends_on_the_channel_and_not_on_the_frame_format() {
    let full_scale = |wideband, slots: f64| {
        let setup = Setup { wideband, tap_delays: true, ..Setup::ideal(Waveform::default(), 1e6) };
        let fading = Fading::fixed(&[Complex32::ONE; 4], 1).delayed(&[0.0, 0.0, 0.0, slots * 1e-6]);
        Emulator::new(Backend::default(), &setup, fading).full_scale_dbm()
    };
    let [aligned, overlapping] = [0.1, 3.0].map(|slots| full_scale(false, slots));
    assert_eq!([aligned, overlapping], [0.1, 3.0].map(|slots| full_scale(true, slots)));
    // With four equal taps whose pulses overlap, the peak amplitude is taken as 1.6 × √4, which is 10.1 dB
    // above one tap.
    assert!((overlapping - aligned - 10.1).abs() < 0.01);
}

#[test]
fn echoes_only_delay_the_rays_of_the_flat_channel() {
    let echoing = Propagation { speed: 20.0, ..lossless(Environment::CANYON) };
    let event = [Blockage { time: 1.0..2.0, taps: 0..=49, factor: 0.1 }];
    let models: [fn(Propagation) -> Fading; 2] =
        [|model| Fading::draw(model, 2, 3), |model| Fading::moving(model, 2, 3)];
    for model in models {
        let [spread, flat] =
            [echoing, Propagation { echoes: None, ..echoing }].map(|p| model(p).with_events(&event));
        for (tap, time) in (0..100).flat_map(|tap| [(tap, 0.0), (tap, 1.5)]) {
            let sum: Complex32 = paths(&spread, tap, 1, time).iter().map(|path| path.0).sum();
            assert!((sum - flat.gain(tap, 1, time)).norm() < 1e-5);
            assert_eq!(paths(&flat, tap, 1, time), [(flat.gain(tap, 1, time), 0.0)]);
        }
    }
}

#[test]
fn echoes_of_no_length_give_the_flat_channels_samples() {
    let (mut setup, feed) = (ideal(), pulses(&[3, 58, 60, 99], 1, 1000));
    (setup.switch.isolation_db, setup.switch.skew, setup.switch.settling) = (Some(20.0), 0.3, 5e-9);
    let [short, flat] = [Some(Echoes::MeanDelay(1e-18)), None].map(|echoes| {
        run(&setup, &Fading::draw(Propagation { echoes, ..lossless(Environment::CANYON) }, 2, 1), &feed)
    });
    assert!(error_db(&short, &flat) < -100.0);
}

#[test]
fn the_samples_are_the_sum_of_the_paths_to_the_last_echo_at_rest_with_doppler_and_on_the_move() {
    let (taps, still) = ([3, 58, 60, 99], lossless(Environment::CANYON));
    let (feed, fast) = (pulses(&taps, 1, 700), Propagation { speed: 300.0, ..still });
    for (fading, limit_db) in [
        (Fading::draw(still, 2, 1), -55.0),
        (Fading::draw(fast, 2, 2), -40.0),
        (Fading::moving(fast, 2, 3), -40.0),
    ] {
        let (mut emulator, mut received) =
            (Emulator::new(Backend::default(), &ideal(), fading.clone()), Vec::new());
        emulator.set_time(0.1);
        emulator.process(&feed, &mut received);
        emulator.finish(&mut received);
        received.resize(2 * 4000, Complex32::ZERO);
        let sample =
            |i: usize| taps.iter().map(|&tap| through(&fading, &feed, (tap, i % 2), 0.1, i / 2)).sum();
        let error = error_db(&received, &Vec::from_iter((0..received.len()).map(sample)));
        assert!(error < limit_db, "{error}");
    }
}

#[test]
fn the_leak_has_the_echoes_of_its_tap() {
    let fading =
        Fading::draw(lossless(Environment { taps: 1, los_range: 1e-9, ..Environment::CANYON }), 2, 1);
    let (mut leaky, feed) = (ideal(), pulses(&[0], 1, 500));
    (leaky.switch.isolation_db, leaky.power_dbm) = (Some(20.0), leaky.power_dbm + 20.0);
    let leaked = run(&leaky, &fading, &Feed { codes: vec![0; 500], ..feed.clone() });
    assert!(error_db(&leaked, &run(&ideal(), &fading, &feed)) < -17.0);
}

#[test]
fn the_uplink_has_the_same_response_and_its_switch_acts_after_the_echoes() {
    let fading = Fading::draw(lossless(Environment::CANYON), 2, 1).beacon(1, None);
    let down = Setup { tap_delays: false, ..ideal() };
    let held = [0, 99].map(|tap| run(&down, &fading, &pulses(&[tap], 1, 600)));
    let switched = run(&ideal().uplink(), &fading, &pulses(&[0, 99], 7, 600));
    let expected = Vec::from_iter((0..2400).map(|n| held[n / 28 % 2][n]));
    assert!(error_db(&switched, &expected) < -100.0);
}

#[test]
fn a_redrawn_beacon_keeps_its_delays_and_its_mean_power() {
    let blocked = lossless(Environment { los_range: 1e-9, ..Environment::OFFICE });
    let beacon = Fading::draw(blocked, 1, 1).beacon(0, Some((1e6, 1)));
    let draws = Vec::from_iter((0..2000).map(|slot| paths(&beacon, 5, 0, (f64::from(slot) + 0.5) * 1e-6)));
    assert!(draws.iter().all(|paths| paths[7].1 == draws[0][7].1 && paths[7].1 > 0.0));
    let gains = || draws.iter().map(|paths| paths.iter().map(|path| path.0).sum::<Complex32>());
    assert!((energy(gains()) / 2000.0 - 1.0).abs() < 0.07 && gains().sum::<Complex32>().norm() < 150.0);
}

#[test]
fn neither_the_cut_nor_the_back_end_changes_the_samples() {
    let fading = Fading::draw(Propagation { speed: 100.0, ..lossless(Environment::CANYON) }, 2, 1);
    let mut feed = pulses(&[0, 58, 60, 99], 1, 2000);
    feed.samples[2000..5000].fill(Complex32::ZERO);
    for (upward, skew) in [(false, -20.3), (false, 20.3), (true, -20.3), (true, 20.3)] {
        let mut setup = Setup { upward, ..ideal() };
        (setup.switch.isolation_db, setup.switch.skew, setup.switch.settling) = (Some(40.0), skew, 30e-9);
        let whole = run(&setup, &fading, &feed);
        for backend in Backend::available() {
            let cut = hear(backend, &setup, &fading, &feed, 7);
            assert!(
                cut == whole || backend.to_string() == "plain" && error_db(&cut, &whole) < -120.0,
                "{backend}"
            );
        }
    }
}

#[test]
fn full_scale_leaves_room_for_taps_and_echoes_that_overlap() {
    let mut setup = ideal();
    setup.impairments.full_scale_dbm = None;
    for (seed, los_range) in (0..20).zip([1e9, 1e-9].into_iter().cycle()) {
        let fading = Fading::draw(lossless(Environment { los_range, ..Environment::FACTORY }), 2, seed);
        let received = run(&setup, &fading, &pulses(&[9, 8, 7, 6, 5, 4], 1, 3000));
        let peak = received.iter().map(|sample| sample.norm()).fold(0.0, f32::max);
        assert!((0.1..1.0).contains(&peak), "seed {seed}: {peak}");
    }
}

#[test]
fn the_span_runs_from_the_first_direct_ray_to_the_last_echo_that_is_heard() {
    let blocked = lossless(Environment { los_range: 1e-9, ..Environment::CANYON });
    let (fading, taps) = (Fading::draw(blocked, 2, 1), [40, 70]);
    for tap_delays in [true, false] {
        let mut last = 0;
        for tap in taps {
            let impulse = Feed {
                samples: [1.0, 0.0, 0.0, 0.0].map(Complex32::from).to_vec(),
                codes: vec![tap_code(tap)],
            };
            let response = run(&Setup { tap_delays, ..ideal() }, &fading, &impulse);
            last = last.max(response.iter().rposition(|sample| sample.norm() > 0.03).unwrap() / 2);
        }
        let first = if tap_delays { fading.delay(40).total() } else { 0.0 };
        assert!(((first + fading.delay_span(&taps, tap_delays)) * RATE - last as f64).abs() < 4.0);
    }
}
