//! The receive chain: resampler, synchroniser, demapper and deframer.

use std::hash::{DefaultHasher, Hasher};
use std::sync::Arc;

use num_complex::Complex32;

use super::cause::Cause;
use super::constellation::{constellation, decided_pairs, equalised_constellation};
use super::demapper::Demapper;
use super::distortion::{Analyser, BODY_SLOTS};
use super::margins::margins;
use super::quality::Quality;
use super::report::Checkpoint;
use super::responses::ResponseBuffer;
use super::{Frame, FrameBlocks};
use crate::frame::{self, BitErrors, Body, Fec, Header, Kind, KnownParts};
use crate::modem::{Detector, Modem, Modulation, blocks, check_antennas, modulate};
use crate::samples::Samples;
use crate::samples::SharedMemory;
use crate::simd::{Backend, PLANE};
use crate::sync::{CarrierSearch, Lock, MatchedFilter, Starved, Synchroniser};
use crate::waveform::{RESAMPLED_SPS, Resampler, Waveform};
use padsm_common::error::{Error, require};
use padsm_common::math::to_db;

/// The values taken in at a time, few enough to stay in the cache until they are used.
const PIECE: usize = 2048;
/// The same while they are neither copied nor checked.
const DIRECT_PIECE: usize = 12 * PIECE;
/// The fraction by which two sample rates may differ and count as the same. Timing recovery takes up the rest.
const SAME_RATE: f64 = 1e-6;

/// Finds and decodes frames in a stream of samples. It is told nothing but the waveform.
///
/// The results do not depend on how the stream is cut into calls of [`push`](Self::push).
///
/// ```
/// # use padsm::{Feed, Frame, Modulation, Receiver, Transmitter, Waveform};
/// // With one tap there is no switch, so the feed can go straight into the receiver.
/// let mut transmitter = Transmitter::new(Modulation::new(1, 4)?, Waveform::default(), &[0])?;
/// transmitter.load(b"hello", true)?;
///
/// let mut receiver = Receiver::new(Waveform::default(), 1)?;
/// let (mut feed, mut message) = (Feed::default(), Vec::new());
/// let mut keep = |frame: &Frame| message.extend_from_slice(frame.payload.unwrap_or_default());
/// while transmitter.read(&mut feed) {
///     receiver.push(&feed.samples, &mut keep);
/// }
/// receiver.finish(&mut keep);
/// assert_eq!(message, b"hello");
/// # Ok::<(), padsm::Error>(())
/// ```
pub struct Receiver {
    backend: Backend,
    /// For input at another rate than the waveform's, with its input as floats and its output.
    resampler: Option<Resampler>,
    buffers: [Vec<Complex32>; 2],
    synchroniser: Synchroniser,
    /// The frame whose body is being read.
    lock: Option<Lock>,
    /// Whether that body is being read a second time, with more interference taken out.
    is_retry: bool,
    demapper: Demapper,
    quality: Quality,
    /// Kept only for those who show it.
    constellation: Option<Vec<Complex32>>,
    margins: Vec<[f32; 2]>,
    keeps_blocks: bool,
    blocks: Option<FrameBlocks>,
    body: Body,
    pattern: Body,
    /// The slots that the decisions of another scheme stand for.
    scheme_slots: Vec<blocks::Slot>,
    analyser: Analyser,
    responses: ResponseBuffer,
}

/// What came of a body. The default is that of one which was cut short.
#[derive(Clone, Copy, Default)]
struct Outcome {
    /// Whether the CRC held.
    good: bool,
    /// A test pattern's raw errors.
    bit_errors: Option<BitErrors>,
    gmi: Option<f64>,
    cause: Option<Cause>,
}

impl Receiver {
    /// A receiver for 1 to 4 antennas, on the widest instruction set that the processor has.
    ///
    /// # Errors
    /// If `nr` is outside that range.
    pub fn new(waveform: Waveform, nr: usize) -> Result<Self, Error> {
        Self::with_backend(waveform, nr, Backend::default())
    }

