//! The spur canceller: a copy of the receiver's input with steady tones subtracted, once they have been seen.
//!
//! It estimates tones only on request, so a stream without spurs bypasses it at no cost.

use std::ops::Range;

use num_complex::Complex32;

use super::tones::{Guess, MAX_TONES, Tone, ToneEstimator};
use super::{Starved, Window};
use crate::modem::MAX_NR;
use crate::samples::Samples;
use crate::simd::{Backend, vectorized};
use padsm_common::math::{phasor, ramp};

/// Tones are synthesised in runs of this many samples. The runs are aligned to the start of the fit, so that
/// rounding does not depend on how the input is split into calls.
const RUN: usize = 256;

/// Which frequencies a spur fit searches, in addition to the tones that the canceller already knows.
#[derive(Clone, Copy)]
pub enum Scope {
    Known,
    /// Search the whole band. The optional value is a suspected spur frequency in cycles per slot, seen in
    /// the decision residuals. It is tested with a lower threshold.
    Band(Option<f64>),
}

/// The frequencies of some spurs, in cycles per sample.
#[derive(Clone, Copy, Default)]
pub struct Spurs([Option<f64>; 2 * MAX_TONES]);

impl FromIterator<f64> for Spurs {
    fn from_iter<I: IntoIterator<Item = f64>>(frequencies: I) -> Self {
        let mut frequencies = frequencies.into_iter().fuse();
        Self(std::array::from_fn(|_| frequencies.next()))
    }
}

pub struct SpurCanceller {
    backend: Backend,
    sps: usize,
    /// The input with `tones` and `dc` subtracted. It is used only while `tones` is not empty.
    clean: Window,
    /// The first sample that the receiver may still read. Earlier samples can be discarded.
    released: i64,
    estimator: ToneEstimator,
    /// The samples that the tones were fitted to.
    fitted: Range<i64>,
    tones: Vec<Tone>,
    dc: [Complex32; MAX_NR],
    /// Each tone's precomputed waveform over [`RUN`] samples, with the antennas interleaved.
    runs: Vec<Complex32>,
    /// The frequencies of the tones in the latest body. They may be too weak to show in a shorter fit.
    pub remembered: Spurs,
    tried: Vec<Guess>,
    scratch: Vec<Complex32>,
}

impl SpurCanceller {
    pub fn new(backend: Backend, sps: usize, nr: usize) -> Self {
        Self {
            backend,
            sps,
            clean: Window::new(backend, nr, 0, false),
            estimator: ToneEstimator::new(backend, sps, nr),
            released: 0,
            fitted: 0..0,
            tones: Vec::with_capacity(MAX_TONES),
            dc: Default::default(),
            runs: Vec::new(),
            remembered: Spurs::default(),
            tried: Vec::with_capacity(3 * MAX_TONES + 3),
            scratch: Vec::new(),
        }
    }

    pub fn nr(&self) -> usize {
        self.clean.nr()
    }

    /// Drops all tones and restarts at sample `first`. The next fit tries the frequencies in `remembered`.
    pub fn reset(&mut self, first: i64, remembered: Spurs) {
        (self.released, self.fitted, self.remembered) = (first, 0..0, remembered);
        self.tones.clear();
    }

    /// Moves the canceller to sample `first`, forwards or backwards, and keeps its tones.
    pub fn move_to(&mut self, first: i64) {
        self.released = first;
        self.clean.restart(first);
    }

    /// The input without the tones, as far as [`catch_up`](Self::catch_up) has got.
    #[inline(always)]
    pub fn window<'a>(&'a self, input: &'a Window) -> &'a Window {
        if self.tones.is_empty() { input } else { &self.clean }
    }

    /// Returns the frequencies that the next fit will try. The remembered ones go first, because they come
    /// from longer, more accurate fits.
    pub fn guesses(&self) -> Spurs {
        self.remembered.0.into_iter().flatten().chain(self.tones.iter().map(|tone| tone.frequency)).collect()
    }

