//! Decodes the body of one acquired frame at a time. Each of a receiver's threads has a decoder of its own.

use num_complex::Complex32;
use padsm_common::math::{q_function, to_db};

use super::cause::Cause;
use super::constellation::{constellation, decided_pairs, equalised_constellation};
use super::demapper::Demapper;
use super::distortion::{Analyser, BODY_SLOTS};
use super::margins::margins;
use super::quality::Quality;
use super::responses::ResponseBuffer;
use super::{Frame, FrameBlocks};
use crate::frame::{self, BitErrors, Body, Fec, Header, Kind};
use crate::modem::{Detector, Estimator, Modem, blocks, modulate};
use crate::simd::{Backend, PLANE};
use crate::sync::{
    Acquired, BodySynchroniser, Equaliser, Instant, Interference, KnownClock, Lock, MatchedFilter, Starved,
    Window,
};

/// With this many symbol errors expected in a coded body, its hard decisions are not worth trying.
const HOPELESS_ERRORS: f64 = 5.0;

type Report<'a> = &'a mut dyn FnMut(&Frame, Lesson);

/// Options for decoding a body, and for the optional measurements that are reported with the frame.
#[derive(Clone, Copy, Default)]
pub struct Options {
    pub detector: Detector,
    pub estimator: Estimator,
    pub blocks: bool,
    pub constellation: bool,
    pub gmi: bool,
    /// Whether to skip the extra decoding passes on a body that fails its CRC, to save time.
    pub is_hurried: bool,
    /// Findings of earlier frames: whether the spectrum is inverted, and whether an adjacent channel is
    /// present.
    pub inverted: bool,
    pub has_neighbour: bool,
    /// The sample clock's offset, as an earlier wideband frame measured it.
    pub clock: Option<KnownClock>,
}

/// Findings from one decoded frame that are fed back to the preamble search and to the decoding of later
/// frames.
#[derive(Clone, Copy)]
pub struct Lesson {
    /// The frame's start time, to a fraction of a sample.
    pub start: Instant,
    /// Whether the spectrum is inverted, or `None` if this frame does not show it.
    pub inverted: Option<bool>,
    pub interference: Interference,
    /// The sample clock's offset, if a good wideband frame has measured it.
    pub clock: Option<KnownClock>,
}

/// The result of decoding one body. The default value describes a truncated body.
#[derive(Clone, Copy, Default)]
struct Outcome {
    /// Whether the body passed its CRC.
    good: bool,
    /// The bit errors, if the frame is a test pattern.
    bit_errors: Option<BitErrors>,
    gmi: Option<f64>,
    cause: Option<Cause>,
    /// Whether decoding established if the spectrum is inverted.
    knows_inversion: bool,
    skipped_passes: bool,
}

pub struct BodyDecoder {
    backend: Backend,
    nr: usize,
    options: Options,
    synchroniser: BodySynchroniser,
    /// The acquisition of the frame whose body is being decoded, or `None` when idle.
    lock: Option<Lock>,
    knows_codebook: bool,
    /// Whether the current body is in its second pass, with a spur or an adjacent channel removed.
    is_retry: bool,
    demapper: Demapper,
    quality: Quality,
    constellation: Vec<Complex32>,
    margins: Vec<[f32; 2]>,
    blocks: Option<FrameBlocks>,
    body: Body,
    /// Re-encodes the transmitted bits, as the reference for counting bit errors and measuring the GMI.
    pattern: Body,
    /// For a scheme other than PA-DSM: the tap and symbol of each slot, re-modulated from the decided bits.
    scheme_slots: Vec<blocks::Slot>,
    analyser: Analyser,
    responses: ResponseBuffer,
}

impl BodyDecoder {
    pub fn new(backend: Backend, matched: MatchedFilter, nr: usize) -> Self {
        Self {
            backend,
            nr,
            options: Options::default(),
            synchroniser: BodySynchroniser::new(backend, matched, nr),
            lock: None,
            knows_codebook: true,
            is_retry: false,
            demapper: Demapper::new(backend, nr),
            quality: Quality::default(),
            constellation: Vec::new(),
            margins: Vec::new(),
            blocks: None,
            body: Body::new(backend),
            pattern: Body::new(backend),
            scheme_slots: Vec::new(),
            analyser: Analyser::new(backend, nr),
            responses: ResponseBuffer::default(),
        }
    }