    /// A receiver on the given instruction set.
    #[doc(hidden)]
    pub fn with_backend(waveform: Waveform, nr: usize, backend: Backend) -> Result<Self, Error> {
        check_antennas(nr)?;
        Ok(Self::with_filter(MatchedFilter::new(waveform), nr, backend))
    }

    fn with_filter(matched: MatchedFilter, nr: usize, backend: Backend) -> Self {
        Self {
            backend,
            resampler: None,
            buffers: Default::default(),
            synchroniser: Synchroniser::new(backend, matched, nr),
            lock: None,
            is_retry: false,
            demapper: Demapper::new(backend, nr),
            quality: Quality::default(),
            constellation: None,
            margins: Vec::new(),
            keeps_blocks: false,
            blocks: None,
            body: Body::new(backend),
            pattern: Body::new(backend),
            scheme_slots: Vec::new(),
            analyser: Analyser::new(backend, nr),
            responses: ResponseBuffer::default(),
        }
    }

    /// Sets the detector. At first it is the paper's.
    pub fn with_detector(mut self, detector: Detector) -> Self {
        self.demapper.detector = detector;
        self
    }

    /// Gives it the codebook of `modulation`, for frames with as many taps. At first it has the paper's. A frame
    /// that was sent with another one fails, with `codebook` as its [diagnosis](Frame::diagnosis).
    pub fn with_codebook(mut self, modulation: Modulation) -> Self {
        self.synchroniser.set_known(KnownParts { codebook: modulation, ..self.synchroniser.known() });
        self
    }

    /// Gives the receiver a [custom code](Fec::custom). It knows the built-in codes without this.
    pub fn with_fec(mut self, fec: Fec) -> Self {
        self.synchroniser.set_known(KnownParts { fec, ..self.synchroniser.known() });
        self
    }

    /// Gives the receiver a [custom scheme](Modem::custom). It goes on decoding PA-DSM frames too.
    pub fn with_modem(mut self, modem: Modem) -> Self {
        self.synchroniser.set_known(KnownParts { modem, ..self.synchroniser.known() });
        self
    }

    /// Sets whether each frame comes with [the mutual information of its LLRs](Frame::gmi). At first it does not,
    /// because a frame without errors needs no LLRs.
    pub fn with_gmi(mut self, wanted: bool) -> Self {
        self.demapper.wants_llrs = wanted;
        self
    }

    /// Sets whether each frame comes with [its blocks](Frame::blocks). At first it does not.
    pub fn with_blocks(self, wanted: bool) -> Self {
        Self { keeps_blocks: wanted, blocks: None, ..self }
    }

    /// Sets the input's samples per slot, which is its sample rate over the symbol rate: any number from 3 to
    /// 256, whole or not. At first it is the waveform's, and other input is resampled to that.
    /// [`Frame::start`] counts the input's samples. Call this before the first samples are pushed.
    ///
    /// ```
    /// # use padsm::{Receiver, Waveform};
    /// // 2 Msym/s, recorded at 7.68 MS/s.
    /// let receiver = Receiver::new(Waveform::default(), 2)?.with_input_sps(7.68e6 / 2e6)?;
    /// # Ok::<(), padsm::Error>(())
    /// ```
    ///
    /// # Errors
    /// If `sps` is outside that range.
    pub fn with_input_sps(mut self, sps: f64) -> Result<Self, Error> {
        require!(
            (RESAMPLED_SPS.start() - SAME_RATE..=RESAMPLED_SPS.end() + SAME_RATE).contains(&sps),
            "the input has {sps:.4} samples per slot; use a sample rate of 3 to 256 times the symbol rate"
        );
        let ratio = sps / self.synchroniser.sps() as f64;
        self.resampler = ((ratio - 1.0).abs() > SAME_RATE)
            .then(|| Resampler::new(self.backend, self.synchroniser.nr(), ratio));
        Ok(self)
    }

    /// Sets whether each frame comes with points of the differential constellation, and with margins.
    #[doc(hidden)]
    pub fn with_constellation(self, wanted: bool) -> Self {
        Self { constellation: wanted.then(Vec::new), ..self }
    }

