//! A test fixture that sends frames through a channel with known gains, and collects the receiver's reports.

use std::f64::consts::TAU;

use num_complex::Complex32;
use rand::Rng;

use crate::{Emulator, Fading, Setup};
use padsm_common::math::{phasor, random, to_db};
use padsm_phy::chain::{Frame, Receiver, Transmitter};
use padsm_phy::frame::{BitErrors, Fec};
use padsm_phy::modem::{Detector, Modem, Modulation};
use padsm_phy::simd::Backend;
use padsm_phy::waveform::{Feed, Waveform};

pub const RATE: f64 = 1e6;

/// An owned copy of a [`Frame`].
#[derive(Clone, Debug, PartialEq)]
pub struct Heard {
    pub payload: Option<Vec<u8>>,
    pub sequence: u32,
    pub start: i64,
    pub snr_db: f64,
    pub carrier_offset: f64,
    pub tap_gain_db: Vec<f64>,
    pub taps_alike: bool,
    pub bit_errors: Option<BitErrors>,
}

impl From<&Frame<'_>> for Heard {
    fn from(frame: &Frame) -> Self {
        Self {
            payload: frame.payload.map(<[u8]>::to_vec),
            sequence: frame.sequence,
            start: frame.start,
            snr_db: frame.snr_db,
            carrier_offset: frame.carrier_offset,
            tap_gain_db: frame.tap_gain_db.to_vec(),
            taps_alike: frame.taps_alike,
            bit_errors: frame.bit_errors,
        }
    }
}

#[derive(Clone)]
pub struct Bench {
    pub modulation: Modulation,
    pub modem: Modem,
    pub fec: Fec,
    pub detector: Detector,
    pub nr: usize,
    /// For each tap, its gain to each antenna.
    pub gains: Vec<Complex32>,
    /// Each tap's delay in seconds. Empty if all taps have the same delay.
    pub delays: Vec<f64>,
    pub setup: Setup,
    pub length: usize,
    pub test_pattern: bool,
}

impl Bench {
    /// Creates a test link whose taps are easy to tell apart: by their phase between antennas, or by level if
    /// there is only one antenna. `snr_db` is the SNR at a gain of 1.
    pub fn new(modulation: Modulation, nr: usize, waveform: Waveform, snr_db: f64) -> Self {
        let nt = modulation.nt();
        let gain = |i: usize| match nr {
            1 => Complex32::from(1.0 + 0.5 * i as f32),
            _ => phasor((i % nr) as f64 * (0.3 / TAU + (i / nr) as f64 / nt as f64)),
        };
        let mut setup = Setup::ideal(waveform, RATE);
        setup.impairments.noise_figure_db = Some(174.0 - to_db(RATE));
        setup.power_dbm = snr_db;
        Self {
            modulation,
            modem: Modem::Dsm,
            fec: Fec::None,
            detector: Detector::Lcml,
            nr,
            gains: (0..nt * nr).map(gain).collect(),
            delays: Vec::new(),
            setup,
            length: 1500,
            test_pattern: false,
        }
    }

    /// Returns a test link with the default modem, a CFO, a clock offset and a fractional delay.
    pub fn typical() -> Self {
        Self::new(Modulation::default(), 2, Waveform::default(), 26.0).offset(0.13, 40e-6, 0.31)
    }

    /// Returns the reference test link, with the CFO and clock offset at the receiver's limits. Every tap has
    /// a gain of 1 at the first antenna, and a different phase at the second.
    pub fn reference() -> Self {
        let mut bench = Self::typical().offset(0.25, 1e-4, 0.37);
        bench.gains =
            [0.3, 1.9, 3.4, 5.0].iter().flat_map(|&phase| [Complex32::ONE, Complex32::cis(phase)]).collect();
        bench.setup.impairments.dc_db = Some(0.0);
        bench
    }

    /// Sets the carrier offset in symbol rates, the clock offset, and the delay in slots.
    pub fn offset(mut self, carrier: f64, clock: f64, delay: f64) -> Self {
        let faults = &mut self.setup.impairments;
        (faults.carrier_offset, faults.clock_offset, faults.delay) = (carrier * RATE, clock, delay);
        self
    }

    pub fn payload(&self, sequence: u32) -> Vec<u8> {
        let mut payload = vec![0; self.length];
        random(9, &[sequence.into()]).fill_bytes(&mut payload);
        payload
    }

