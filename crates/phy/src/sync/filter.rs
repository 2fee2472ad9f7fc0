//! The vector kernel behind every filter in the receiver.
//!
//! The samples are cut into rows, a block or a slot each, and transposed so that each lane holds
//! one row. From there on no arithmetic crosses lanes, at any number of samples per slot.

use fearless_simd::prelude::*;
use num_complex::Complex32;

use super::weights::Weights;
use super::window::{Starved, Window};
use crate::modem::Batch;
use crate::samples::{Cs16, Samples};
use crate::simd::{
    Backend, LINE, Lanes, MOST_GROUPS, PLANE, Plane, SQUARE, groups, load, prefetch, transpose, vectorized,
};

/// Describes up to [`PLANE`] rows of samples, one per SIMD lane. Lanes beyond `count` repeat the last row.
#[derive(Clone, Copy)]
pub struct Rows {
    pub first: i64,
    pub stride: usize,
    pub count: usize,
}

/// One filter output for each row and antenna: the dot product of `weights` with the row, starting at its
/// sample `offset`.
#[derive(Clone, Copy)]
pub struct Output<'a> {
    pub offset: usize,
    pub weights: &'a Weights,
}

pub struct Filter {
    backend: Backend,
    columns: Vec<Plane>,
}

impl Filter {
    pub fn new(backend: Backend) -> Self {
        Self { backend, columns: Vec::new() }
    }

    /// Filters `rows`. Output number `o` of each row goes to slot `o` of that row's lane in `batch`.
    pub fn run(
        &mut self,
        window: &Window,
        rows: Rows,
        outputs: &[Output],
        batch: &mut Batch,
    ) -> Result<(), Starved> {
        let nr = window.nr();
        let reach =
            outputs.iter().map(|output| output.offset + output.weights.floats.len()).max().unwrap_or(0);
        let values = (nr * reach).next_multiple_of(SQUARE);
        // Rows are read in whole transpose tiles of `SQUARE` values, so rounding up reads at most
        // `SQUARE - 1` extra samples.
        let spare = if values > nr * reach { SQUARE - 1 } else { 0 };
        let data = window.get(rows.first, (rows.count - 1) * rows.stride + reach + spare)?;
        if self.columns.len() < 2 * values {
            self.columns.resize(2 * values, Plane::default());
        }
        let upcoming = window.upcoming(rows.first + (rows.count * rows.stride) as i64);
        let job = Job { upcoming, nr, rows, values, outputs, columns: &mut self.columns, batch };
        match data {
            Samples::Floats(data) => vectorized!(self.backend, simd => job.run(simd, data)),
            Samples::Shorts(data) => vectorized!(self.backend, simd => job.run(simd, data)),
        }
        Ok(())
    }
}

struct Job<'a> {
    upcoming: usize,
    nr: usize,
    rows: Rows,
    /// Number of values read from each row.
    values: usize,
    outputs: &'a [Output<'a>],
    columns: &'a mut [Plane],
    batch: &'a mut Batch,
}

impl Job<'_> {
    #[inline(always)]
    fn run<S: Simd, V: Value>(self, simd: S, data: &[V]) {
        let Self { nr, rows, .. } = self;
        let words = size_of::<V>() / size_of::<f32>();
        let columns = &mut self.columns[..self.values * words];
        transpose(
            simd,
            bytemuck::cast_slice(data),
            nr * rows.stride * size_of::<V>(),
            rows.count - 1,
            columns,
        );
        // Prefetch as many upcoming bytes as these rows hold, spread evenly over the outputs.
        let (mut upcoming, lines) =
            (self.upcoming, size_of_val(data).div_ceil(LINE * nr * self.outputs.len()));
        for (slot, Output { offset, weights }) in self.outputs.iter().enumerate() {
            for (antenna, planes) in self.batch.slot_mut(slot).iter_mut().enumerate() {
                prefetch(&mut upcoming, lines);
                let columns = &columns[(nr * offset + antenna) * words..];
                V::weigh(simd, weights, weights.bias[antenna], columns, nr * words, planes);
            }
        }
    }
}

/// A sample type that the filter kernel can read: complex floats or 16-bit integers.
trait Value: bytemuck::Pod {
    /// Sets `sums` to `bias` plus the dot product of `weights` with every `step`th column of the transposed
    /// samples.
    fn weigh<S: Simd>(
        simd: S,
        weights: &Weights,
        bias: Complex32,
        columns: &[Plane],
        step: usize,
        sums: &mut [Plane; 2],
    );
}