    pub fn start(&mut self, acquired: &mut Acquired, options: Options) {
        self.synchroniser.start(acquired, options.has_neighbour, options.clock);
        (self.lock, self.knows_codebook, self.options) =
            (Some(acquired.lock), acquired.knows_codebook, options);
        (self.is_retry, self.quality) = Default::default();
        self.demapper.clear();
        (self.demapper.detector, self.demapper.inverted) = (options.detector, options.inverted);
        (self.demapper.wants_llrs, self.demapper.schemes.estimator) = (options.gmi, options.estimator);
        self.demapper.soft_only = needs_only_llrs(&acquired.lock, &options);
        self.constellation.clear();
        self.margins.clear();
        self.blocks = options
            .blocks
            .then(|| self.blocks.take().unwrap_or_else(|| FrameBlocks::new(acquired.lock.header)));
    }

    /// Whether a body has been started and has not been reported.
    pub fn is_busy(&self) -> bool {
        self.lock.is_some()
    }

    /// The sample at which the body's next block starts.
    pub fn position(&self) -> i64 {
        self.synchroniser.position()
    }

    /// Returns the index of the oldest input sample that the decoder still needs, or `i64::MAX` when idle.
    pub fn oldest(&self) -> i64 {
        if self.is_busy() { self.synchroniser.oldest() } else { i64::MAX }
    }

    /// Demodulates the body's next batch of blocks. After the last batch, reports the frame and returns
    /// `true`.
    #[inline]
    pub fn step(&mut self, input: &Window, report: Report) -> Result<bool, Starved> {
        let lock = self.lock.as_mut().ok_or(Starved)?;
        let modulation = lock.header.modulation;
        let (nt, before) = (modulation.nt(), self.demapper.blocks);
        if lock.header.format.is_wideband() {
            let batch = self.synchroniser.equalise(input, lock)?;
            let wants_blocks = self.demapper.keeps_blocks(&lock.header)
                || self.blocks.is_some()
                || self.options.constellation && before == 0;
            if let Some(&words) = batch.words().filter(|_| !wants_blocks) {
                self.demapper.take_words(&lock.header, words, batch.count);
            } else {
                let blocks = batch.blocks();
                self.blocks
                    .iter_mut()
                    .for_each(|kept| kept.add(nt, before, blocks.forward.current, Some(blocks.residuals)));
                self.demapper.take_equalised(&lock.header, blocks);
                if self.options.constellation && before == 0 {
                    equalised_constellation(blocks, &mut self.constellation);
                    let pairs = decided_pairs(modulation, blocks.forward, &self.demapper.words);
                    self.margins = margins(self.backend, modulation, blocks.forward, &pairs);
                }
            }
        } else {
            let blocks = self.synchroniser.next(input, lock)?;
            self.blocks.iter_mut().for_each(|kept| kept.add(nt, before, blocks.current, None));
            self.demapper.take(&lock.header, blocks);
            if before == 0 && lock.header.modem == Modem::Dsm {
                self.quality = Quality::measure(lock, blocks.current, &self.demapper.words);
                if self.options.constellation {
                    let pairs = decided_pairs(modulation, blocks, &self.demapper.words);
                    constellation(&self.quality, &pairs, &mut self.constellation);
                    self.margins = margins(self.backend, modulation, blocks, &pairs);
                }
            }
        }
        if self.synchroniser.is_done() {
            self.end_body(input, report);
        }
        Ok(!self.is_busy())
    }

    /// Reports the frame in progress, if any, as truncated.
    pub fn abandon(&mut self, report: Report) {
        if let Some(lock) = self.lock.take() {
            self.conclude(&lock, Outcome::default(), report);
        }
    }

