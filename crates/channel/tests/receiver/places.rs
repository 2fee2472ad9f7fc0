//! Links through the paper's three places: what wideband frames survive, and whether failures are diagnosed rightly.

use num_complex::Complex32;
use rand::RngExt;

use padsm_channel::{DELAY_SPREADS, Echoes, Emulator, Environment, Fading, Propagation, Setup};
use padsm_common::math::{Random, from_db, phasor, random, to_db};
use padsm_phy::chain::{Receiver, Statistics, Transmitter};
use padsm_phy::modem::Modulation;
use padsm_phy::selection::strongest;
use padsm_phy::simd::Backend;
use padsm_phy::waveform::{Feed, Waveform};

/// The paper's three environments, each with the transmit power in dBm of its 50 Msym/s flowgraph.
const PLACES: [(Environment, f64); 3] =
    [(Environment::OFFICE, 0.0), (Environment::FACTORY, 15.0), (Environment::CANYON, 20.0)];
const CANYON: usize = 2;

#[derive(Clone)]
struct Link {
    propagation: Propagation,
    setup: Setup,
    bytes: usize,
    /// If set, the transmit power is chosen to give this SNR on the weakest chosen tap.
    snr_db: Option<f64>,
}

impl Link {
    /// Returns a wideband link like the flowgraphs `office-50`, `factory-50` and `canyon-50`. `place` is an
    /// index into `PLACES`.
    fn wideband(place: usize, seed: u64) -> Self {
        let (environment, power_dbm) = PLACES[place];
        let mut setup = Setup {
            power_dbm,
            seed,
            tap_delays: true,
            wideband: true,
            ..Setup::ideal(Waveform::default(), 50e6)
        };
        let faults = &mut setup.impairments;
        (faults.noise_figure_db, faults.converter_bits) = (Some(7.0), Some(12));
        (faults.carrier_offset, faults.clock_offset) = (40e3, 1e-5);
        let echoes = Some(Echoes::DelaySpread(DELAY_SPREADS[place].1));
        Self {
            propagation: Propagation { echoes, ..Propagation::new(environment) },
            setup,
            bytes: 1500,
            snr_db: None,
        }
    }

    /// Returns a link with plain frames on the paper's flat channel, at the same SNR as `wideband`.
    fn plain(place: usize, seed: u64) -> Self {
        let mut link = Self::wideband(place, seed);
        (link.setup.wideband, link.setup.tap_delays, link.propagation.echoes) = (false, false, None);
        link
    }

    /// Sets the speed at which the Doppler shift is this share of the symbol rate.
    fn set_doppler(&mut self, cycles_per_slot: f64) {
        self.propagation.speed = cycles_per_slot * self.setup.symbol_rate * self.propagation.wavelength();
    }

    /// Sends frames through the four taps that a sweep would choose. `stuck_at` is taken as an index into
    /// those four.
    fn run(&self, frames: usize) -> Statistics {
        let (mut setup, fading) = (self.setup, Fading::draw(self.propagation, 2, self.setup.seed));
        let level = |tap| {
            let mut response = Complex32::ZERO;
            fading.paths(tap, 0, 0.0, |gain, delay| {
                response += gain * phasor(-setup.symbol_rate / 2.0 * delay)
            });
            to_db(response.norm_sqr().into())
        };
        let taps = strongest(&Vec::from_iter((0..fading.taps()).map(level)), 4);
        if let Some((snr_db, noise_dbm)) = self.snr_db.zip(setup.noise_dbm()) {
            setup.power_dbm = snr_db + noise_dbm - taps.iter().map(|&tap| level(tap)).fold(0.0, f64::min);
        }
        setup.switch.stuck_at = setup.switch.stuck_at.map(|member| taps[member]);
        let mut transmitter = Transmitter::new(Modulation::default(), setup.waveform, &taps)
            .unwrap()
            .with_wideband(setup.wideband);
        let (mut emulator, mut feed, mut samples) =
            (Emulator::new(Backend::default(), &setup, fading), Feed::default(), Vec::new());
        for _ in 0..frames {
            transmitter.load_test_pattern(self.bytes, false).unwrap();
            while transmitter.read(&mut feed) {
                emulator.process(&feed, &mut samples);
            }
        }
        emulator.finish(&mut samples);
        let (mut receiver, mut statistics) =
            (Receiver::new(setup.waveform, 2).unwrap(), Statistics::default());
        receiver.push(&samples, |frame| statistics.add(frame));
        receiver.finish(|frame| statistics.add(frame));
        statistics
    }
}

