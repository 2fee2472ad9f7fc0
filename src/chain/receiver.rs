//! The receive chain: search, acquisition, matched filter, LC-ML and deframer.

use num_complex::Complex32;

use super::Frame;
use super::cause::Cause;
use super::demapper::Demapper;
use super::quality::{Quality, constellation};
use crate::error::{Error, require};
use crate::frame::{self, BitErrors, Body, Header, Kind, Rejection, TRAINING_SLOTS};
use crate::math::to_db;
use crate::modem::{Detector, check_antennas};
use crate::samples::Samples;
use crate::simd::Backend;
use crate::sync::{Acquirer, Demodulator, Lock, MatchedFilter, PreambleDetector, Starved, Window};
use crate::waveform::{Resampler, Waveform};

/// The values taken in at a time, few enough to stay in the cache until they are used.
const PIECE: usize = 2048;
/// The values kept for a second look, in case the frame that they seem to belong to turns out bad.
const LOOKBACK: i64 = 1 << 20;
/// Sample rates that differ by less than this fraction count as the same. Timing recovery takes up the rest.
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
    matched: MatchedFilter,
    /// For input at another rate than the waveform's, with its input as floats and its output.
    resampler: Option<Resampler>,
    buffers: [Vec<Complex32>; 2],
    window: Window,
    search: PreambleDetector,
    acquirer: Acquirer,
    demodulator: Demodulator,
    /// The frame whose body is being read.
    lock: Option<Lock>,
    demapper: Demapper,
    quality: Quality,
    /// Kept only for those who show it.
    constellation: Option<Vec<Complex32>>,
    body: Body,
    pattern: Body,
    warned_of_format: bool,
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
    pub(crate) fn with_backend(waveform: Waveform, nr: usize, backend: Backend) -> Result<Self, Error> {
        check_antennas(nr)?;
        let matched = MatchedFilter::new(waveform);
        let search = PreambleDetector::new(backend, &matched, nr);
        Ok(Self {
            backend,
            window: Window::new(backend, nr, search.memory(), matched.suits_integers()),
            matched,
            resampler: None,
            buffers: Default::default(),
            search,
            acquirer: Acquirer::new(backend, nr),
            demodulator: Demodulator::new(backend, nr),
            lock: None,
            demapper: Demapper::new(backend, nr),
            quality: Quality::default(),
            constellation: None,
            body: Body::default(),
            pattern: Body::default(),
            warned_of_format: false,
        })
    }

    /// Sets the detector. At first it is the paper's.
    pub fn with_detector(mut self, detector: Detector) -> Self {
        self.demapper.detector = detector;
        self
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
            (3.0 - SAME_RATE..=256.0 + SAME_RATE).contains(&sps),
            "the input has {sps:.4} samples per slot; use a sample rate of 3 to 256 times the symbol rate"
        );
        let ratio = sps / self.matched.sps() as f64;
        self.resampler =
            ((ratio - 1.0).abs() > SAME_RATE).then(|| Resampler::new(self.backend, self.window.nr(), ratio));
        Ok(self)
    }

    /// Sets whether each frame comes with points of the differential constellation.
    pub(crate) fn with_constellation(self, wanted: bool) -> Self {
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
            self.window.extend(Samples::Floats(&rest));
        }
        // Enough silence for the search to pass the end, and for any header before it to be read.
        self.window.pad(self.search.memory() + TRAINING_SLOTS * self.matched.sps());
        loop {
            while self.step(&mut report).is_ok() {}
            if self.lock.is_none() {
                return;
            }
            self.conclude(&mut report);
        }
    }

    /// Sets whether it looks for the carrier in the whole sampled band, and follows it there.
    pub(crate) fn with_wide_search(mut self, wanted: bool) -> Self {
        self.search.widen(wanted.then_some(&self.matched));
        self
    }

    /// A new receiver that counts from this sample.
    #[cfg(test)]
    pub(crate) fn aged(mut self, samples: i64) -> Self {
        self.window.age(samples);
        self.search.restart(samples);
        self
    }

    /// Takes samples in either form.
    pub(crate) fn take(&mut self, mut samples: Samples, report: &mut dyn FnMut(&Frame)) {
        while samples.len() > 0 {
            let [piece, rest] = samples.split(PIECE);
            if let (Some(resampler), [floats, resampled]) = (&mut self.resampler, &mut self.buffers) {
                resampled.clear();
                resampler.process(piece.floats(self.backend, floats), resampled);
                self.window.extend(Samples::Floats(resampled));
            } else {
                self.window.extend(piece);
            }
            while self.step(report).is_ok() {}
            self.window.release(self.search.position() - self.search.memory() as i64);
            samples = rest;
        }
    }

    /// Does the next piece of work.
    ///
    /// The search rests while a body is read. If the body is good the search skips it; if not,
    /// samples may have been dropped and the next frame may lie inside it, so the search goes
    /// through it. Only in a body too long to keep does the search follow along.
    fn step(&mut self, report: &mut dyn FnMut(&Frame)) -> Result<(), Starved> {
        let Some(lock) = &self.lock else { return self.seek(report) };
        let lead = self.demodulator.position(&self.matched) - self.search.position();
        if lead * self.window.nr() as i64 > LOOKBACK {
            return self.seek(report);
        }

        let blocks = self.demodulator.next(&self.window, &self.matched, lock)?;
        self.demapper.take(&lock.header, blocks);
        if self.demapper.blocks == blocks.count {
            self.quality = Quality::measure(lock, blocks.current, &self.demapper.words);
            if let Some(points) = &mut self.constellation {
                constellation(lock, &self.quality, blocks.current, &self.demapper.words, points);
            }
        }
        if self.demodulator.is_done() {
            self.conclude(report);
        }
        Ok(())
    }

    /// Searches on, or tries a candidate. A new header ends the frame before it.
    fn seek(&mut self, report: &mut dyn FnMut(&Frame)) -> Result<(), Starved> {
        let Some(candidate) = self.search.candidate(&self.window)? else {
            return self.search.step(&self.window, &self.matched);
        };
        let outcome = self.acquirer.acquire(&self.window, &self.matched, candidate)?;
        self.search.dismiss();
        match outcome {
            Ok(lock) => {
                self.conclude(report);
                self.demodulator.start(&self.matched, &lock);
                self.search.restart(self.demodulator.position(&self.matched));
                self.search.follow(&self.matched, lock.frequency);
                self.lock = Some(lock);
            }
            Err(Rejection::Unsupported) if !self.warned_of_format => {
                self.warned_of_format = true;
                log::warn!("skipping a frame in an unknown air format; a later padsm may have sent it");
            }
            Err(_) => {}
        }
        Ok(())
    }

    /// Decodes a whole body, and gives whether its CRC held and a test pattern's raw errors.
    ///
    /// The preamble and the header are real, so they do not show an inverted spectrum. The body is read
    /// the way round that served last, and if that fails, the other way.
    fn decode(&mut self, header: &Header) -> (bool, Option<BitErrors>) {
        let first = self.decode_once(header);
        if first.0 || header.modulation.psk() == 2 {
            return first;
        }
        self.demapper.invert(header);
        let second = self.decode_once(header);
        let far_fewer_errors = first.1.zip(second.1).is_some_and(|(a, b)| 4 * b.errors() < 3 * a.errors());
        if second.0 || far_fewer_errors {
            return second;
        }
        self.demapper.inverted = !self.demapper.inverted;
        first
    }

    fn decode_once(&mut self, header: &Header) -> (bool, Option<BitErrors>) {
        let Demapper { words, soft, .. } = &self.demapper;
        let bit_errors = (header.kind == Kind::TestPattern).then(|| {
            let sent = self.pattern.encode(header, &frame::TEST_PATTERN[..header.length], header.length);
            BitErrors::count(header.modulation, sent, words)
        });
        (self.body.decode(self.backend, header, words, soft).is_some(), bit_errors)
    }

    /// Reports the current frame, if there is one, whether or not all of it was read.
    fn conclude(&mut self, report: &mut dyn FnMut(&Frame)) {
        let Some(lock) = self.lock.take() else { return };
        let header = &lock.header;
        let quality = std::mem::take(&mut self.quality);
        let whole = self.demapper.words.len() == frame::data_blocks(header);
        let (good, bit_errors) = if whole { self.decode(header) } else { (false, None) };
        let decoded = good.then(|| self.body.contents(header));
        report(&Frame {
            payload: decoded.map(|(payload, _)| payload),
            sequence: header.sequence,
            last: header.last,
            modulation: header.modulation,
            start: match &self.resampler {
                Some(resampler) => resampler.input_sample(lock.start.origin, lock.start.offset),
                None => lock.start.sample(),
            },
            snr_db: to_db(quality.snr),
            carrier_offset: lock.frequency,
            tap_gain_db: &quality.gains.map(to_db)[..header.modulation.nt()],
            taps_alike: quality.taps_alike,
            inverted: self.demapper.inverted,
            cause: (!good && quality.taps_alike).then_some(Cause::TapsAlike),
            bit_errors,
            constellation: self.constellation.as_deref().unwrap_or_default(),
            length: header.length,
            slots: frame::frame_slots(header),
            stride: decoded.map_or(0, |(_, stride)| stride),
            kind: header.kind,
        });
        if decoded.is_some() {
            self.search.restart(self.demodulator.position(&self.matched));
        }
        self.demapper.clear();
        self.constellation.iter_mut().for_each(Vec::clear);
    }
}