    /// Sends `frames` frames back to back through the emulator, and passes the received samples to `sink` as
    /// they are produced.
    pub fn stream(&self, frames: u32, mut sink: impl FnMut(&[Complex32])) {
        let taps: Vec<_> = (0..self.modulation.nt()).collect();
        let mut transmitter = Transmitter::new(self.modulation, self.setup.waveform, &taps)
            .unwrap()
            .with_modem(self.modem)
            .with_fec(self.fec)
            .with_wideband(self.setup.wideband);
        let mut emulator = Emulator::new(
            Backend::default(),
            &self.setup,
            Fading::fixed(&self.gains, self.nr).delayed(&self.delays),
        );
        let (mut feed, mut received) = (Feed::default(), Vec::new());
        for sequence in 0..frames {
            match self.test_pattern {
                true => transmitter.load_test_pattern(self.length, false).unwrap(),
                false => transmitter.load(&self.payload(sequence), false).unwrap(),
            }
            while transmitter.read(&mut feed) {
                emulator.process(&feed, &mut received);
                sink(&received);
                received.clear();
            }
        }
        emulator.finish(&mut received);
        sink(&received);
    }

    pub fn samples(&self, frames: u32) -> Vec<Complex32> {
        let mut samples = Vec::new();
        self.stream(frames, |received| samples.extend_from_slice(received));
        samples
    }

    pub fn receive<'a>(
        &self,
        backend: Backend,
        pieces: impl IntoIterator<Item = &'a [Complex32]>,
    ) -> Vec<Heard> {
        hear(self.receiver(backend), pieces)
    }

    pub fn receiver(&self, backend: Backend) -> Receiver {
        let receiver = Receiver::with_backend(self.setup.waveform, self.nr, backend).unwrap();
        receiver.with_detector(self.detector).with_fec(self.fec).with_modem(self.modem)
    }

    pub fn run(&self, frames: u32) -> Vec<Heard> {
        let (mut receiver, mut heard) = (self.receiver(Backend::default()), Vec::new());
        self.stream(frames, |samples| receiver.push(samples, |frame| heard.push(frame.into())));
        receiver.finish(|frame| heard.push(frame.into()));
        heard
    }

    /// Returns the sequence numbers of the frames that passed their CRC, and asserts that each holds the
    /// payload that was sent.
    pub fn delivered(&self, heard: &[Heard]) -> Vec<u32> {
        let good = heard.iter().filter_map(|frame| Some((frame.sequence, frame.payload.as_ref()?)));
        good.map(|(sequence, payload)| {
            assert!(*payload == self.payload(sequence), "frame {sequence} was delivered with wrong bytes");
            sequence
        })
        .collect()
    }

    pub fn delivered_from(&self, samples: &[Complex32]) -> Vec<u32> {
        self.delivered(&self.receive(Backend::default(), [samples]))
    }
}

/// Every frame that `receiver` reports in these samples.
pub fn hear<'a>(mut receiver: Receiver, pieces: impl IntoIterator<Item = &'a [Complex32]>) -> Vec<Heard> {
    let mut heard = Vec::new();
    for piece in pieces {
        receiver.push(piece, |frame| heard.push(frame.into()));
    }
    receiver.finish(|frame| heard.push(frame.into()));
    heard
}

/// `[BER, FER]`.
pub type Rates = [f64; 2];

/// Measures the BER and FER of the sample-level link at `snr_db`, over `frames` test frames.
pub fn sample_level(bench: &Bench, snr_db: f64, frames: u32) -> Rates {
    let mut bench = Bench { test_pattern: true, ..bench.clone() };
    bench.setup.power_dbm = snr_db;
    let heard = bench.run(frames);
    let counts = || heard.iter().filter_map(|frame| frame.bit_errors);
    let ber = counts().map(|count| count.errors()).sum::<u64>() as f64
        / counts().map(|count| count.bits()).sum::<u64>() as f64;
    // Require nearly all headers to decode. Otherwise leaving out the worst frames would make the BER look
    // too good.
    assert!(counts().count() as f64 >= 0.97 * f64::from(frames), "{} headers of {frames}", counts().count());
    [ber, 1.0 - heard.iter().filter(|frame| frame.payload.is_some()).count() as f64 / f64::from(frames)]
}

/// Returns the SNR at which the BER (`which` = 0) or the FER (1) crosses `target`. It searches in steps of
/// 0.5 dB from `start`, and interpolates.
pub fn crossing(which: usize, target: f64, start: f64, rates: impl Fn(f64) -> Rates) -> f64 {
    let excess = |snr_db: f64| (rates(snr_db)[which].max(1e-9) / target).ln();
    let mut last = (start, excess(start));
    let step = 0.5f64.copysign(last.1);
    for _ in 0..30 {
        let next = (last.0 + step, excess(last.0 + step));
        if next.1 * last.1 <= 0.0 {
            return last.0 + step * last.1 / (last.1 - next.1);
        }
        last = next;
    }
    panic!("the rate never crossed {target}");
}
