//! The coarse frequency search: it finds the signals in the sampled band by the shape of its spectrum.

use std::sync::Arc;

use num_complex::Complex32;
use rustfft::{Fft, FftPlanner};

use padsm_common::math::{hann, sum_of};

/// Number of slots in one spectrum estimate. It is shorter than a frame's preamble plus header.
pub const SPAN: usize = 128;
/// FFT bins are pooled into frequency *cells*. This is the number of cells per symbol rate.
const CELLS: usize = 16;
/// Number of frequency cells on each side of a trial carrier whose power is summed. The main lobe of every
/// pulse lies within them.
const REACH: usize = CELLS;
/// Detection threshold: a signal's weighted power must be this many times the band's median. Noise alone
/// stays below it.
const THRESHOLD: f32 = 1.7;
/// The largest number of carriers that one estimate reports.
pub const MAX_CARRIERS: usize = 4;
/// Peaks weaker than this fraction of the strongest (-27 dB) are ignored, because they may be its far side
/// lobes.
const WEAKEST: f32 = 0.002;
/// A peak counts as a separate signal only if the power falls to this fraction of it on the way to any higher
/// peak.
const VALLEY: f32 = 0.7;

pub struct CarrierFinder {
    nr: usize,
    fft: Arc<dyn Fft<f32>>,
    taper: Vec<f32>,
    weights: [f32; 2 * REACH + 1],
    bins: Vec<Complex32>,
    scratch: Vec<Complex32>,
    cells: Vec<f32>,
    /// A copy of the cells' powers, extended cyclically at both ends.
    wrapped: Vec<f32>,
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
            wrapped: Vec::with_capacity(CELLS * sps + 2 * REACH),
            fft,
        }
    }

    /// Finds the signals in [`SPAN`] slots of antenna-interleaved samples. Replaces `carriers` with their
    /// frequencies in symbol rates, strongest first.
    pub fn find(&mut self, samples: &[Complex32], carriers: &mut Vec<f64>) {
        carriers.clear();
        self.measure_cells(samples);
        let count = self.cells.len();

        // DC, a spur or LO leakage fills at most two cells, so a five-cell median filter removes it.
        wrap_around(&self.cells, 2, &mut self.wrapped);
        self.cells.iter_mut().zip(self.wrapped.windows(5)).for_each(|(cell, near)| *cell = median(near));
        wrap_around(&self.cells, REACH, &mut self.wrapped);
        self.cells.fill(0.0);
        for (powers, weight) in self.wrapped.windows(count).zip(&self.weights) {
            self.cells.iter_mut().zip(powers).for_each(|(score, power)| *score += power * weight);
        }

        // Estimate the noise floor as the median cell power. In a wide band use the lower third instead,
        // because signals may fill half of it.
        let (scores, rank) = (&self.cells, if count < 8 * CELLS { count / 2 } else { count / 3 });
        let top = scores.iter().copied().fold(0.0, f32::max);
        if scores.iter().filter(|&score| THRESHOLD * score < top).count() <= rank {
            return;
        }
        self.wrapped.clone_from(scores);
        let floor = THRESHOLD * *self.wrapped.select_nth_unstable_by(rank, f32::total_cmp).1;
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
        carriers.extend(peaks.iter().filter(|peak| peak.0 > 0.0).map(|&(_, cell)| {
            let middle = cell as f64 + 0.5 - 0.5 * CELLS as f64 / SPAN as f64;
            (if 2 * cell < count { middle } else { middle - count as f64 }) / CELLS as f64
        }));
    }

    /// Fills `cells` with the power spectrum: each antenna's periodogram, with DC removed, summed over the
    /// antennas and pooled into cells.
    fn measure_cells(&mut self, samples: &[Complex32]) {
        self.cells.fill(0.0);
        for antenna in 0..self.nr {
            let own = self.bins.iter_mut().zip(samples.chunks_exact(self.nr));
            own.for_each(|(bin, sample)| *bin = sample[antenna]);
            let dc = sum_of(&self.bins, &self.bins, |value, _| value) / self.bins.len() as f32;
            self.bins.iter_mut().zip(&self.taper).for_each(|(bin, taper)| *bin = (*bin - dc) * taper);
            self.fft.process_with_scratch(&mut self.bins, &mut self.scratch);
            for (cell, bins) in self.cells.iter_mut().zip(self.bins.as_chunks::<{ SPAN / CELLS }>().0) {
                *cell += bins.iter().map(Complex32::norm_sqr).sum::<f32>();
            }
        }
    }
}

fn wrap_around(cells: &[f32], reach: usize, wrapped: &mut Vec<f32>) {
    wrapped.clear();
    for part in [&cells[cells.len() - reach..], cells, &cells[..reach]] {
        wrapped.extend_from_slice(part);
    }
}

/// The median of five values, without a branch.
fn median(values: &[f32]) -> f32 {
    let order = |a: f32, b: f32| if a < b { (a, b) } else { (b, a) };
    let (first, second) = (order(values[0], values[1]), order(values[2], values[3]));
    let (low, high) = order(order(first.0, second.0).1, order(first.1, second.1).0);
    order(low, order(high, values[4]).0).1
}

#[cfg(test)]
mod tests {
    use super::*;
    use padsm_common::math::{complex_gaussian, random};

    #[test]
    fn the_median_is_the_middle_one_in_any_order() {
        for digits in 0..5u32.pow(5) {
            let mut values = [1, 5, 25, 125, 625].map(|place| (digits / place % 5) as f32);
            assert_eq!(median(&values), *values.select_nth_unstable_by(2, f32::total_cmp).1);
        }
    }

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
