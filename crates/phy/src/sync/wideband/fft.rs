//! FFTs over the 288 slots of a segment, with a different signal in each of eight vector lanes.
//!
//! No butterfly crosses lanes, and every twiddle factor is a scalar. The forward transform takes the values of each slot
//! as they lie in the input, so its lanes are the sample phases of the antennas. The inverse transform makes eight
//! lanes of the even and the odd slots of four streams. Both decimate in time: 288 = 8·6·6, and 144 = 4·6·6.

use std::f32::consts::FRAC_1_SQRT_2;
use std::ops::Range;
use std::sync::LazyLock;

use fearless_simd::prelude::*;
use fearless_simd::{f32x8, i32x8};
use num_complex::Complex32;

use super::octet::{Octet, Row, WIDTH};
use crate::frame::wideband::Training;
use crate::samples::{Cs16, FULL_SCALE};
use crate::simd::{PLANE, Plane};
use padsm_common::math::phasor;

/// The slots in a segment, and so the bins in one alias of its spectrum.
pub const BINS: usize = Training::FIRST.period();
/// The planes, and the octets, that hold those bins.
pub const PLANES: usize = BINS / PLANE;
pub const OCTETS: usize = BINS / WIDTH;
/// The streams that one inverse transform takes.
pub const QUAD: usize = WIDTH / 2;
/// The butterflies in the first pass of either transform.
const FIRST_PASS: usize = 36;

/// One alias of a spectrum, from bin 0 up.
pub type Spectrum = [[Plane; 2]; PLANES];
/// Four streams in one slot.
pub type Quad = [Complex32; QUAD];

struct Twiddles {
    forward: ([[Complex32; 5]; 8], [[Complex32; 5]; 48]),
    inverse: ([[Complex32; 5]; 4], [[Complex32; 5]; 24]),
    /// Those of the radix-2 step that parts even from odd slots.
    odd: [Row; OCTETS / 2],
}

static TWIDDLES: LazyLock<Twiddles> = LazyLock::new(|| {
    fn pass<const SPAN: usize>() -> [[Complex32; 5]; SPAN] {
        std::array::from_fn(|k| std::array::from_fn(|n| phasor(-((k * (n + 1)) as f64) / (6 * SPAN) as f64)))
    }
    let odd =
        std::array::from_fn(|group| Row::from_fn(|lane| phasor((group * WIDTH + lane) as f64 / BINS as f64)));
    Twiddles { forward: (pass(), pass()), inverse: (pass(), pass()), odd }
});

/// A form in which complex values are stored.
pub trait Value: bytemuck::Pod {
    /// The value that [`Value::octet`] gives as 1.
    const UNIT: f32;

    fn octet<S: Simd>(simd: S, values: &[Self; WIDTH]) -> Octet<S>;
}

impl Value for Complex32 {
    const UNIT: f32 = 1.0;

    #[inline(always)]
    fn octet<S: Simd>(simd: S, values: &[Self; WIDTH]) -> Octet<S> {
        let [low, high]: &[[f32; WIDTH]; 2] = bytemuck::cast_ref(values);
        let (re, im) = f32x8::load_array_ref(simd, low).deinterleave(f32x8::load_array_ref(simd, high));
        Octet { re, im }
    }
}

impl Value for Cs16 {
    /// Each part is converted from the upper half of a 32-bit word.
    const UNIT: f32 = 1.0 / (FULL_SCALE * 65_536.0);

    #[inline(always)]
    fn octet<S: Simd>(simd: S, values: &[Self; WIDTH]) -> Octet<S> {
        let words = i32x8::load_array(simd, bytemuck::cast(*values));
        Octet { re: f32x8::float_from(words << 16), im: f32x8::float_from(words & !0xffff) }
    }
}

/// The eight signals that a forward transform takes.
pub struct Input<'a, V> {
    /// The first eight values are those of the slot `live.start`, and each later slot's are `stride` values on.
    pub values: &'a [V],
    pub stride: usize,
    /// The slots that `values` has. `factors` must be zero for all others.
    pub live: Range<usize>,
    /// What is subtracted from each lane, and what each slot is then multiplied by.
    pub offsets: Row,
    pub factors: &'a [Complex32; BINS],
}

impl<V: Value> Input<'_, V> {
    #[inline(always)]
    fn slot<S: Simd>(&self, simd: S, slot: usize) -> Octet<S> {
        // A slot before the live ones wraps round, and then reads the last.
        let (index, last) = (slot.wrapping_sub(self.live.start), self.live.end - self.live.start - 1);
        let first = if index < last { index } else { last } * self.stride;
        let values = self.values[first..first + WIDTH].try_into().expect("the length is right");
        V::octet(simd, values).minus(Octet::load(simd, &self.offsets)).times_scalar(self.factors[slot])
    }
}

