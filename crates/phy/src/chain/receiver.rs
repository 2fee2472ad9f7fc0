//! The public face of the receive chain: its settings, and the ways in for samples.

use std::sync::Arc;
use std::time::Instant;

use num_complex::Complex32;
use padsm_common::error::{Error, require};

use super::Frame;
use super::pipeline::{Pipeline, Placement, Report};
use super::workers::Load;
use crate::frame::{Fec, KnownParts};
use crate::modem::{Detector, Modem, Modulation, check_antennas};
use crate::samples::{Samples, SharedMemory};
use crate::simd::Backend;
use crate::sync::{CarrierSearch, MatchedFilter};
use crate::waveform::{RESAMPLED_SPS, Resampler, Waveform};

/// The values taken in at a time, few enough to stay in the cache until they are used.
const PIECE: usize = 2048;
/// The values taken in at a time from shared memory, where they are neither copied nor checked.
const DIRECT_PIECE: usize = 12 * PIECE;
/// The fraction by which two sample rates may differ and count as the same. Timing recovery takes up the rest.
const SAME_RATE: f64 = 1e-6;

/// The latest decoded bytes of shared memory, which are not released because they are likely to be read again.
const MEMORY_HISTORY: usize = 1 << 19;
/// The most threads that help. With more, the thread that finds the frames is the limit.
const USEFUL_THREADS: usize = 8;

