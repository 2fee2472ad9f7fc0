//! Wideband frames through delays and echoes.

use num_complex::Complex32;
use rand::RngExt;

use padsm_channel::bench::{Bench, RATE};
use padsm_channel::bench::{crossing, sample_level};
use padsm_common::math::{complex_gaussian, from_db, gaussian, phasor, random, to_db};
use padsm_phy::chain::{Frame, Receiver, Statistics};
use padsm_phy::frame::wideband::SPAN;
use padsm_phy::frame::{Fec, MAX_PAYLOAD};
use padsm_phy::modem::{MAX_NR, Modulation};
use padsm_phy::simd::Backend;
use padsm_phy::waveform::{Pulse, Waveform};

/// Each tap's delay in slots. The first four span nearly the largest allowed delay spread, and the last two
/// lie within that span.
const DELAYS: [f64; 6] = [9.3, 0.0, 31.6, 14.45, 3.8, 27.2];

fn bench(nt: usize, psk: usize, nr: usize, snr_db: f64) -> Bench {
    let bench = Bench::new(Modulation::new(nt, psk).unwrap(), nr, Waveform::default(), snr_db);
    delayed(Bench { length: 300, ..bench }, &DELAYS[..nt])
}

fn delayed(mut bench: Bench, slots: &[f64]) -> Bench {
    (bench.setup.wideband, bench.setup.tap_delays) = (true, true);
    Bench { delays: slots.iter().map(|slots| slots / RATE).collect(), ..bench }
}

fn typical() -> Bench {
    bench(4, 8, 2, 28.0).offset(0.13, 40e-6, 0.31)
}

/// Adds echoes to the interleaved samples of two antennas. Each echo has a delay in samples, and a gain at
/// each antenna.
fn echo(samples: &[Complex32], echoes: &[(usize, [Complex32; 2])]) -> Vec<Complex32> {
    let mut sum = vec![
        Complex32::ZERO;
        samples.len() + 2 * echoes.iter().map(|echo| echo.0).fold(4 * SPAN, usize::max)
    ];
    for (delay, gains) in echoes {
        let delayed = sum[2 * delay..].iter_mut().zip(samples).zip(gains.iter().cycle());
        delayed.for_each(|((sum, sample), gain)| *sum += sample * gain);
    }
    sum
}

/// Runs a receiver over `samples`, and calls `each` with every frame.
fn listen(bench: &Bench, samples: &[Complex32], mut each: impl FnMut(&Frame)) {
    let mut receiver = Receiver::new(bench.setup.waveform, bench.nr).unwrap().with_constellation(true);
    receiver.push(samples, &mut each);
    receiver.finish(each);
}

#[test]
fn every_size_and_code_decodes_on_every_back_end() {
    for (index, modulation) in Modulation::all().enumerate() {
        for nr in 1..=MAX_NR {
            let (nt, psk) = (modulation.nt(), modulation.psk());
            // One antenna can separate the taps only by the pulse's excess bandwidth (its spectral aliases),
            // which is not enough for more than four taps.
            let fec = if nr == 1 && nt > 2 { Fec::Half } else { Fec::NAMES[(index + nr) % 3].1 };
            let bench = Bench { fec, length: 150, ..bench(nt, psk, nr, 36.0) }.offset(-0.2, 1e-4, 0.6);
            let bench = if nr == 1 && nt > 4 { delayed(bench, &[0.0; 6][..nt]) } else { bench };
            let samples = bench.samples(2);
            for backend in Backend::available() {
                let heard = bench.receive(backend, [&samples[..]]);
                assert_eq!(bench.delivered(&heard), [0, 1], "{modulation}, Nr={nr}, FEC {fec}, {backend}");
            }
        }
    }
}

#[test]
fn every_pulse_decodes_at_any_samples_per_slot() {
    let rrc = Pulse::Rrc { rolloff: 0.35 };
    for (pulse, guard) in
        [(Pulse::HalfSine, 0.0), (Pulse::Hann, 0.0), (Pulse::HalfSine, 0.25), (Pulse::Hann, 0.5), (rrc, 0.0)]
    {
        for sps in [3, 4, 5, 7, 16, 61] {
            let Ok(waveform) = Waveform::new(pulse, sps, guard) else { continue };
            let nt = if pulse == rrc { 1 } else { 4 };
            let mut bench = Bench { length: 200, ..bench(nt, 8, 2, 28.0) }.offset(-0.25, 1e-4, 0.87);
            bench.setup.waveform = waveform;
            assert_eq!(bench.delivered(&bench.run(2)), [0, 1], "{waveform}");
        }
    }
}