    /// Takes the next samples, with the antennas interleaved, and reports the frames they complete.
    pub fn push(&mut self, samples: &[Complex32], mut report: impl FnMut(&Frame)) {
        self.take(Samples::Floats(samples), &mut report);
    }

    /// Like [`push`](Self::push), for the 16-bit I and Q that most radios give. Full scale is 32 768.
    ///
    /// This is the faster way in, for as long as the receiver has not been given floats as well.
    pub fn push_cs16(&mut self, samples: &[[i16; 2]], mut report: impl FnMut(&Frame)) {
        self.take(Samples::Shorts(samples), &mut report);
    }

    /// Ends the stream, and reports the frames that were waiting for samples after them.
    pub fn finish(mut self, mut report: impl FnMut(&Frame)) {
        if let Some(resampler) = &mut self.resampler {
            let mut rest = Vec::new();
            resampler.finish(&mut rest);
            self.synchroniser.extend(Samples::Floats(&rest));
        }
        self.synchroniser.end();
        loop {
            while self.step(&mut report).is_ok() {}
            let Some(lock) = self.lock.take() else { return };
            self.conclude(&lock, Outcome::default(), &mut report);
        }
    }

    /// Sets whether it looks for the carrier in the whole sampled band, and follows it there. At first it
    /// looks only around the centre, which is several times faster while no frame is on the air.
    pub fn with_wide_search(self, wanted: bool) -> Self {
        self.with_search(if wanted { CarrierSearch::Wide } else { CarrierSearch::Narrow })
    }

    #[doc(hidden)]
    pub fn with_search(mut self, search: CarrierSearch) -> Self {
        self.synchroniser.set_search(search);
        self
    }

    /// A new receiver that counts from this sample.
    #[doc(hidden)]
    pub fn aged(mut self, samples: i64) -> Self {
        self.synchroniser.age(samples);
        self
    }

    /// Whether other receivers can take up its stream in the middle. A resampler's state is not in a checkpoint.
    pub(super) fn can_share(&self) -> bool {
        self.resampler.is_none() && !self.keeps_blocks
    }

    pub(super) fn set_mapping(&mut self, mapping: Option<Arc<dyn SharedMemory>>) {
        self.synchroniser.set_mapping(mapping);
    }

    pub(super) fn nr(&self) -> usize {
        self.synchroniser.nr()
    }

    /// A receiver for its stream from the sample `position` on: `spare`, which was one before, or a new one.
    pub(super) fn fork(&self, position: i64, spare: Option<Box<Self>>) -> Box<Self> {
        let new = || Self::with_filter(self.synchroniser.matched().clone(), self.nr(), self.backend).into();
        let mut fork = spare.unwrap_or_else(new);
        (fork.demapper.detector, fork.demapper.inverted) = (self.demapper.detector, self.demapper.inverted);
        fork.demapper.wants_llrs = self.demapper.wants_llrs;
        (fork.lock, fork.constellation) = (None, self.constellation.as_ref().map(|_| Vec::new()));
        fork.forget_frame();
        fork.synchroniser.begin_at(position, &self.synchroniser);
        fork
    }

    /// Whether it is a fork that has held a warning back, so that its work has to be done again.
    pub(super) fn owes_warning(&self) -> bool {
        self.synchroniser.warnings.is_owing
    }

    /// Hands the stream over to a fork, and gives back the receiver that had it.
    pub(super) fn hand_over(self: &mut Box<Self>, mut fork: Box<Self>) -> Box<Self> {
        fork.synchroniser.warnings = self.synchroniser.warnings;
        std::mem::replace(self, fork)
    }

    /// Takes samples in either form.
    #[doc(hidden)]
    pub fn take(&mut self, mut samples: Samples, report: &mut dyn FnMut(&Frame)) {
        while !samples.is_empty() {
            let [piece, rest] =
                samples.split(if self.synchroniser.is_direct() { DIRECT_PIECE } else { PIECE });
            if let (Some(resampler), [floats, resampled]) = (&mut self.resampler, &mut self.buffers) {
                resampled.clear();
                resampler.process(piece.floats(self.backend, floats), resampled);
                self.synchroniser.extend(Samples::Floats(resampled));
            } else {
                self.synchroniser.extend(piece);
            }
            while self.step(report).is_ok() {}
            self.synchroniser.release();
            samples = rest;
        }
    }

