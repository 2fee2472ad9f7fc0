//! Fuzzes the receiver with a stream that the fuzz input builds from frames, raw samples and corruption.

use num_complex::Complex32;

use super::Target;
use super::header::{any_modulation, forged_header};
use super::input::Input;
use padsm_common::math::{complex_gaussian, phasor, random};
use padsm_phy::chain::{Frame, Receiver, Transmitter};
use padsm_phy::frame::{Fec, MAX_PAYLOAD, PREAMBLE_SLOTS, TRAINING_SLOTS};
use padsm_phy::modem::Detector;
use padsm_phy::samples::Samples;
use padsm_phy::simd::Backend;
use padsm_phy::waveform::{Feed, Pulse, Waveform};

pub const TARGET: Target = Target { name: "receiver", run, seeds, words: "" };

/// Nothing more is added to the fuzzed stream once it holds this many values.
const LONGEST: usize = 60_000;
const AWKWARD: [f32; 9] = [0.0, 1.0, -1.0, 1e-42, 1e-20, 1e19, f32::MAX, f32::INFINITY, f32::NAN];

fn seeds() -> Vec<Vec<u8>> {
    let frame = |nt: u8, psk: u8, fec: u8| [0, nt - 1, psk, fec, 0, 0, 0, 3, 1, 2, 3];
    let plain = [0, 0, 0, 1, 0, 0, 0, 0, 7];
    let mut seeds = vec![
        [&plain[..], &frame(4, 2, 0), &frame(1, 0, 1), &frame(6, 3, 2)].concat(),
        [&[1, 3, 1, 3, 1, 1, 1, 1, 200][..], &frame(2, 1, 0), &frame(3, 1, 1)].concat(),
        [&[2, 1, 0, 0, 0, 2, 0, 0, 1][..], &frame(1, 1, 2)].concat(),
    ];
    let after_a_frame =
        |step| [&plain[..], &frame(4, 2, 0), &frame(5, 1, 1), &[step, 0, 200, 0, 9, 2]].concat();
    seeds.extend((1..STEPS).map(after_a_frame));
    let wideband = |nt, psk, fec| [&[WIDEBAND], &frame(nt, psk, fec)[1..]].concat();
    let after_wideband =
        |step| [&plain[..], &wideband(4, 2, 0), &wideband(5, 1, 1), &[step, 0, 200, 0, 9, 2]].concat();
    seeds.extend((0..STEPS).map(after_wideband));
    seeds
}

/// The opcode in the fuzz input that adds a wideband frame, and the number of opcodes.
const WIDEBAND: u8 = 11;
const STEPS: u8 = 12;

struct Stream {
    waveform: Waveform,
    nr: usize,
    /// The stream's samples, with the antennas interleaved.
    values: Vec<Complex32>,
    /// Where the latest frame begins, in values.
    latest: usize,
    sent: Vec<Vec<u8>>,
    damaged: bool,
}

impl Stream {
    fn add_frame(&mut self, input: &mut Input, wideband: bool) {
        let (modulation, fec) = (any_modulation(input), input.pick(&Fec::NAMES).1);
        let taps = Vec::from_iter(0..modulation.nt());
        let (last, is_pattern, times) = (input.flag(), input.flag(), 1 + input.below(33));
        let transmitter = Transmitter::new(modulation, self.waveform, &taps).unwrap();
        let mut transmitter = transmitter.with_fec(fec).with_wideband(wideband);
        let mut payload = input.counted().repeat(times);
        payload.truncate(MAX_PAYLOAD.min(LONGEST / 8 / self.waveform.sps()));
        if is_pattern {
            payload.fill(0);
            transmitter.load_test_pattern(payload.len(), last).unwrap();
        } else {
            transmitter.load(&payload, last).unwrap();
        }
        self.sent.push(payload);
        self.latest = self.values.len();
        let mut feed = Feed::default();
        while transmitter.read(&mut feed) {
            for (slot, &code) in feed.samples.chunks(self.waveform.sps()).zip(&feed.codes) {
                // Each tap gets a different gain, so that even one antenna can tell the taps apart.
                let gain = |antenna: usize| {
                    phasor(0.17 * f64::from(code) * (1 + antenna) as f64) * 0.7f32.powi(code.into())
                };
                let gains = Vec::from_iter((0..self.nr).map(gain));
                self.values
                    .extend(slot.iter().flat_map(|sample| gains.iter().map(move |gain| sample * gain)));
            }
        }
    }

    /// Replaces the latest frame's header with a forged one that has a valid CRC.
    fn forge(&mut self, input: &mut Input) {
        let slots = self.values[self.latest..].chunks_mut(self.nr * self.waveform.sps());
        let mut lead = Vec::from_iter(slots.take(TRAINING_SLOTS));
        let Some(first) = lead.first().map(|slot| slot.to_vec()) else { return };
        for (slot, sign) in lead.iter_mut().skip(PREAMBLE_SLOTS).zip(forged_header(input)) {
            let sign = sign * padsm_phy::frame::PREAMBLE[0];
            slot.iter_mut().zip(&first).for_each(|(value, first)| *value = first * sign);
        }
    }