#[test]
fn any_carrier_offset_is_found_and_reported() {
    for step in -36..=36 {
        let carrier = f64::from(step) * if i32::abs(step) > 32 { 0.03 } else { 0.0141 };
        let bench = Bench { length: 100, ..typical() }.offset(carrier, 0.0, f64::from(step + 36) * 0.137);
        let heard = bench.run(2);
        assert_eq!(bench.delivered(&heard), [0, 1], "{carrier}");
        for frame in heard {
            assert!((frame.carrier_offset - carrier).abs() < 2e-5, "{carrier}: {}", frame.carrier_offset);
            assert!((frame.snr_db - 28.0).abs() < 1.0, "{carrier}: {}", frame.snr_db);
        }
    }
}

#[test]
fn the_longest_frame_holds_at_100_ppm_and_a_quarter_of_the_symbol_rate_with_dc() {
    for (nt, psk, snr_db) in [(1, 2, 11.0), (6, 4, 25.0), (4, 8, 26.0)] {
        for sign in [-1.0, 1.0] {
            let bench = Bench { length: MAX_PAYLOAD, ..bench(nt, psk, 2, snr_db) };
            let mut bench = bench.offset(0.25 * sign, 1e-4 * sign, 0.4);
            bench.setup.impairments.dc_db = Some(30.0);
            assert_eq!(bench.delivered(&bench.run(2)), [0, 1], "Nt={nt}, M={psk}, {sign}");
        }
    }
}

#[test]
fn the_header_survives_a_first_tap_without_a_line_of_sight() {
    let mut random = random(21, &[]);
    let bench = Bench { length: 100, ..bench(1, 4, 2, 25.0) }.offset(0.07, 0.0, 0.0);
    let samples = bench.samples(2);
    for trial in 0..60 {
        // The trials range from two equal rays at the ends of the allowed delay span to forty rays spread
        // over it.
        let delays =
            [0, 4 * SPAN].into_iter().chain((0..trial % 39).map(|ray| (ray * 37 + trial) % (4 * SPAN)));
        let echoes = Vec::from_iter(delays.map(|delay| (delay, [(); 2].map(|()| phasor(random.random())))));
        assert_eq!(bench.delivered_from(&echo(&samples, &echoes)), [0, 1], "trial {trial}");
    }
}

#[test]
fn a_late_path_is_equalised_or_costs_only_its_share_of_the_power() {
    let bench = Bench { length: 1500, ..delayed(bench(4, 8, 2, 34.0), &[0.3, 0.0, 1.6, 0.9]) };
    let samples = bench.samples(3);
    // Each case is an echo's delay in slots, its power in dB, and whether it is within the equaliser's reach.
    for (slots, db, is_reached) in [
        (33, -3.0, true),
        (40, -12.0, true),
        (55, -14.0, true),
        (58, -26.0, false),
        (66, -28.0, false),
        (150, -28.0, false),
    ] {
        let late = [0.1, 0.45].map(|turns| phasor(turns) * from_db(db / 2.0) as f32);
        let mut frames = 0;
        listen(&bench, &echo(&samples, &[(0, [Complex32::ONE; 2]), (4 * slots + 1, late)]), |frame| {
            let expected = if is_reached { 5.0 - db } else { -to_db(from_db(db) + from_db(-34.0)) - 1.5 };
            assert!(frame.payload.is_some() && frame.snr_db > expected, "{slots} slots: {} dB", frame.snr_db);
            frames += 1;
        });
        assert_eq!(frames, 3, "{slots} slots");
    }
}

/// The training takes a path 75 slots late for one of the next tap, 4 slots late. At this power, 8-PSK survives the real
/// path as interference, but not the false one on top of it.
#[test]
fn a_late_path_that_looks_like_another_taps_costs_its_power_only_once() {
    let bench = Bench { length: 1500, ..delayed(bench(4, 8, 2, 34.0), &[0.0; 4]) };
    let late = [Complex32::I * from_db(-13.0 / 2.0) as f32; 2];
    let samples = echo(&bench.samples(3), &[(0, [Complex32::ONE; 2]), (4 * 75, late)]);
    assert_eq!(bench.delivered_from(&samples), [0, 1, 2]);
}