pub struct Fft {
    twiddles: &'static Twiddles,
    rows: Box<[Row; BINS]>,
}

impl Default for Fft {
    fn default() -> Self {
        Self { twiddles: &TWIDDLES, rows: Box::new([Row::default(); BINS]) }
    }
}

impl Fft {
    /// Transforms `input`, without scaling. [`Fft::bins`] then reads the result.
    #[inline(always)]
    pub fn forward<S: Simd, V: Value>(&mut self, simd: S, input: &Input<V>) {
        let outputs = self.rows.as_chunks_mut::<8>().0;
        for first in 0..FIRST_PASS {
            macro_rules! slots {
                ($($n:literal)+) => { [$(input.slot(simd, first + $n * FIRST_PASS)),+] };
            }
            let ([a, b, c, d], [e, f, g, h]) = (dft4(slots!(0 2 4 6)), dft4(slots!(1 3 5 7)));
            // The odd half times the eighth roots of unity, but for a factor of √2 on two of them.
            let (f, h) = (f.minus_j(f), h.plus_j(h));
            let rows = &mut outputs[first % 6 * 6 + first / 6];
            a.plus(e).store(&mut rows[0]);
            a.minus(e).store(&mut rows[4]);
            b.plus_scaled(FRAC_1_SQRT_2, f).store(&mut rows[1]);
            b.plus_scaled(-FRAC_1_SQRT_2, f).store(&mut rows[5]);
            c.minus_j(g).store(&mut rows[2]);
            c.plus_j(g).store(&mut rows[6]);
            d.plus_scaled(-FRAC_1_SQRT_2, h).store(&mut rows[3]);
            d.plus_scaled(FRAC_1_SQRT_2, h).store(&mut rows[7]);
        }
        radix6(simd, &mut self.rows[..], &self.twiddles.forward.0);
        radix6(simd, &mut self.rows[..], &self.twiddles.forward.1);
    }

    /// For each of the eight signals, its bins from `8·group` on.
    #[inline(always)]
    pub fn bins<S: Simd>(&self, simd: S, group: usize) -> [Octet<S>; WIDTH] {
        let rows = &self.rows.as_chunks::<WIDTH>().0[group];
        macro_rules! rows {
            ($($n:literal)+) => { [$(Octet::load(simd, &rows[$n])),+] };
        }
        Octet::transpose(simd, rows!(0 1 2 3 4 5 6 7))
    }

    /// Transforms four spectra back, without scaling. The slots `kept`, whose ends are even, go to every
    /// `stride`-th of `output`.
    #[inline(always)]
    pub fn inverse<S: Simd>(
        &mut self,
        simd: S,
        spectra: &[Spectrum; QUAD],
        kept: Range<usize>,
        output: &mut [Quad],
        stride: usize,
    ) {
        let [bins, rows] = self.rows.as_chunks_mut::<{ BINS / 2 }>().0 else {
            unreachable!("there are two halves")
        };
        for group in 0..OCTETS / 2 {
            let odd = Octet::load(simd, &self.twiddles.odd[group]);
            macro_rules! halves {
                ($stream:literal) => {{
                    let low = Octet::load_planes(simd, &spectra[$stream], group);
                    let high = Octet::load_planes(simd, &spectra[$stream], group + OCTETS / 2);
                    (low.plus(high), low.minus(high).times(odd))
                }};
            }
            let (a, b, c, d) = (halves!(0), halves!(1), halves!(2), halves!(3));
            let by_bin = Octet::transpose(simd, [a.0, b.0, c.0, d.0, a.1, b.1, c.1, d.1]);
            for bin in 0..WIDTH {
                by_bin[bin].swapped().store(&mut bins[group * WIDTH + bin]);
            }
        }
        for first in 0..FIRST_PASS {
            macro_rules! bins {
                ($($n:literal)+) => { [$(Octet::load(simd, &bins[first + $n * FIRST_PASS])),+] };
            }
            let (outputs, at) = (dft4(bins!(0 1 2 3)), 4 * (first % 6 * 6 + first / 6));
            for k in 0..4 {
                outputs[k].store(&mut rows[at + k]);
            }
        }
        radix6(simd, rows, &self.twiddles.inverse.0);
        radix6(simd, rows, &self.twiddles.inverse.1);
        let rows = &rows[kept.start / 2..kept.end / 2];
        for pair in 0..rows.len() {
            let Octet { re, im } = Octet::load(simd, &rows[pair]).swapped();
            let (even, odd) = re.interleave(im);
            even.store_array(bytemuck::cast_mut(&mut output[2 * pair * stride]));
            odd.store_array(bytemuck::cast_mut(&mut output[(2 * pair + 1) * stride]));
        }
    }
}