    /// The number of tones that are being subtracted.
    pub fn tones(&self) -> usize {
        self.tones.len()
    }

    /// Whether any tones are being cancelled or are remembered, so that the next frame needs a spur fit.
    pub fn expects_tones(&self) -> bool {
        !self.tones.is_empty() || self.remembered.0[0].is_some()
    }

    /// Discards the buffered samples before `start`.
    pub fn release(&mut self, start: i64) {
        self.released = self.released.max(start);
        if !self.tones.is_empty() {
            self.clean.release(start);
        }
    }

    /// Estimates the tones over `range`, which must still be buffered, and subtracts them from all buffered
    /// and future samples. Repeating a `Scope::Known` fit on the same range does nothing.
    pub fn fit(&mut self, input: &Window, range: Range<i64>, scope: Scope) -> Result<(), Starved> {
        if range == self.fitted && matches!(scope, Scope::Known) {
            return Ok(());
        }
        let samples = input.get(range.start, (range.end - range.start).max(0) as usize)?;
        let known = self.guesses().0.into_iter().flatten();
        self.tried.clear();
        self.tried.extend(known.map(|frequency| Guess { frequency, is_sure: false }));
        if let Scope::Band(Some(line)) = scope {
            // `line` was measured at one sample per slot, so it is ambiguous by multiples of the symbol rate.
            // Try each alias.
            let guess =
                |alias: f64| Guess { frequency: (line + alias) / self.sps as f64, is_sure: alias == 0.0 };
            self.tried.extend([-1.0, 1.0, 0.0].map(guess));
        }
        let (samples, search) =
            (samples.floats(self.backend, &mut self.scratch), matches!(scope, Scope::Band(_)));
        self.dc = self.estimator.estimate(samples, &self.tried, search, &mut self.tones);
        self.fitted = range;

        self.runs.clear();
        for tone in &self.tones {
            let mut carrier = [Complex32::ZERO; RUN];
            ramp(tone.frequency, &mut carrier);
            let amplitudes = &tone.amplitudes[..input.nr()];
            carrier.iter().for_each(|phasor| self.runs.extend(amplitudes.iter().map(|gain| gain * phasor)));
        }
        self.clean.restart(self.released);
        self.catch_up(input);
        Ok(())
    }

    /// Whether the latest fit was to this range.
    pub fn is_fitted_to(&self, range: &Range<i64>) -> bool {
        self.fitted == *range
    }

    /// Replaces the remembered spur frequencies with those of the current tones, for later fits to try.
    pub fn remember(&mut self) {
        self.remembered = self.tones.iter().map(|tone| tone.frequency).collect();
    }

    /// Subtracts the tones from all input that has arrived since the last call, and appends the result to the
    /// clean window.
    pub fn catch_up(&mut self, input: &Window) {
        let nr = input.nr();
        while !self.tones.is_empty() && self.clean.end() < input.end() {
            let (start, elapsed) = (self.clean.end(), self.clean.end() - self.fitted.start);
            let within = elapsed.rem_euclid(RUN as i64) as usize;
            let length = (RUN - within).min((input.end() - start) as usize);
            let Ok(samples) = input.get(start, length) else { return };
            let mut values = [Complex32::ZERO; RUN * MAX_NR];
            let values = &mut values[..nr * length];
            values.copy_from_slice(samples.floats(self.backend, &mut self.scratch));
            for (antenna, dc) in self.dc[..nr].iter().enumerate() {
                values.chunks_exact_mut(nr).for_each(|sample| sample[antenna] -= dc);
            }
            for (tone, run) in self.tones.iter().zip(self.runs.chunks_exact(RUN * nr)) {
                let rotation = phasor(tone.frequency * (elapsed - within as i64) as f64);
                vectorized!(self.backend, _ => for (value, own) in values.iter_mut().zip(&run[within * nr..]) {
                    *value -= own * rotation;
                });
            }
            self.clean.extend(Samples::Floats(values));
        }
    }
}