#[test]
fn a_sender_with_another_clock_is_not_misled_by_the_earlier_senders() {
    let [first, second] =
        [1e-4, -1e-4].map(|clock| Bench { length: 1500, ..typical() }.offset(0.13, clock, 0.3));
    let silence = vec![Complex32::ZERO; 8 * 1000];
    let samples = [first.samples(3), silence, second.samples(3)].concat();
    assert_eq!(first.delivered_from(&samples), [0, 1, 2, 0, 1, 2]);
}

/// Frames reuse an earlier frame's channel estimate, but must neither decode nor be reported with an outdated one.
#[test]
fn a_change_between_frames_is_followed_at_once() {
    let before = Bench { length: 500, ..typical() };
    // Each case has a factor on the second tap, a factor on all the samples, and more transmit power in dB.
    let one = Complex32::ONE;
    for (tap, all, power_db) in [
        (one * 0.9, one, 0.0),
        (phasor(0.25), one, 0.0),
        (one, phasor(0.3) * 0.8, 0.0),
        (one, one, -2.0),
        (one, one, 2.0),
    ] {
        let mut after = before.clone();
        after.gains[2..4].iter_mut().for_each(|gain| *gain *= tap);
        after.setup.power_dbm += power_db;
        let [mut earlier, later] = [before.clone(), after].map(|mut bench| {
            bench.setup.impairments.full_scale_dbm = Some(50.0);
            bench.samples(24)
        });
        let heard = before.receive(Backend::default(), [&earlier[..]]);
        // The change falls in the silence that ends a frame, before and after the trainings have been averaged.
        for changed in [20, 3] {
            let first = 2 * (heard[changed].start as usize - 4 * 10);
            earlier.truncate(first);
            let samples =
                Vec::from_iter(earlier.iter().copied().chain(later[first..].iter().map(|x| x * all)));
            let heard = before.receive(Backend::default(), [&samples[..]]);
            let ([old, new], case) =
                ([&heard[changed - 1], &heard[changed]], format!("{tap}, {all}, {power_db}, {changed}"));
            assert_eq!(before.delivered(&heard).len(), 24, "{case}");
            for (index, factor) in [all, all * tap].into_iter().enumerate() {
                let expected = to_db(factor.norm_sqr().into()) + power_db;
                assert!((new.tap_gain_db[index] - old.tap_gain_db[index] - expected).abs() < 0.3, "{case}");
            }
            assert!(
                (new.snr_db - old.snr_db - power_db).abs() < 0.8,
                "{case}: {}, {}",
                old.snr_db,
                new.snr_db
            );
        }
    }
}

#[test]
fn a_steady_channels_responses_are_averaged_and_its_snr_stays_right() {
    let bench = Bench { length: 100, ..bench(4, 4, 2, 15.0) }.offset(0.13, 40e-6, 0.31);
    let (mut errors, mut snr_db) = (Vec::new(), 0.0);
    listen(&bench, &bench.samples(600), |frame| {
        let responses = frame.responses.unwrap();
        // The error of each tap's gain from the first antenna to the second.
        let error = |(tap, delay): (usize, &f64)| {
            let peak = ((delay - responses.start()) * responses.sps() as f64).round() as usize;
            let [first, second] = [0, 1].map(|antenna| responses.get(tap, antenna).unwrap()[peak]);
            (second / first - bench.gains[2 * tap + 1] / bench.gains[2 * tap]).norm_sqr()
        };
        errors.push(responses.delays().iter().enumerate().map(error).sum::<f32>() / 4.0);
        snr_db += frame.snr_db / 600.0;
    });
    // One training leaves an error of about 2·1.5 / (66·SNR) at the peak of a half sine.
    let (mean, single) = (errors.iter().sum::<f32>() / 600.0, 3.0 / (66.0 * from_db(15.0) as f32));
    assert!(errors.len() == 600 && mean < single / 3.0, "{mean} against {single}");
    assert!((snr_db - 15.0).abs() < 0.3, "{snr_db}");
}