    /// Does the next piece of work.
    ///
    /// The search rests while a body is read. If the body is good the search skips it; if not,
    /// samples may have been dropped and the next frame may lie inside it, so the search goes
    /// through it. Only in a body too long to keep does the search follow along.
    fn step(&mut self, report: &mut dyn FnMut(&Frame)) -> Result<(), Starved> {
        let Some(lock) = self.lock.as_mut().filter(|_| !self.synchroniser.search_lags()) else {
            // A new header ends the frame before it.
            if let Some(lock) = self.synchroniser.seek(self.lock.is_some())? {
                if let Some(unfinished) = self.lock.replace(lock) {
                    self.conclude(&unfinished, Outcome::default(), report);
                }
                self.synchroniser.start(&lock);
                if self.keeps_blocks {
                    self.blocks.get_or_insert_with(|| FrameBlocks::new(lock.header));
                }
            }
            return Ok(());
        };

        let modulation = lock.header.modulation;
        let (nt, before) = (modulation.nt(), self.demapper.blocks);
        if lock.header.format.is_wideband() {
            let blocks = self.synchroniser.equalise(lock)?;
            self.blocks
                .iter_mut()
                .for_each(|kept| kept.add(nt, before, blocks.forward.current, Some(blocks.residuals)));
            self.demapper.take_equalised(&lock.header, blocks);
            if let Some(points) = self.constellation.as_mut().filter(|_| before == 0) {
                equalised_constellation(blocks, points);
                let pairs = decided_pairs(modulation, blocks.forward, &self.demapper.words);
                self.margins = margins(self.backend, modulation, blocks.forward, &pairs);
            }
        } else {
            let blocks = self.synchroniser.next(lock)?;
            self.blocks.iter_mut().for_each(|kept| kept.add(nt, before, blocks.current, None));
            self.demapper.take(&lock.header, blocks);
            if before == 0 && lock.header.modem == Modem::Dsm {
                self.quality = Quality::measure(lock, blocks.current, &self.demapper.words);
                if let Some(points) = &mut self.constellation {
                    let pairs = decided_pairs(modulation, blocks, &self.demapper.words);
                    constellation(&self.quality, &pairs, points);
                    self.margins = margins(self.backend, modulation, blocks, &pairs);
                }
            }
        }
        if self.synchroniser.is_done() {
            self.end_body(report);
        }
        Ok(())
    }

    /// Decodes a whole body, and reports its frame unless it fails and there is cause to read it again.
    fn end_body(&mut self, report: &mut dyn FnMut(&Frame)) {
        let Some(lock) = self.lock.take() else { return };
        if !self.synchroniser.knows_codebook(&lock) {
            return self.conclude(
                &lock,
                Outcome { cause: Some(Cause::Codebook), ..Outcome::default() },
                report,
            );
        }
        let nr = self.synchroniser.nr();
        (self.demapper.noise_variance, self.demapper.branches) =
            (lock.noise_variance(), lock.combining.branches);
        let mut outcome = self.decode(&lock.header);
        if let Some(scheme) = self.demapper.schemes.get(lock.header.modem, Modem::instance) {
            modulate(&mut **scheme, lock.header.modulation, &self.demapper.words, &mut self.scheme_slots);
            self.quality = Quality::of_slots(&lock, nr, &self.scheme_slots, &self.demapper.values);
        }
        if outcome.good {
            self.synchroniser.skip_body();
        } else if self.synchroniser.repeat() {
            self.lock = Some(lock);
            return self.demapper.clear();
        } else {
            let mut line = None;
            if lock.header.format.is_wideband() {
                outcome.cause = Cause::find_wideband(&lock.header, self.synchroniser.equaliser());
            } else if lock.header.modem == Modem::Dsm {
                outcome.cause = self.diagnose(&lock);
                line = self.analyser.line.map(|line| lock.frequency + line);
            }
            if !self.is_retry
                && let Some(lock) = self.synchroniser.retry(lock, line)
            {
                (self.lock, self.is_retry) = (Some(lock), true);
                return self.demapper.clear();
            }
        }
        self.conclude(&lock, outcome, report);
    }

