//! Decision-directed channel tracking, for echoes that Doppler turns within a frame.
//!
//! The latest decisions serve as another training. What the present responses fail to explain of the samples is
//! correlated with those decisions, which measures every coefficient's error. A Kalman filter with a level and a rate
//! of change for each coefficient then predicts the responses for the next slots.

use num_complex::Complex32;

use super::fft::{BINS, Spectrum};
use super::responses::Responses;
use super::spectra::Spectra;
use super::transform::{Buffer, Correlator};
use crate::modem::MAX_NT;
use crate::simd::{Backend, vectorized};

/// The fewest slots from one update to the next. It is also the Kalman filter's unit of time.
pub const INTERVAL: usize = 224;
/// Over the variance of one measurement: that of a coefficient's rate of change at first, and what each interval adds to it.
const FIRST_RATE_VARIANCE: f32 = 4.0;
const RATE_NOISE: f32 = 0.05;

pub struct ChannelTracker {
    backend: Backend,
    correlator: Correlator,
    row: Buffer,
    /// Each coefficient's level and its change in an interval, at the time `time`, in slots after the training's middle.
    state: Vec<[Complex32; 2]>,
    time: f32,
    /// The covariance of their errors, which is the same for all coefficients: level, cross term and rate.
    covariance: [f32; 3],
    /// The first `count` of these are this frame's predictions, each with the body's slot from which it applies.
    predictions: Vec<(usize, Responses)>,
    count: usize,
}

impl ChannelTracker {
    pub fn new(backend: Backend, spectra: &Spectra) -> Self {
        Self {
            backend,
            correlator: Correlator::new(backend, spectra.aliases),
            row: Buffer::new(spectra.size()),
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

    /// Those made so far in this frame, each with the body's slot from which it applies.
    pub fn predictions(&self) -> &[(usize, Responses)] {
        &self.predictions[..self.count]
    }

    /// Adds a prediction for the slots after a segment, which ends at the body's slot `end`, and whose middle lies `time`
    /// slots after the training's. `unexplained` is what the latest responses leave of that segment, and `sent` has its
    /// streams with so many `symbols` each.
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

        for (member, stream) in sent.iter().enumerate() {
            for (antenna, unexplained) in unexplained.bins.chunks_exact(unexplained.aliases).enumerate() {
                self.correlator.run(stream, unexplained, &mut self.row);
                let weight = (BINS as f32 * symbols).recip();
                vectorized!(self.backend, _ => responses.add(member, antenna, &self.row, 0, weight));
            }
        }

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