#[test]
fn one_faded_frame_leaves_the_averaged_responses_in_place_however_the_input_is_cut() {
    let bench = Bench { length: 100, ..typical() }.offset(0.13, 0.0, 0.0);
    let mut samples = bench.samples(24);
    let mut slots = 0;
    listen(&bench, &samples, |frame| slots = frame.slots);
    let frame = 2 * 4 * slots;
    let (level, mut random) = (samples.iter().map(|x| x.norm()).fold(0.0, f32::max), random(3, &[]));
    samples[20 * frame + 8 * 100..21 * frame - 8 * 40]
        .iter_mut()
        .for_each(|x| *x += complex_gaussian(&mut random) * 0.1 * level);
    let mut delays = Vec::new();
    listen(&bench, &samples, |frame| delays.push(frame.responses.unwrap().delays().to_vec()));
    assert!(delays[19] == delays[21] && delays[19] != delays[20] && delays[19] != delays[0], "{delays:?}");
    let whole = bench.receive(Backend::default(), [&samples[..]]);
    for size in [2, 194, 4094] {
        assert_eq!(bench.receive(Backend::default(), samples.chunks(size)), whole, "pieces of {size}");
    }
}

/// Without the search for wrong pairs, 14 of these frames arrive.
#[test]
fn symbols_whose_errors_hide_each_other_are_corrected() {
    let mut bench = Bench { length: 1500, ..delayed(bench(4, 8, 1, 30.0), &[0.0, 0.6, 1.2, 1.9]) };
    bench.gains.fill(Complex32::ONE);
    let delivered = bench.delivered(&bench.run(20)).len();
    assert!(delivered >= 18, "{delivered}");
}

#[test]
fn a_carrier_whose_frequency_wanders_is_followed() {
    let bench = Bench { length: 1500, ..delayed(bench(4, 8, 2, 34.0), &[0.0; 4]) };
    let (mut samples, mut random) = (bench.samples(8), random(5, &[]));
    // The frequency changes by 0.002 rad per slot over 100 slots, like two free 28 GHz oscillators at 200 ksym/s.
    let (mut frequency, mut phase) = (0.0, 0.0);
    for sample in samples.chunks_exact_mut(2) {
        frequency += 2.5e-5 * gaussian(&mut random) - 1e-4 * frequency;
        phase += frequency;
        sample.iter_mut().for_each(|value| *value *= Complex32::cis(phase as f32));
    }
    assert_eq!(bench.delivered_from(&samples), [0, 1, 2, 3, 4, 5, 6, 7]);
}

#[test]
fn each_taps_delay_and_response_are_reported() {
    let mut bench = delayed(bench(4, 8, 2, 38.0), &[9.3, 0.0, 24.6, 14.45]);
    bench.setup.impairments.full_scale_dbm = Some(58.0);
    bench.gains[4..6].iter_mut().for_each(|gain| *gain *= 0.5);
    let late = [Complex32::new(0.0, 0.4), Complex32::new(-0.3, 0.0)];
    let (samples, mut frames) = (echo(&bench.samples(3), &[(0, [Complex32::ONE; 2]), (4 * 5, late)]), 0);
    listen(&bench, &samples, |frame| {
        let responses = frame.responses.unwrap();
        assert!((frame.start - 4 * frames * frame.slots as i64 - 37).abs() <= 1, "{}", frame.start);
        for (tap, (delay, expected)) in responses.delays().iter().zip([0.0, -9.3, 15.3, 5.15]).enumerate() {
            assert!((delay - expected).abs() < 0.03, "{:?}", responses.delays());
            // The expected level includes 0.51 dB for the echoes, which add an eighth to the power.
            let level = 38.0 - 58.0 + 0.51 - if tap == 2 { 6.02 } else { 0.0 };
            assert!((frame.tap_gain_db[tap] - level).abs() < 0.2, "{:?}", frame.tap_gain_db);
            let peak = ((delay - responses.start()) * responses.sps() as f64).round() as usize;
            let [first, second] = [0, 1].map(|antenna| responses.get(tap, antenna).unwrap());
            assert!(
                (second[peak] / first[peak] - bench.gains[2 * tap + 1] / bench.gains[2 * tap]).norm() < 0.03
            );
            for (response, late) in [first, second].into_iter().zip(late) {
                assert!((response[peak + 5 * responses.sps()] / response[peak] - late).norm() < 0.03);
            }
        }
        assert!(responses.get(4, 0).is_none() && responses.get(0, 2).is_none());
        frames += 1;
    });
    assert_eq!(frames, 3);
}