/// Finds and decodes frames in a stream of samples. It is told nothing but the waveform.
///
/// The results do not depend on how the stream is cut into calls of [`push`](Self::push), nor on the number of
/// [threads](Self::with_threads).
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
    pipeline: Pipeline,
    /// The resampler's input as floats, and its output.
    buffers: [Vec<Complex32>; 2],
    load: Load,
    /// The bytes that have been taken.
    taken: usize,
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
        let pipeline = Pipeline::new(backend, MatchedFilter::new(waveform), nr);
        Ok(Self { backend, pipeline, buffers: Default::default(), load: Load::new(), taken: 0 })
    }

    /// Sets the number of threads, the caller's included. At first it is 1, and more than 8 count as 8. The caller's
    /// thread finds the frames, and all of them decode bodies. They help when a call holds several frames.
    pub fn with_threads(mut self, threads: usize) -> Self {
        self.pipeline.threads = threads.clamp(1, USEFUL_THREADS);
        self
    }

    /// Sets the detector. At first it is the paper's.
    pub fn with_detector(mut self, detector: Detector) -> Self {
        self.pipeline.options.detector = detector;
        self
    }

    /// Gives it the codebook of `modulation`, for frames with as many taps. At first it has the paper's. A frame
    /// that was sent with another one fails, with `codebook` as its [diagnosis](Frame::diagnosis).
    pub fn with_codebook(mut self, modulation: Modulation) -> Self {
        self.pipeline.finder.set_known(KnownParts { codebook: modulation, ..self.pipeline.finder.known() });
        self
    }

    /// Gives the receiver a [custom code](Fec::custom). It knows the built-in codes without this.
    pub fn with_fec(mut self, fec: Fec) -> Self {
        self.pipeline.finder.set_known(KnownParts { fec, ..self.pipeline.finder.known() });
        self
    }

    /// Gives the receiver a [custom scheme](Modem::custom). It goes on decoding PA-DSM frames too.
    pub fn with_modem(mut self, modem: Modem) -> Self {
        self.pipeline.finder.set_known(KnownParts { modem, ..self.pipeline.finder.known() });
        self
    }

    /// Sets whether each frame comes with [the mutual information of its LLRs](Frame::gmi). At first it does not,
    /// because a frame without errors needs no LLRs.
    pub fn with_gmi(mut self, wanted: bool) -> Self {
        self.pipeline.options.gmi = wanted;
        self
    }

    /// Sets whether each frame comes with [its blocks](Frame::blocks). At first it does not.
    pub fn with_blocks(mut self, wanted: bool) -> Self {
        self.pipeline.options.blocks = wanted;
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
            (RESAMPLED_SPS.start() - SAME_RATE..=RESAMPLED_SPS.end() + SAME_RATE).contains(&sps),
            "the input has {sps:.4} samples per slot; use a sample rate of 3 to 256 times the symbol rate"
        );
        let ratio = sps / self.pipeline.sps() as f64;
        self.pipeline.resampler = ((ratio - 1.0).abs() > SAME_RATE)
            .then(|| Resampler::new(self.backend, self.pipeline.input.nr(), ratio));
        Ok(self)
    }

    /// Sets whether each frame comes with points of the differential constellation, and with margins.
    #[doc(hidden)]
    pub fn with_constellation(mut self, wanted: bool) -> Self {
        self.pipeline.options.constellation = wanted;
        self
    }

    /// Takes the next samples, with the antennas interleaved, and reports the frames they complete.
    pub fn push(&mut self, samples: &[Complex32], mut report: impl FnMut(&Frame)) {
        self.feed(Samples::Floats(samples), Placement::Worker, &mut report);
        self.flush(&mut report);
    }

    /// Like [`push`](Self::push), for the 16-bit I and Q that most radios give. Full scale is 32 768.
    ///
    /// This is the faster way in, for as long as the receiver has not been given floats as well.
    pub fn push_cs16(&mut self, samples: &[[i16; 2]], mut report: impl FnMut(&Frame)) {
        self.feed(Samples::Shorts(samples), Placement::Worker, &mut report);
        self.flush(&mut report);
    }

    /// Ends the stream, and reports the frames that were waiting for samples after them.
    pub fn finish(mut self, mut report: impl FnMut(&Frame)) {
        if let Some(resampler) = &mut self.pipeline.resampler {
            let mut rest = Vec::new();
            resampler.finish(&mut rest);
            self.pipeline.input.extend(Samples::Floats(&rest));
        }
        self.pipeline.finish(&mut report);
    }

    /// Sets whether it looks for the carrier in the whole sampled band, and follows it there. At first it
    /// looks only around the centre, which is several times faster while no frame is on the air.
    pub fn with_wide_search(self, wanted: bool) -> Self {
        self.with_search(if wanted { CarrierSearch::Wide } else { CarrierSearch::Narrow })
    }

    #[doc(hidden)]
    pub fn with_search(mut self, search: CarrierSearch) -> Self {
        self.pipeline.finder.set_search(search);
        self
    }

    /// A new receiver that counts from this sample.
    #[doc(hidden)]
    pub fn aged(mut self, samples: i64) -> Self {
        self.pipeline.input.age(samples);
        self.pipeline.finder.resume_at(samples);
        self
    }

    /// Has samples that lie in `memory` read in place, and released once they are decoded. The stream starts where
    /// `memory` does.
    #[doc(hidden)]
    pub fn with_memory(mut self, memory: Option<Arc<dyn SharedMemory>>) -> Self {
        self.pipeline.input.mapping = memory;
        self
    }

    /// Sets whether a body that fails is given up after its first pass, with [`Frame::skipped_passes`] set. A link
    /// with ARQ does that while samples are waiting. Frames then depend on the timing, so measurements never do.
    #[doc(hidden)]
    pub fn set_hurried(&mut self, is_hurried: bool) {
        self.pipeline.options.is_hurried = is_hurried;
    }

    /// The samples that have been taken since the start of the oldest frame that another thread is still decoding.
    #[doc(hidden)]
    pub fn backlog(&self) -> u64 {
        let samples = self.pipeline.backlog();
        self.pipeline
            .resampler
            .as_ref()
            .map_or(samples, |resampler| resampler.input_sample(samples, 0.0))
            .max(0) as u64
    }

    /// Takes the next samples of a stream. Unlike [`push`](Self::push) it does not wait for other threads, so a frame
    /// may be reported in a later call. Give it no samples while the input is idle, so that no frame is held back.
    #[doc(hidden)]
    pub fn take(&mut self, samples: Samples, report: Report) {
        if self.pipeline.threads == 1 {
            return self.feed(samples, Placement::Here, report);
        }
        // All of shared memory has arrived already, so there is no latency to save.
        let (began, is_loaded) =
            (Instant::now(), self.load.needs_workers || self.pipeline.memory().is_some());
        self.feed(samples, if is_loaded { Placement::Worker } else { Placement::Here }, report);
        if samples.is_empty() || !is_loaded {
            self.flush(report);
        }
        self.load.add(began);
    }

    /// Reports every frame that the samples so far complete.
    #[doc(hidden)]
    pub fn flush(&mut self, report: Report) {
        if self.pipeline.threads > 1 {
            self.pipeline.advance(Placement::WorkerOrHere, report);
            self.pipeline.drain(report);
        }
    }

    fn feed(&mut self, mut samples: Samples, placement: Placement, report: Report) {
        let sample_bytes = self.pipeline.input.nr() * samples.value_bytes();
        self.taken += samples.bytes().len();
        while !samples.is_empty() {
            let [piece, rest] =
                samples.split(if self.pipeline.input.is_direct() { DIRECT_PIECE } else { PIECE });
            if let (Some(resampler), [floats, resampled]) = (&mut self.pipeline.resampler, &mut self.buffers)
            {
                resampled.clear();
                resampler.process(piece.floats(self.backend, floats), resampled);
                self.pipeline.input.extend(Samples::Floats(resampled));
            } else {
                self.pipeline.input.extend(piece);
            }
            self.pipeline.advance(placement, report);
            samples = rest;
        }
        if let Some(memory) = self.pipeline.memory() {
            memory
                .release(self.taken.saturating_sub(self.backlog() as usize * sample_bytes + MEMORY_HISTORY));
        }
    }
}
