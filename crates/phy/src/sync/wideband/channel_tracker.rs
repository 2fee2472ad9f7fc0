//! Decision-directed channel tracking, for echoes that Doppler turns within a frame.
//!
//! The latest decisions serve as another training. What the present responses fail to explain of the samples is
//! correlated with those decisions, which measures every coefficient's error. A Kalman filter with a level and a rate
//! of change for each coefficient then predicts the responses for the next slots.

use num_complex::Complex32;

use super::fft::{BINS, Spectrum};
use super::responses::Responses;
use super::spectra::Spectra;
use super::transform::Correlator;
use crate::modem::MAX_NT;
use crate::simd::{AlignedBuffer, Backend, vectorized};

/// The fewest slots from one update to the next. It is also the Kalman filter's unit of time.
pub const INTERVAL: usize = 224;
/// The initial variance of a coefficient's rate of change, and the process noise per interval. Both are relative to
/// the variance of one measurement.
const FIRST_RATE_VARIANCE: f32 = 4.0;
const RATE_NOISE: f32 = 0.05;

/// Estimates the error of the responses. It correlates the decided symbols with the residual: the received
/// samples minus those symbols passed through the responses.
pub struct ResponseCorrector {
    backend: Backend,
    correlator: Correlator,
    row: AlignedBuffer,
}

impl ResponseCorrector {
    /// Adds one segment's error estimate to `responses`. `unexplained` holds the residual's spectra, and `sent`
    /// those of the decided symbols. `symbols` is the number of symbols per tap in all the segments that are
    /// averaged.
    pub fn correct(
        &mut self,
        responses: &mut Responses,
        unexplained: &Spectra,
        sent: &[Spectrum],
        symbols: f32,
    ) {
        let weight = (BINS as f32 * symbols).recip();
        for (member, stream) in sent.iter().enumerate() {
            for (antenna, unexplained) in unexplained.bins.chunks_exact(unexplained.aliases).enumerate() {
                self.correlator.run(stream, unexplained, &mut self.row);
                vectorized!(self.backend, _ => responses.add(member, antenna, &self.row, 0, weight));
            }
        }
    }
}

pub struct ChannelTracker {
    backend: Backend,
    pub corrector: ResponseCorrector,
    /// The Kalman state of each response coefficient: its value, and its change per interval. The state refers
    /// to `time`, in slots after the middle of the training.
    state: Vec<[Complex32; 2]>,
    time: f32,
    /// The error covariance of that state, which all coefficients share: the value's variance, the cross term,
    /// and the rate's variance.
    covariance: [f32; 3],
    /// Predicted responses, each with the body slot from which it applies. The first `count` belong to this
    /// frame, and the rest are kept as buffers.
    predictions: Vec<(usize, Responses)>,
    count: usize,
}

impl ChannelTracker {
    pub fn new(backend: Backend, spectra: &Spectra) -> Self {
        Self {
            backend,
            corrector: ResponseCorrector {
                backend,
                correlator: Correlator::new(backend, spectra.aliases),
                row: AlignedBuffer::zeros(spectra.size()),
            },
            state: Vec::new(),
            time: 0.0,
            covariance: [0.0; 3],
            predictions: Vec::new(),
            count: 0,
        }
    }

    pub fn clear(&mut self) {
        self.count = 0;
    }

    /// The predictions made so far in this frame, each with the body's slot from which it applies.
    pub fn predictions(&self) -> &[(usize, Responses)] {
        &self.predictions[..self.count]
    }

    /// Updates the Kalman filter from one segment, and adds a prediction for the slots after that segment. The
    /// segment ends at body slot `end`, and its middle is `time` slots after the training's middle.
    /// `unexplained`, `sent` and `symbols` are as for [`ResponseCorrector::correct`].
    pub fn update(
        &mut self,
        trained: &Responses,
        unexplained: &Spectra,
        (sent, symbols): (&[Spectrum], f32),
        (end, time): (usize, f32),
    ) {
        if self.count == 0 {
            self.state.clear();
            self.state.extend(trained.all().iter().map(|&level| [level, Complex32::ZERO]));
            (self.time, self.covariance) = (0.0, [1.0, 0.0, FIRST_RATE_VARIANCE]);
        }
        if self.predictions.len() == self.count {
            self.predictions.push((0, trained.clone()));
        }
        let (earlier, later) = self.predictions[..=self.count].split_at_mut(self.count);
        let (slot, responses) = &mut later[0];
        responses.clone_from(earlier.last().map_or(trained, |(_, latest)| latest));
        (*slot, self.count) = (end, self.count + 1);

        self.corrector.correct(responses, unexplained, sent, symbols);

        let step = (time - std::mem::replace(&mut self.time, time)) / INTERVAL as f32;
        let [level, cross, rate] = self.covariance;
        let rate = rate + RATE_NOISE * step.min(1.0);
        let (level, cross) = (level + step * (2.0 * cross + step * rate), cross + step * rate);
        let gains = [level, cross].map(|variance| variance / (level + 1.0));
        self.covariance = [gains[0], gains[1], rate - gains[1] * cross];
        let ahead = (BINS + INTERVAL) as f32 / (2 * INTERVAL) as f32;
        vectorized!(self.backend, _ => {
            for ([level, rate], value) in self.state.iter_mut().zip(responses.all_mut()) {
                let expected = *level + *rate * step;
                let innovation = Some(*value - expected).filter(|value| value.is_finite()).unwrap_or_default();
                (*level, *rate) = (expected + innovation * gains[0], *rate + innovation * gains[1]);
                *value = *level + *rate * ahead;
            }
            let variance = gains[0] + ahead * (2.0 * gains[1] + ahead * self.covariance[2]);
            responses.shrink(&[symbols / variance; MAX_NT]);
        });
    }
}