/// Returns the fraction of frames that arrive, sending two frames for each of `seeds` seeds.
fn arriving(place: usize, seeds: u64, change: impl Fn(&mut Link)) -> f64 {
    let run = |seed| {
        let mut link = Link::wideband(place, seed);
        change(&mut link);
        link.run(2).frames_ok
    };
    (0..seeds).map(run).sum::<u64>() as f64 / (2 * seeds) as f64
}

#[test]
fn wideband_frames_arrive_through_each_places_echoes() {
    for place in 0..PLACES.len() {
        assert!(arriving(place, 50, |_| {}) >= 0.99, "place {place}");
    }
}

#[test]
fn wideband_frames_arrive_with_a_linewidth_of_1_khz() {
    assert!(arriving(CANYON, 30, |link| link.setup.impairments.linewidth = 1e3) >= 0.95);
}

#[test]
fn wideband_frames_of_any_length_follow_the_channel_at_30_m_per_s() {
    for (bytes, seeds) in [(1500, 30), (8192, 10)] {
        assert!(
            arriving(CANYON, seeds, |link| (link.bytes, link.propagation.speed) = (bytes, 30.0)) >= 0.95,
            "{bytes} bytes"
        );
    }
}

type Fault = fn(&mut Link, &mut Random);

/// Each fault, with the diagnoses that count as right for it. `taps_alike` can be right in any run, because
/// the random channel may make two taps alike. `echoes` is right for noise, which makes overlapping taps
/// worse.
const FAULTS: [(&str, &[&str], Fault); 7] = [
    ("noise", &["low_snr", "echoes"], |link, random| link.snr_db = Some(random.random_range(2.0..14.0))),
    ("phase noise", &["phase_noise"], |link, random| {
        link.setup.impairments.linewidth =
            link.setup.symbol_rate * from_db(random.random_range(-37.0..-25.0));
    }),
    ("Doppler", &["doppler", "phase_noise"], |link, random| {
        let least = if link.setup.wideband { -37.0 } else { -23.0 };
        link.set_doppler(from_db(least + random.random_range(0.0..12.0)));
    }),
    ("echoes", &["echoes"], |link, random| {
        let slots = random.random_range(1.0..3.0) * if link.setup.wideband { 60.0 } else { 2.0 };
        link.propagation.echoes = Some(Echoes::MeanDelay(slots / link.setup.symbol_rate));
    }),
    ("a stuck switch", &["switch"], |link, random| {
        link.setup.switch.stuck_at = Some(random.random_range(0..4))
    }),
    ("a late switch", &["switch"], |link, random| link.setup.switch.skew = random.random_range(0.4..1.5)),
    ("an IQ imbalance", &[], |link, random| {
        link.setup.impairments.iq_phase_degrees = random.random_range(25.0..45.0)
    }),
];

/// For each frame format and fault, prints how many of the runs that lose frames get the right diagnosis,
/// none, or a wrong one. Returns the fraction of all diagnoses that are wrong.
fn wrong_verdicts(seeds: std::ops::Range<u64>) -> f64 {
    let (mut given, mut all_wrong) = (0, 0);
    for (format, link) in [("plain", Link::plain as fn(_, _) -> _), ("wideband", Link::wideband)] {
        for (name, expected, fault) in FAULTS {
            let (mut right, mut absent, mut wrong) = (0, 0, Vec::new());
            for seed in seeds.clone() {
                let mut link =
                    Link { bytes: 400, snr_db: Some(32.0), ..link(seed as usize % PLACES.len(), seed) };
                if link.run(2).frames_ok < 2 {
                    continue;
                }
                fault(&mut link, &mut random(seed, &[22]));
                let statistics = link.run(5);
                let is_noise = name == "noise";
                match statistics.diagnosis().map(|(key, _)| key) {
                    _ if statistics.frames_bad == 0 => {}
                    None => absent += 1,
                    Some("taps_alike") if is_noise => right += 1,
                    Some(key)
                        if expected.contains(&key)
                            && (link.setup.wideband || !is_noise || key != "echoes") =>
                    {
                        right += 1
                    }
                    Some(key) => wrong.push((seed, key)),
                }
            }
            println!(
                "{format} frames, {name}: {right} right, {absent} without a verdict, {} wrong {wrong:?}",
                wrong.len()
            );
            (given, all_wrong) = (given + right + wrong.len(), all_wrong + wrong.len());
            assert!(
                name != "Doppler"
                    || wrong.iter().filter(|(_, key)| *key == "low_snr").count() * 50
                        <= seeds.clone().count()
            );
        }
    }
    all_wrong as f64 / given as f64
}

#[test]
fn verdicts_are_right_or_absent() {
    assert!(wrong_verdicts(0..15) < 0.04);
}

#[test]
#[ignore = "takes a minute"]
fn verdicts_are_right_or_absent_on_seeds_that_set_no_threshold() {
    assert!(wrong_verdicts(6000..6100) < 0.03);
}