    /// Decodes the completed body and reports the frame. If the CRC fails and removable interference is
    /// found, starts a second pass instead.
    fn end_body(&mut self, input: &Window, report: Report) {
        let Some(lock) = self.lock.take() else { return };
        if !self.knows_codebook {
            return self.conclude(
                &lock,
                Outcome { cause: Some(Cause::Codebook), ..Outcome::default() },
                report,
            );
        }
        (self.demapper.noise_variance, self.demapper.branches) =
            (lock.noise_variance(), lock.combining.branches);
        let mut outcome = self.decode(&lock.header);
        if let Some(scheme) = self.demapper.schemes.get(lock.header.modem, lock.header.modulation) {
            if self.options.constellation {
                scheme.constellation().clone_into(&mut self.constellation);
            }
            modulate(scheme, lock.header.modulation, &self.demapper.words, &mut self.scheme_slots);
            self.quality = Quality::of_slots(&lock, self.nr, &self.scheme_slots, &self.demapper.values);
        }
        outcome.skipped_passes = !outcome.good && self.options.is_hurried;
        if !(outcome.good || outcome.skipped_passes) {
            self.lock =
                self.synchroniser.repeat(input, lock).or_else(|| self.examine(input, lock, &mut outcome));
        }
        if self.is_busy() { self.demapper.clear() } else { self.conclude(&lock, outcome, report) }
    }

    /// Diagnoses a failed body. Returns the `Lock` for a second pass if a spur or an adjacent channel can be
    /// removed.
    fn examine(&mut self, input: &Window, lock: Lock, outcome: &mut Outcome) -> Option<Lock> {
        let mut line = None;
        if let Some(equaliser) = self.synchroniser.equaliser() {
            outcome.cause = Cause::find_wideband(&lock.header, equaliser);
        } else if lock.header.modem == Modem::Dsm {
            outcome.cause = self.diagnose(input, &lock);
            line = self.analyser.line.map(|line| lock.frequency + line);
        }
        if std::mem::replace(&mut self.is_retry, true) {
            None
        } else {
            self.synchroniser.retry(input, lock, line)
        }
    }

    fn diagnose(&mut self, input: &Window, lock: &Lock) -> Option<Cause> {
        let modulation = lock.header.modulation;
        let training = self.analyser.training(&self.synchroniser.known_slots(), modulation.nt());
        let batches = BODY_SLOTS.div_ceil(PLANE * modulation.nt());
        self.synchroniser.replay(input, lock, batches, |blocks| self.analyser.take(modulation, blocks));
        let body = self.analyser.body(&training);
        Cause::find(lock, &self.quality, &training, body.as_ref(), |body| {
            self.analyser.gains(modulation, &training, body)
        })
    }

    /// Decodes the body with the spectral inversion that last worked, and with the opposite one if the CRC
    /// fails. The preamble and header are real-valued, so they cannot reveal an inversion.
    fn decode(&mut self, header: &Header) -> Outcome {
        let first = self.decode_once(header);
        if header.modulation.psk() == 2 && !matches!(header.modem, Modem::Custom(_)) {
            return first;
        } else if first.good {
            return Outcome { knows_inversion: true, ..first };
        }
        self.demapper.invert(header);
        let second = self.decode_once(header);
        let is_far_better = |a: &Outcome, b: &Outcome| {
            a.bit_errors.zip(b.bit_errors).is_some_and(|(a, b)| 4 * a.errors() < 3 * b.errors())
        };
        if second.good || is_far_better(&second, &first) {
            return Outcome { knows_inversion: true, ..second };
        }
        self.demapper.inverted = !self.demapper.inverted;
        Outcome { knows_inversion: is_far_better(&first, &second), ..first }
    }