impl Value for Complex32 {
    #[inline(always)]
    fn weigh<S: Simd>(
        simd: S,
        weights: &Weights,
        bias: Complex32,
        columns: &[Plane],
        step: usize,
        sums: &mut [Plane; 2],
    ) {
        let mut totals = [Lanes::splat(simd, bias); MOST_GROUPS];
        for (index, &coefficient) in weights.floats.iter().enumerate() {
            let (coefficient, value) =
                (Lanes::splat(simd, coefficient), [&columns[index * step].0, &columns[index * step + 1].0]);
            for (total, at) in totals.iter_mut().zip(groups(simd, PLANE)) {
                *total = total.add_product(coefficient, Lanes::load(simd, &value, at));
            }
        }
        for (total, at) in totals.iter().zip(groups(simd, PLANE)) {
            total.store(sums, at);
        }
    }
}

/// A 16-bit I/Q sample fits one 32-bit word. That halves the data to transpose, and one multiply-add
/// instruction computes two products.
impl Value for Cs16 {
    #[inline(always)]
    fn weigh<S: Simd>(
        simd: S,
        weights: &Weights,
        bias: Complex32,
        columns: &[Plane],
        step: usize,
        sums: &mut [Plane; 2],
    ) {
        let mut totals = [[S::i32s::splat(simd, 0); 2]; MOST_GROUPS];
        for (index, &[re, im]) in weights.shorts.iter().enumerate() {
            let re: S::i16s = S::u32s::splat(simd, re).bitcast();
            let im: S::i16s = S::u32s::splat(simd, im).bitcast();
            for (total, at) in totals.iter_mut().zip(groups(simd, PLANE)) {
                let value: S::i16s = load(simd, &columns[index * step].0, at).bitcast();
                total[0] += value.pairwise_dot_product(re);
                total[1] += value.pairwise_dot_product(im);
            }
        }
        for (&[re, im], at) in totals.iter().zip(groups(simd, PLANE)) {
            let re = S::f32s::float_from(re).mul_add(weights.unit, bias.re);
            let im = S::f32s::float_from(im).mul_add(weights.unit, bias.im);
            Lanes::<S> { re, im }.store(sums, at);
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::sync::weights::LONGEST_IN_INTEGERS;
    use padsm_common::math::{gaussian, phasor, random};

    /// Checks the filter of every SIMD back end against a scalar dot product, on floats and on integers.
    fn check(shorts: &[Cs16], nr: usize, count: usize, outputs: &[Output], tolerance: f32) {
        let mut scratch = Vec::new();
        let floats = Samples::Shorts(shorts).floats(Backend::default(), &mut scratch);
        for backend in Backend::available() {
            for (values, tolerance) in [(Samples::Floats(floats), 1e-5), (Samples::Shorts(shorts), tolerance)]
            {
                let (mut window, mut batch) = (Window::new(backend, nr, 0, true), Batch::new(2, nr));
                window.extend(values);
                let rows = Rows { first: 3, stride: 7, count };
                Filter::new(backend).run(&window, rows, outputs, &mut batch).unwrap();
                for (slot, Output { offset, weights }) in outputs.iter().enumerate() {
                    for (row, antenna) in (0..count * nr).map(|i| (i / nr, i % nr)) {
                        let samples = floats[(3 + 7 * row + offset) * nr + antenna..].iter().step_by(nr);
                        let sum: Complex32 =
                            weights.floats.iter().zip(samples).map(|(coefficient, x)| coefficient * x).sum();
                        let error = batch.get(row, slot, antenna) - sum - weights.bias[antenna];
                        assert!(error.norm() < tolerance, "{backend}, Nr={nr}: {error}");
                    }
                }
            }
        }
    }

    #[test]
    fn every_back_end_computes_the_plain_sums() {
        let mut random = random(6, &[]);
        let shorts: Vec<Cs16> = (0..2000).map(|_| [random.random(), random.random()]).collect();
        // At this scale the outputs have a magnitude near 1.
        let [short, long] = [6, LONGEST_IN_INTEGERS].map(|length| {
            let shape: Vec<_> = (0..length).map(|_| gaussian(&mut random) as f32).collect();
            let turns: Vec<_> = (0..length).map(|_| phasor(random.random())).collect();
            let mut weights = Weights::default();
            weights.set(&shape, &turns, (length as f32).sqrt().recip());
            weights.bias = std::array::from_fn(|antenna| Complex32::new(antenna as f32, -0.5));
            weights
        });
        let outputs = [Output { offset: 0, weights: &short }, Output { offset: 5, weights: &long }];
        for (nr, count) in [(1, 32), (2, 32), (3, 19), (4, 1)] {
            check(&shorts, nr, count, &outputs, 2e-3);
        }
    }

    #[test]
    fn integers_do_not_overflow_at_full_scale() {
        for length in [1, 6, LONGEST_IN_INTEGERS] {
            let mut weights = Weights::default();
            weights.set(&vec![1.0; length], &vec![phasor(0.125); length], (length as f32).recip());
            check(&[[i16::MIN; 2]; 2000], 2, 32, &[Output { offset: 0, weights: &weights }], 2e-3);
        }
    }
}