#[test]
fn both_versions_may_follow_each_other_at_any_level_and_either_way_round() {
    let wide = typical().offset(0.2, 0.0, 0.0);
    let flat = Bench { length: wide.length, ..Bench::typical() }.offset(0.2, 0.0, 0.0);
    let frames = [&wide, &flat, &wide, &wide, &flat].map(|bench| bench.samples(1));
    for scales in [[1e-30; 5], [1e30; 5], [1.0, 1e-4, 1e4, 1e-20, 1.0]] {
        for inverted in [false, true] {
            let scaled =
                frames.iter().zip(scales).flat_map(|(frame, scale)| frame.iter().map(move |x| x * scale));
            let samples = Vec::from_iter(scaled.map(|x| if inverted { x.conj() } else { x }));
            let mut heard = Vec::new();
            listen(&wide, &samples, |frame| {
                assert_eq!((frame.payload, frame.inverted), (Some(&wide.payload(0)[..]), inverted));
                heard.push(frame.responses.is_some());
            });
            assert_eq!(heard, [true, false, true, true, false], "{scales:?}");
        }
    }
}

#[test]
fn a_dead_antenna_leaves_the_others_working() {
    let mut bench = bench(3, 8, 3, 28.0).offset(0.1, 5e-5, 0.3);
    bench.gains.iter_mut().step_by(3).for_each(|gain| *gain = Complex32::ZERO);
    let mut samples = bench.samples(2);
    assert_eq!(bench.delivered_from(&samples), [0, 1]);
    for value in [0.0, 0.3, f32::NAN] {
        samples.iter_mut().step_by(3).for_each(|sample| *sample = value.into());
        assert_eq!(bench.delivered_from(&samples), [0, 1], "{value}");
    }
}

#[test]
fn results_are_identical_however_the_input_is_cut() {
    // At this SNR some frames need extra equaliser passes, and some fail.
    let bench = bench(4, 8, 2, 13.5).offset(0.2, -1e-4, 0.7);
    let samples = bench.samples(12);
    let whole = bench.receive(Backend::default(), [&samples[..]]);
    assert!(whole.len() == 12 && (1..12).contains(&bench.delivered(&whole).len()));
    for size in [1, 97, 2047, 30_001] {
        assert_eq!(bench.receive(Backend::default(), samples.chunks(size)), whole, "pieces of {size}");
    }
}

#[test]
fn a_frame_may_fill_the_input_and_one_cut_short_is_reported_as_bad() {
    for length in [0, 1, 1500] {
        let bench = Bench { length, ..typical() }.offset(-0.25, 0.0, 0.0);
        assert_eq!(bench.delivered_from(&bench.samples(1)), [0]);
    }
    let bench = Bench { length: 1500, ..typical() };
    let samples = bench.samples(2);
    let heard = bench.receive(Backend::default(), [&samples[..samples.len() * 5 / 8]]);
    assert_eq!((heard.len(), bench.delivered(&heard)), (2, vec![0]));
}

#[test]
fn damage_costs_the_frames_that_it_hits_and_no_others() {
    let bench = delayed(typical().offset(0.13, 0.0, 0.0), &[2.5, 0.0, 7.2, 4.0]);
    let samples = bench.samples(5);
    let (frame, mut random) = (4 * (641 + 600), random(11, &[]));
    for trial in 0..200 {
        let start = random.random_range(0..3 * frame);
        let end = start + 1 + (random.random_range(0..frame) >> random.random_range(0..12));
        let mut damaged = samples.clone();
        match trial % 5 {
            0 => damaged[2 * start..2 * end].fill(f32::NAN.into()),
            1 => damaged[2 * start..2 * end].fill_with(|| complex_gaussian(&mut random) * 1e3),
            2 => damaged[2 * start..2 * end].fill(Complex32::new(f32::MAX, -f32::MAX)),
            _ => drop(damaged.drain(2 * start..2 * end)),
        }
        let mut delivered = Vec::new();
        listen(&bench, &damaged, |frame| {
            let mut figures = frame.tap_gain_db.iter().chain(frame.responses.unwrap().delays());
            assert!(figures.all(|figure| figure.is_finite()) && frame.snr_db.is_finite());
            delivered.extend(frame.payload.map(|_| frame.sequence as usize));
        });
        let hit = start / frame..=(end - 1) / frame;
        let lost = (0..5).find(|sequence| !hit.contains(sequence) && !delivered.contains(sequence));
        assert_eq!(lost, None, "trial {trial}: {start}..{end}");
    }
}

