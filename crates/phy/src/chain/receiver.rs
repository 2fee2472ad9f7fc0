//! The receiver's public API: its settings, and the methods that feed it samples.

use std::sync::Arc;
use std::time::Instant;

use num_complex::Complex32;
use padsm_common::error::{Error, require};

use super::Frame;
use super::pipeline::{Pipeline, Placement, Report};
use super::workers::LoadMeter;
use crate::frame::{Fec, KnownParts};
use crate::modem::{Detector, Estimator, Modem, Modulation, check_antennas};
use crate::samples::{Samples, SharedMemory};
use crate::simd::Backend;
use crate::sync::{CarrierSearch, MatchedFilter};
use crate::waveform::{RESAMPLED_SPS, Resampler, Waveform};

/// Number of input values (samples × antennas) processed per step, small enough to stay in the CPU cache.
const PIECE: usize = 2048;
/// Number of input values processed per step from shared memory. It can be larger, because they are neither
/// copied nor validated.
const DIRECT_PIECE: usize = 12 * PIECE;
/// No resampler is used if the input's sample rate is within this fraction of the waveform's. Timing recovery
/// absorbs the difference.
const SAME_RATE: f64 = 1e-6;

/// Number of already decoded bytes of shared memory that stay mapped in, because the receiver may go back to
/// them.
const MEMORY_HISTORY: usize = 1 << 19;
/// Largest useful number of threads. Beyond it, the single thread that searches for preambles is the
/// bottleneck.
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
    load: LoadMeter,
    /// Number of input bytes consumed so far.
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
        Ok(Self { backend, pipeline, buffers: Default::default(), load: LoadMeter::new(), taken: 0 })
    }

    /// Sets the number of threads, including the caller's. The default is 1, and more than 8 count as 8. The
    /// caller's thread finds the frames, and all threads decode bodies. Extra threads help only when one call
    /// holds several frames.
    pub fn with_threads(mut self, threads: usize) -> Self {
        self.pipeline.threads = threads.clamp(1, USEFUL_THREADS);
        self
    }

    /// Sets the detector. The default is the paper's LC-ML.
    pub fn with_detector(mut self, detector: Detector) -> Self {
        self.pipeline.options.detector = detector;
        self
    }

    /// Sets the channel estimator for frames of SM and of 16-QAM. The default interpolates between their pilots.
    pub fn with_estimator(mut self, estimator: Estimator) -> Self {
        self.pipeline.options.estimator = estimator;
        self
    }

    /// Uses the codebook of `modulation` for frames with the same Nt. The default is the paper's codebook. A
    /// frame that was sent with a different codebook fails, with `codebook` as its
    /// [diagnosis](Frame::diagnosis).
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

    /// Sets whether each frame reports [the mutual information of its LLRs](Frame::gmi). Off by default,
    /// because it forces LLRs to be computed even for error-free frames.
    pub fn with_gmi(mut self, wanted: bool) -> Self {
        self.pipeline.options.gmi = wanted;
        self
    }

    /// Sets whether each frame reports [its received blocks](Frame::blocks). Off by default.
    pub fn with_blocks(mut self, wanted: bool) -> Self {
        self.pipeline.options.blocks = wanted;
        self
    }

    /// Sets the input's samples per slot (sample rate divided by symbol rate): any number from 3 to 256, not
    /// necessarily an integer. The default is the waveform's sps, to which any other input is resampled.
    /// [`Frame::start`] counts the input's samples. Call this before pushing samples.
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

    /// Sets whether each frame reports differential constellation points and decision margins.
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
    /// This is faster than `push`, but only if the receiver has never been given float samples.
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

    /// Sets whether the receiver searches the whole sampled band for the carrier, and tracks it there. By
    /// default it searches only near the centre frequency, which is several times faster between frames.
    pub fn with_wide_search(self, wanted: bool) -> Self {
        self.with_search(if wanted { CarrierSearch::Wide } else { CarrierSearch::Narrow })
    }

    #[doc(hidden)]
    pub fn with_search(mut self, search: CarrierSearch) -> Self {
        self.pipeline.finder.set_search(search);
        self
    }

    /// Makes a new receiver behave as if `samples` samples had already passed, to test large sample indices.
    #[doc(hidden)]
    pub fn aged(mut self, samples: i64) -> Self {
        self.pipeline.input.age(samples);
        self.pipeline.finder.resume_at(samples);
        self
    }

    /// Makes the receiver read samples in `memory` without copying, and release them once decoded. The stream
    /// must begin at the start of `memory`.
    #[doc(hidden)]
    pub fn with_memory(mut self, memory: Option<Arc<dyn SharedMemory>>) -> Self {
        self.pipeline.input.mapping = memory;
        self
    }

    /// Sets whether to skip the extra decoding passes on a failed body, which sets [`Frame::skipped_passes`].
    /// An ARQ link turns this on while it has a backlog of samples. Results then depend on CPU timing, so
    /// measurements never use it.
    #[doc(hidden)]
    pub fn set_hurried(&mut self, is_hurried: bool) {
        self.pipeline.options.is_hurried = is_hurried;
    }

    /// Returns the number of input samples received since the start of the oldest frame that a worker thread
    /// is still decoding.
    #[doc(hidden)]
    pub fn backlog(&self) -> u64 {
        let samples = self.pipeline.backlog();
        self.pipeline
            .resampler
            .as_ref()
            .map_or(samples, |resampler| resampler.input_sample(samples, 0.0))
            .max(0) as u64
    }

    /// Feeds the next samples of a stream. Unlike [`push`](Self::push) it does not wait for worker threads,
    /// so a frame may be reported in a later call. While the input is idle, call it with an empty slice to
    /// collect finished frames.
    #[doc(hidden)]
    pub fn take(&mut self, samples: Samples, report: Report) {
        if self.pipeline.threads == 1 {
            return self.feed(samples, Placement::Here, report);
        }
        // Always use the workers for shared memory: all its samples are already there, so throughput matters
        // and latency does not.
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