    fn diagnose(&mut self, lock: &Lock) -> Option<Cause> {
        let modulation = lock.header.modulation;
        let training = self.analyser.training(&self.synchroniser.known_slots(), modulation.nt());
        let batches = BODY_SLOTS.div_ceil(PLANE * modulation.nt());
        self.synchroniser.replay(lock, batches, |blocks| self.analyser.take(modulation, blocks));
        let body = self.analyser.body(&training);
        Cause::find(lock, &self.quality, &training, body.as_ref(), |body| {
            self.analyser.gains(modulation, &training, body)
        })
    }

    /// The preamble and the header are real, so they do not show an inverted spectrum. The body is read
    /// the way round that served last, and if that fails, the other way.
    fn decode(&mut self, header: &Header) -> Outcome {
        let first = self.decode_once(header);
        if first.good || (header.modem, header.modulation.psk()) == (Modem::Dsm, 2) {
            return first;
        }
        self.demapper.invert(header);
        let second = self.decode_once(header);
        let counts = first.bit_errors.zip(second.bit_errors);
        if second.good || counts.is_some_and(|(a, b)| 4 * b.errors() < 3 * a.errors()) {
            return second;
        }
        self.demapper.inverted = !self.demapper.inverted;
        first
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
        Outcome { good, bit_errors, gmi, cause: None }
    }

    /// Reports a frame, whether or not all of it was read.
    fn conclude(&mut self, lock: &Lock, outcome: Outcome, report: &mut dyn FnMut(&Frame)) {
        let (header, Outcome { good, bit_errors, gmi, cause }) = (&lock.header, outcome);
        let mut quality = std::mem::take(&mut self.quality);
        let (mut responses, decoded) = (None, good.then(|| self.body.contents(header)));
        self.blocks
            .iter_mut()
            .for_each(|kept| kept.end(lock, &self.demapper, self.synchroniser.nr(), decoded));
        if header.format.is_wideband() {
            let measured = self.synchroniser.equaliser().responses();
            quality = Quality::of_responses(lock, measured);
            quality.taps_alike = matches!(cause, Some(Cause::SwitchStuck | Cause::TapsAlike));
            let waveform = self.synchroniser.matched().waveform();
            self.blocks.iter_mut().for_each(|kept| kept.end_wideband(measured, waveform));
            responses = Some(self.responses.describe(measured, lock.scale));
        }
        // Distortion counts as noise in the header's fit, and beside that any taps would look alike.
        let distorted =
            matches!(cause, Some(Cause::Echoes | Cause::Spur | Cause::PhaseNoise | Cause::Codebook));
        let mut state = DefaultHasher::new();
        state.write_u8(self.demapper.inverted.into());
        // With a lock, this frame has been ended by the next one's header.
        let oldest = self.synchroniser.hash(&mut state).filter(|_| self.lock.is_none());
        report(&Frame {
            checkpoint: oldest.map(|oldest| Checkpoint { oldest, state: state.finish() }),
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
            start: match &self.resampler {
                Some(resampler) => resampler.input_sample(lock.start.origin, lock.start.offset),
                None => lock.start.sample(),
            },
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
            constellation: self.constellation.as_deref().unwrap_or_default(),
            margins: &self.margins,
            length: header.length,
            slots: frame::frame_slots(header),
            stride: decoded.map_or(0, |(_, transfer)| transfer.stride),
            kind: header.kind,
        });
        self.forget_frame();
    }

    fn forget_frame(&mut self) {
        (self.is_retry, self.quality) = Default::default();
        self.demapper.clear();
        self.constellation.iter_mut().for_each(Vec::clear);
        self.margins.clear();
    }
}