    fn decode_once(&mut self, header: &Header) -> Outcome {
        let good = self.demapper.decode(header, &mut self.body);
        let bit_errors = (header.kind == Kind::TestPattern).then(|| {
            let raw = BitErrors::count(header, self.pattern.test_pattern(header), &self.demapper.words);
            if header.fec == Fec::None { raw } else { raw.with_decoded(self.body.contents(header).0) }
        });
        let gmi = self.demapper.wants_llrs.then(|| {
            let (payload, transfer) = if good { self.body.contents(header) } else { Default::default() };
            let sent = match header.kind {
                Kind::TestPattern => Some(self.pattern.test_pattern(header)),
                _ => good.then(|| self.pattern.encode(header, payload, transfer)),
            };
            self.demapper.mutual_information(header, sent)
        });
        Outcome { good, bit_errors, gmi, ..Outcome::default() }
    }

    /// Builds the `Frame` for a complete or truncated body, and passes it to `report`.
    fn conclude(&mut self, lock: &Lock, outcome: Outcome, report: Report) {
        let (header, Outcome { good, bit_errors, gmi, cause, knows_inversion, skipped_passes }) =
            (&lock.header, outcome);
        let mut quality = std::mem::take(&mut self.quality);
        let (mut responses, decoded) = (None, good.then(|| self.body.contents(header)));
        self.blocks.iter_mut().for_each(|kept| kept.end(lock, &self.demapper, self.nr, decoded));
        if let Some(equaliser) = self.synchroniser.equaliser() {
            let measured = equaliser.responses();
            quality = Quality::of_responses(lock, measured);
            quality.taps_alike = matches!(cause, Some(Cause::SwitchStuck | Cause::TapsAlike));
            let waveform = self.synchroniser.matched().waveform();
            self.blocks.iter_mut().for_each(|kept| kept.end_wideband(measured, waveform));
            responses = Some(self.responses.describe(measured, lock.scale));
        }
        // These impairments inflate the header's noise estimate, and against that much noise any taps would
        // be flagged as alike.
        let distorted = matches!(
            cause,
            Some(Cause::Echoes | Cause::Spur | Cause::PhaseNoise | Cause::Doppler | Cause::Codebook)
        );
        report(
            &Frame {
                skipped_passes,
                payload: decoded.map(|(payload, _)| payload),
                sequence: header.sequence,
                last: header.last,
                transfer: decoded.and_then(|(_, transfer)| transfer.id),
                transfer_crc: decoded.and_then(|(_, transfer)| transfer.crc),
                address: header.address,
                air_format: header.version(),
                modem: header.modem,
                fec: header.fec,
                modulation: header.modulation,
                start: lock.start.sample(),
                snr_db: to_db(quality.snr),
                carrier_offset: lock.frequency,
                tap_gain_db: &quality.gains.map(to_db)[..header.modulation.nt()],
                responses,
                blocks: self.blocks.as_ref(),
                taps_alike: quality.taps_alike && !distorted,
                inverted: self.demapper.inverted,
                antenna_fault: lock.combining.fault,
                cause,
                bit_errors,
                gmi,
                constellation: &self.constellation,
                margins: &self.margins,
                length: header.length,
                slots: frame::frame_slots(header),
                stride: decoded.map_or(0, |(_, transfer)| transfer.stride),
                kind: header.kind,
            },
            Lesson {
                start: lock.start,
                inverted: knows_inversion.then_some(self.demapper.inverted),
                interference: self.synchroniser.interference(),
                clock: self.synchroniser.equaliser().filter(|_| good).and_then(Equaliser::measured_clock),
            },
        );
    }
}

/// Whether LC-ML's hard decisions would be wasted on a body: they are all but sure to fail the CRC, and nothing else reads them.
fn needs_only_llrs(lock: &Lock, options: &Options) -> bool {
    let header = &lock.header;
    let expected_errors = || {
        // Differential detection doubles the noise.
        let distance = header.modulation.symbol_distance() * lock.signal / (2.0 * lock.noise_variance());
        frame::body_slots(header).len() as f64 * q_function(f64::from(distance / 2.0).sqrt())
    };
    header.fec != Fec::None
        && (header.modem, options.detector) == (Modem::Dsm, Detector::Lcml)
        && !(header.format.is_wideband() || header.kind == Kind::TestPattern || options.blocks)
        && expected_errors() > HOPELESS_ERRORS
}
