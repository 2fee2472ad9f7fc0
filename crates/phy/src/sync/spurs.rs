//! The spur canceller: the receiver's input, with steady tones subtracted once they have been seen.
//!
//! It measures only when it is asked to, so a clean stream passes it by.

use std::hash::{Hash, Hasher};
use std::ops::Range;

use num_complex::Complex32;

use super::tones::{Guess, MAX_TONES, Tone, ToneEstimator};
use super::{Starved, Window};
use crate::modem::MAX_NR;
use crate::samples::Samples;
use crate::simd::{Backend, vectorized};
use padsm_common::math::{phasor, ramp};

/// The samples that a tone is synthesised in at a time. They are counted from the start of the fit, so
/// that rounding does not depend on how the input is cut.
const RUN: usize = 256;

/// Where a fit looks for tones, beside those that the canceller knows.
#[derive(Clone, Copy)]
pub enum Scope {
    Known,
    /// In the whole band. The frequency, in cycles per slot, is that of a line seen after the matched
    /// filter, where the signal could be subtracted. It is tried with a lower threshold.
    Band(Option<f64>),
}

pub struct SpurCanceller {
    backend: Backend,
    sps: usize,
    pub raw: Window,
    /// The same samples without `tones` and `dc`, while there are tones.
    clean: Window,
    released: i64,
    estimator: ToneEstimator,
    /// The samples that the tones were fitted to.
    fitted: Range<i64>,
    tones: Vec<Tone>,
    dc: [Complex32; MAX_NR],
    /// Each tone over a [`RUN`], at its amplitudes, with the antennas interleaved.
    runs: Vec<Complex32>,
    /// The frequencies of the tones in the latest body. They may be too weak to show in a shorter fit.
    remembered: Vec<f64>,
    guesses: Vec<Guess>,
    scratch: Vec<Complex32>,
}

impl SpurCanceller {
    /// Takes an empty window that can be read from `silence` samples before the stream.
    pub fn new(backend: Backend, sps: usize, raw: Window, silence: usize) -> Self {
        Self {
            backend,
            sps,
            clean: Window::new(backend, raw.nr(), 0, false),
            estimator: ToneEstimator::new(backend, sps, raw.nr()),
            raw,
            released: -(silence as i64),
            fitted: 0..0,
            tones: Vec::with_capacity(MAX_TONES),
            dc: Default::default(),
            runs: Vec::new(),
            remembered: Vec::with_capacity(MAX_TONES),
            guesses: Vec::with_capacity(2 * MAX_TONES + 3),
            scratch: Vec::new(),
        }
    }

    /// Moves every position on by `samples`.
    pub fn age(&mut self, samples: i64) {
        self.raw.age(samples);
        self.released += samples;
    }

    /// See [`Synchroniser::begin_at`](super::Synchroniser::begin_at).
    pub fn begin_at(&mut self, position: i64, silence: usize, model: &Self) {
        self.raw.begin_at(position, silence);
        self.raw.mapping.clone_from(&model.raw.mapping);
        (self.released, self.fitted) = (position - silence as i64, 0..0);
        self.tones.clear();
        self.remembered.clone_from(&model.remembered);
    }

    /// All that it carries over to the samples from `oldest` on.
    pub fn hash(&self, oldest: i64, state: &mut impl Hasher) {
        let is_live = !self.tones.is_empty();
        (
            self.tones.len(),
            self.remembered.len(),
            (is_live || self.fitted.end > oldest).then_some(&self.fitted),
        )
            .hash(state);
        self.remembered.iter().for_each(|frequency| state.write_u64(frequency.to_bits()));
        for Tone { frequency, amplitudes } in &self.tones {
            state.write_u64(frequency.to_bits());
            [amplitudes, &self.dc].iter().for_each(|values| state.write(bytemuck::cast_slice(*values)));
        }
    }

    #[inline(always)]
    pub fn window(&self) -> &Window {
        if self.tones.is_empty() { &self.raw } else { &self.clean }
    }

    /// The number of tones that are being subtracted.
    pub fn tones(&self) -> usize {
        self.tones.len()
    }

    /// Whether there are tones that the next frame should be fitted for.
    pub fn expects_tones(&self) -> bool {
        !(self.tones.is_empty() && self.remembered.is_empty())
    }

    pub fn extend(&mut self, values: Samples) {
        self.raw.extend(values);
        self.subtract();
    }

    /// Lets go of the samples before `start`.
    pub fn release(&mut self, start: i64) {
        self.released = self.released.max(start.min(self.raw.end()));
        self.raw.release(start);
        if !self.tones.is_empty() {
            self.clean.release(start);
        }
    }

    /// Fits the tones to a range of samples that was not released, and subtracts them from all that are
    /// held and all that follow. Asking for the known tones twice in a row does nothing.
    pub fn fit(&mut self, range: Range<i64>, scope: Scope) -> Result<(), Starved> {
        if range == self.fitted && matches!(scope, Scope::Known) {
            return Ok(());
        }
        let samples = self.raw.get(range.start, (range.end - range.start).max(0) as usize)?;
        // The remembered frequencies come from longer fits, so they go first.
        let known = self.remembered.iter().copied().chain(self.tones.iter().map(|tone| tone.frequency));
        self.guesses.clear();
        self.guesses.extend(known.map(|frequency| Guess { frequency, is_sure: false }));
        if let Scope::Band(Some(line)) = scope {
            // After the matched filter, tones that are a symbol rate apart look alike.
            let guess =
                |alias: f64| Guess { frequency: (line + alias) / self.sps as f64, is_sure: alias == 0.0 };
            self.guesses.extend([-1.0, 1.0, 0.0].map(guess));
        }
        let (samples, search) =
            (samples.floats(self.backend, &mut self.scratch), matches!(scope, Scope::Band(_)));
        self.dc = self.estimator.estimate(samples, &self.guesses, search, &mut self.tones);
        self.fitted = range;

        self.runs.clear();
        for tone in &self.tones {
            let mut carrier = [Complex32::ZERO; RUN];
            ramp(tone.frequency, &mut carrier);
            let amplitudes = &tone.amplitudes[..self.raw.nr()];
            carrier.iter().for_each(|phasor| self.runs.extend(amplitudes.iter().map(|gain| gain * phasor)));
        }
        self.clean.restart(self.released);
        self.subtract();
        Ok(())
    }

    /// Whether the latest fit was to this range.
    pub fn is_fitted_to(&self, range: &Range<i64>) -> bool {
        self.fitted == *range
    }

    /// Keeps the present tones' frequencies for later fits, in place of those kept before.
    pub fn remember(&mut self) {
        self.remembered.clear();
        self.remembered.extend(self.tones.iter().map(|tone| tone.frequency));
    }

    /// Brings the clean window up to the end of the raw one.
    fn subtract(&mut self) {
        let nr = self.raw.nr();
        while !self.tones.is_empty() && self.clean.end() < self.raw.end() {
            let (start, elapsed) = (self.clean.end(), self.clean.end() - self.fitted.start);
            let within = elapsed.rem_euclid(RUN as i64) as usize;
            let length = (RUN - within).min((self.raw.end() - start) as usize);
            let Ok(samples) = self.raw.get(start, length) else { return };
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
