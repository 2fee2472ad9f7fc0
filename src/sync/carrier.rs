//! The coarse frequency search: it finds the signals in the sampled band by the shape of its spectrum.

use std::sync::Arc;

use num_complex::Complex32;
use rustfft::{Fft, FftPlanner};

use crate::math::hann;

/// The slots that one estimate looks at. A frame's preamble and header are longer.
pub const SPAN: usize = 128;
/// The cells in one symbol rate, into which the spectrum's bins are pooled.
const CELLS: usize = 16;
/// The cells on each side of the carrier that are weighed. Every pulse has its main lobe there.
const REACH: usize = CELLS;
/// The weighed power of a signal over the band's median, at the least. Noise alone stays below.
const THRESHOLD: f32 = 1.7;
/// The most signals that are told apart.
pub const MAX_CARRIERS: usize = 4;
/// The weighed power of the weakest signal over that of the strongest: -27 dB, above a pulse's far side lobes.
const WEAKEST: f32 = 0.002;
/// The share of a peak to which the weighed power must fall before any higher peak, for it to be a signal of its own.
const VALLEY: f32 = 0.7;

pub struct CarrierFinder {
    nr: usize,
    fft: Arc<dyn Fft<f32>>,
    taper: Vec<f32>,
    weights: [f32; 2 * REACH + 1],
    bins: Vec<Complex32>,
    scratch: Vec<Complex32>,
    cells: Vec<f32>,
    smooth: Vec<f32>,
}

impl CarrierFinder {
    pub fn new(sps: usize, nr: usize) -> Self {
        let fft = FftPlanner::new().plan_fft_forward(SPAN * sps);
        Self {
            nr,
            taper: (0..SPAN * sps).map(|n| hann(n, SPAN * sps) as f32).collect(),
            weights: std::array::from_fn(|n| hann(n, 2 * REACH + 1) as f32),
            bins: vec![Complex32::ZERO; SPAN * sps],
            scratch: vec![Complex32::ZERO; fft.get_inplace_scratch_len()],
            cells: vec![0.0; CELLS * sps],
            smooth: vec![0.0; CELLS * sps],
            fft,
        }
    }

    /// Replaces `carriers` with those in [`SPAN`] slots of interleaved samples, in symbol rates, the strongest first.
    pub fn find(&mut self, samples: &[Complex32], carriers: &mut Vec<f64>) {
        self.cells.fill(0.0);
        for antenna in 0..self.nr {
            let own = samples[antenna..].iter().step_by(self.nr);
            let dc = own.clone().take(self.taper.len()).sum::<Complex32>() / self.taper.len() as f32;
            self.bins
                .iter_mut()
                .zip(own.zip(&self.taper))
                .for_each(|(bin, (x, taper))| *bin = (x - dc) * taper);
            self.fft.process_with_scratch(&mut self.bins, &mut self.scratch);
            for (cell, bins) in self.cells.iter_mut().zip(self.bins.chunks_exact(SPAN / CELLS)) {
                *cell += bins.iter().map(Complex32::norm_sqr).sum::<f32>();
            }
        }

        // DC, a spur or a leaking oscillator fills two cells at most, so a median of five drops it.
        let count = self.cells.len();
        for (cell, smooth) in self.smooth.iter_mut().enumerate() {
            let mut near: [_; 5] = std::array::from_fn(|k| self.cells[(cell + count + k - 2) % count]);
            *smooth = *near.select_nth_unstable_by(2, f32::total_cmp).1;
        }
        for (cell, score) in self.cells.iter_mut().enumerate() {
            let (below, above) = self.smooth.split_at((cell + count - REACH) % count);
            *score = above.iter().chain(below).zip(&self.weights).map(|(power, weight)| power * weight).sum();
        }

        // Signals may fill half of a wide band, so there the level of noise is taken from lower down.
        self.smooth.copy_from_slice(&self.cells);
        let rank = if count < 8 * CELLS { count / 2 } else { count / 3 };
        let floor = THRESHOLD * *self.smooth.select_nth_unstable_by(rank, f32::total_cmp).1;
        let scores = &self.cells;
        let top = scores.iter().copied().fold(0.0, f32::max);
        let stands_alone = |cell: usize, step: usize| {
            let mut others = (1..count).map(|distance| scores[(cell + distance * step) % count]);
            others
                .find(|&other| other > scores[cell] || other < VALLEY * scores[cell])
                .is_none_or(|other| other < scores[cell])
        };
        let is_peak = |&cell: &usize| {
            scores[cell] > floor.max(WEAKEST * top) && stands_alone(cell, 1) && stands_alone(cell, count - 1)
        };
        let mut peaks = [(0.0, 0); MAX_CARRIERS];
        for cell in (0..count).filter(is_peak) {
            if let Some(place) = peaks.iter().position(|peak| scores[cell] > peak.0) {
                peaks[place..].rotate_right(1);
                peaks[place] = (scores[cell], cell);
            }
        }
        carriers.clear();
        carriers.extend(peaks.iter().filter(|peak| peak.0 > 0.0).map(|&(_, cell)| {
            let middle = cell as f64 + 0.5 - 0.5 * CELLS as f64 / SPAN as f64;
            (if 2 * cell < count { middle } else { middle - count as f64 }) / CELLS as f64
        }));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::math::{complex_gaussian, random};

    #[test]
    fn noise_alone_shows_no_carrier() {
        let (mut random, mut finder) = (random(1, &[]), CarrierFinder::new(16, 1));
        let mut carriers = Vec::new();
        let mut look = || {
            finder
                .find(&Vec::from_iter((0..16 * SPAN).map(|_| complex_gaussian(&mut random))), &mut carriers);
            carriers.len()
        };
        assert!((0..500).map(|_| look()).sum::<usize>() <= 2);
    }
}