#[test]
fn a_frame_too_long_to_keep_decodes() {
    let mut bench = Bench { length: 700, ..bench(1, 2, 4, 15.0) };
    bench.setup.waveform = Waveform::new(Pulse::HalfSine, 64, 0.0).unwrap();
    assert_eq!(bench.delivered(&bench.run(2)), [0, 1]);
}

#[test]
fn a_spur_is_cancelled() {
    let bench = Bench { length: 1500, ..typical() };
    let clean = bench.samples(4);
    let level = (clean.iter().map(|x| x.norm_sqr()).sum::<f32>() / clean.len() as f32).sqrt();
    for strength in [0.3, 1.0, 30.0] {
        let tone = |i: usize| phasor(0.083 * (i / 2) as f64 + 0.3 * (i % 2) as f64) * strength * level;
        let samples = Vec::from_iter(clean.iter().enumerate().map(|(i, x)| x + tone(i)));
        assert_eq!(bench.delivered_from(&samples), [0, 1, 2, 3], "{strength}");
    }
}

#[test]
fn failed_frames_are_diagnosed() {
    let diagnosis = |bench: Bench| {
        let (bench, mut statistics) = (Bench { length: 1500, ..bench }, Statistics::default());
        listen(&bench, &bench.samples(3), |frame| statistics.add(frame));
        assert_eq!((statistics.frames_ok, statistics.frames_bad), (0, 3));
        statistics.diagnosis().map(|(key, _)| key)
    };
    let mut stuck = typical();
    stuck.setup.switch.stuck_at = Some(2);
    assert_eq!(diagnosis(stuck), Some("switch"));
    assert_eq!(diagnosis(bench(4, 8, 2, 10.0)), Some("low_snr"));
    assert_eq!(diagnosis(bench(6, 16, 1, 40.0)), Some("echoes"));
    let mut alike = delayed(typical(), &[0.0, 3.0, 3.0, 7.0]);
    alike.gains.copy_within(2..4, 4);
    assert_eq!(diagnosis(alike), Some("taps_alike"));
}

/// Returns how much less SNR wideband frames need than plain ones on a flat channel, at an FER of `loss`.
fn gain_db(bench: &Bench, loss: f64, frames: u32, guess_db: f64) -> f64 {
    let mut wide = bench.clone();
    wide.setup.wideband = true;
    let plain = crossing(1, loss, guess_db, |snr_db| sample_level(bench, snr_db, frames));
    let equalised = crossing(1, loss, plain - 1.5, |snr_db| sample_level(&wide, snr_db, frames));
    println!("{}, Nr={}, FEC {}: {plain:.2} dB and {equalised:.2} dB", bench.modulation, bench.nr, bench.fec);
    plain - equalised
}

#[test]
fn on_a_flat_channel_it_needs_less_snr_than_lcml() {
    assert!(gain_db(&Bench { length: 500, ..Bench::reference() }, 0.2, 100, 16.5) > 1.5);
}

#[test]
#[ignore = "takes minutes"]
fn the_gain_on_a_flat_channel_at_one_percent_of_frames_lost() {
    let sized = |nt, psk, nr| {
        Bench::new(Modulation::new(nt, psk).unwrap(), nr, Waveform::default(), 0.0).offset(0.25, 1e-4, 0.37)
    };
    let coded = |fec| Bench { fec, ..Bench::reference() };
    for (bench, guess_db) in [
        (Bench::reference(), 19.0),
        (coded(Fec::ThreeQuarters), 12.0),
        (coded(Fec::Half), 9.5),
        (sized(4, 8, 1), 22.0),
        (sized(6, 16, 4), 22.0),
        (sized(2, 4, 2), 13.0),
        (sized(1, 2, 1), 11.0),
    ] {
        assert!(gain_db(&bench, 0.01, 3000, guess_db) > 0.0);
    }
}