    fn step(&mut self, input: &mut Input) {
        let (step, nr, length) = (input.byte() % STEPS, self.nr, self.values.len());
        self.damaged |= step != 0 && step != WIDEBAND;
        match step {
            0 | WIDEBAND => return self.add_frame(input, step == WIDEBAND),
            1 => return self.forge(input),
            _ => {}
        }
        // Choose a range of whole samples to corrupt, counted back from the end of the stream.
        let start = length.saturating_sub(nr * input.number(2) as usize);
        let count = nr * input.number(2) as usize;
        let span = start..length.min(start + count);
        let (choice, values) = (input.byte(), &mut self.values[span.clone()]);
        let awkward = AWKWARD[usize::from(choice) % AWKWARD.len()];
        let scale = 2f32.powi(i32::from(choice as i8));
        match step {
            2 => values.fill(Complex32::new(awkward, if choice < 128 { 0.0 } else { -awkward })),
            3 => values
                .iter_mut()
                .skip(usize::from(choice) % nr)
                .step_by(nr)
                .for_each(|value| value.re = awkward),
            4 => values.iter_mut().for_each(|value| *value *= scale),
            5 => values.iter_mut().for_each(|value| *value += scale),
            6 => {
                let mut random = random(choice.into(), &[]);
                values
                    .iter_mut()
                    .for_each(|value| *value += complex_gaussian(&mut random) * scale.powf(0.25));
            }
            7 => {
                let turns = f64::from(choice as i8) / 128.0 / self.waveform.sps() as f64;
                values.iter_mut().zip(0..).for_each(|(value, n)| *value *= phasor(turns * (n / nr) as f64));
            }
            8 => drop(self.values.drain(span)),
            9 => self.values.extend_from_within(span),
            _ => {
                let parts = input.counted().as_chunks::<8>().0.iter();
                let raw = Vec::from_iter(parts.map(|bytes| bytemuck::pod_read_unaligned::<Complex32>(bytes)));
                self.values.extend(raw.iter().cycle().take(count.min(LONGEST / nr * nr)));
            }
        }
        self.latest = self.latest.min(self.values.len());
    }
}

/// Checks three properties of the receiver: it never delivers a payload that was not sent, its results do not
/// depend on how the stream is split, and it finds every frame of an undamaged stream.
fn run(bytes: &[u8]) -> bool {
    let mut input = Input(bytes);
    let pulse = input.pick(&[
        Pulse::HalfSine,
        Pulse::Hann,
        Pulse::Rrc { rolloff: 0.35 },
        Pulse::Rrc { rolloff: 0.1 },
    ]);
    let sps = input.pick(&[4, 3, 5, 8, 6, 7, 4, 4, 9, 16, 33, 256]);
    let Ok(waveform) = Waveform::new(pulse, sps, input.pick(&[0.0, 0.25, 0.5])) else { return false };
    let (nr, detector) = (1 + input.below(4), input.pick(&Detector::NAMES).1);
    let (backend, wide, constellation) = (input.pick(&Backend::available()), input.flag(), input.flag());
    let cut = 1 + usize::from(input.byte()).pow(2) / 8;

    let mut stream = Stream { waveform, nr, values: Vec::new(), latest: 0, sent: Vec::new(), damaged: false };
    for _ in 0..32 {
        if !input.is_empty() && stream.values.len() < LONGEST {
            stream.step(&mut input);
        }
    }
    // For half of the inputs, feed the receiver 16-bit integers instead of floats.
    let (floats, mut scratch) = (Samples::Floats(&stream.values), Vec::new());
    let samples = if cut % 2 == 0 { Samples::Shorts(floats.shorts(backend, &mut scratch)) } else { floats };
    let receive = |cut: usize| {
        let receiver = Receiver::with_backend(waveform, nr, backend).unwrap().with_detector(detector);
        let mut receiver = receiver.with_wide_search(wide).with_constellation(constellation);
        let mut found = Vec::new();
        let mut note = |frame: &Frame| {
            let figures = [frame.snr_db, frame.carrier_offset];
            assert!(figures.iter().chain(frame.tap_gain_db).all(|figure| figure.is_finite()), "{frame:?}");
            assert!(frame.constellation.iter().all(|point| point.is_finite()));
            found.push((frame.start, frame.sequence, frame.payload.map(<[u8]>::to_vec)));
        };
        let mut rest = samples;
        while !rest.is_empty() {
            let [piece, later] = rest.split(cut);
            receiver.take(piece, &mut note);
            rest = later;
        }
        receiver.finish(note);
        found
    };
    let found = receive(cut);
    assert_eq!(found, receive(usize::MAX));
    let good = Vec::from_iter(found.into_iter().filter_map(|(.., payload)| payload));
    assert!(good.iter().all(|payload| stream.sent.contains(payload)));
    // All frames must arrive, unless the stream is damaged or the pulse is longer than a slot, which the
    // switch distorts.
    assert!(stream.damaged || waveform.span() > 0 || good == stream.sent);
    !good.is_empty()
}

#[cfg(test)]
mod tests {
    /// Regression test: a damaged wideband frame's header raises a candidate that leads back to that frame's
    /// training. The frame must not be decoded twice.
    #[test]
    fn a_damaged_wideband_frame_is_read_once() {
        let has_good_frame = super::run(&[
            0, 0, 1, 0, 11, 0, 0, 3, 105, 110, 102, 0, 0, 0, 1, 11, 128, 0, 70, 2, 3, 0, 5, 3, 2, 0, 16, 0,
            3, 1, 2, 3, 3, 194, 160,
        ]);
        assert!(!has_good_frame);
    }

    #[test]
    fn a_frame_whose_distortion_is_not_a_number_is_not_diagnosed() {
        let has_good_frame = super::run(&[
            0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 7, 0, 1, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 7, 0, 1, 0, 0, 0, 50, 2,
            50, 2, 49, 101, 45, 51, 49, 2, 49, 0, 0, 0, 0, 51, 45, 51, 50, 48, 0,
        ]);
        assert!(has_good_frame);
    }
}