/// Merges each six transforms of `SPAN` points into one, in place.
#[inline(always)]
fn radix6<S: Simd, const SPAN: usize>(simd: S, rows: &mut [Row], twiddles: &[[Complex32; 5]; SPAN]) {
    for rows in rows.as_chunks_mut::<SPAN>().0.as_chunks_mut::<6>().0 {
        for k in 0..SPAN {
            macro_rules! input {
                ($n:literal) => {
                    Octet::load(simd, &rows[$n][k]).times_scalar(twiddles[k][$n - 1])
                };
            }
            // The prime-factor algorithm needs no twiddles between the radices 3 and 2.
            let even = dft3([Octet::load(simd, &rows[0][k]), input!(2), input!(4)]);
            let odd = dft3([input!(3), input!(5), input!(1)]);
            even[0].plus(odd[0]).store(&mut rows[0][k]);
            even[0].minus(odd[0]).store(&mut rows[3][k]);
            even[1].plus(odd[1]).store(&mut rows[4][k]);
            even[1].minus(odd[1]).store(&mut rows[1][k]);
            even[2].plus(odd[2]).store(&mut rows[2][k]);
            even[2].minus(odd[2]).store(&mut rows[5][k]);
        }
    }
}

#[inline(always)]
pub fn dft3<S: Simd>([a, b, c]: [Octet<S>; 3]) -> [Octet<S>; 3] {
    const SIN_60: f32 = 0.866_025_4;
    let (sum, difference) = (b.plus(c), b.minus(c));
    let (middle, turned) = (a.plus_scaled(-0.5, sum), Octet { re: difference.im, im: -difference.re });
    [a.plus(sum), middle.plus_scaled(SIN_60, turned), middle.plus_scaled(-SIN_60, turned)]
}

#[inline(always)]
pub fn dft4<S: Simd>([a, b, c, d]: [Octet<S>; 4]) -> [Octet<S>; 4] {
    let ((sum, difference), (odd_sum, odd_difference)) = ((a.plus(c), a.minus(c)), (b.plus(d), b.minus(d)));
    [
        sum.plus(odd_sum),
        difference.minus_j(odd_difference),
        sum.minus(odd_sum),
        difference.plus_j(odd_difference),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::simd::{Backend, vectorized};
    use padsm_common::math::{complex_gaussian, random};

    #[test]
    fn the_forward_transform_is_the_dft_and_the_inverse_undoes_it() {
        let mut random = random(1, &[]);
        let values = Vec::from_iter((0..BINS * WIDTH).map(|_| complex_gaussian(&mut random)));
        let factors = &[Complex32::ONE; BINS];
        let input = Input { values: &values, stride: WIDTH, live: 0..BINS, offsets: Row::default(), factors };
        for backend in Backend::available() {
            let (mut fft, mut spectra) = (Fft::default(), [Spectrum::default(); WIDTH]);
            let mut slots = [Quad::default(); BINS];
            vectorized!(backend, simd => {
                fft.forward(simd, &input);
                for group in 0..OCTETS {
                    for (bins, spectrum) in fft.bins(simd, group).into_iter().zip(&mut spectra) {
                        bins.store_planes(spectrum, group);
                    }
                }
                fft.inverse(simd, spectra.last_chunk().unwrap(), 0..BINS, &mut slots, 1);
            });
            for (lane, bin) in (0..BINS).map(|bin| (bin % 7, bin)) {
                let term = |n: usize| values[n * WIDTH + lane] * phasor(-((n * bin) as f64) / BINS as f64);
                let [re, im] = spectra[lane][bin / PLANE].map(|plane| plane.0[bin % PLANE]);
                assert!(
                    (Complex32::new(re, im) - (0..BINS).map(term).sum::<Complex32>()).norm() < 1e-3,
                    "{backend}"
                );
            }
            for (slot, values) in slots.iter().zip(values.chunks(WIDTH)) {
                assert!(
                    slot.iter().zip(&values[QUAD..]).all(|(a, b)| (a / BINS as f32 - b).norm() < 1e-5),
                    "{backend}"
                );
            }
        }
    }
}
