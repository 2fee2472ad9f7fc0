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
use crate::simd::{LINE, PLANE, Plane, prefetch};
use padsm_common::math::phasor;

/// The slots in a segment, and so the bins in one alias of its spectrum.
pub const BINS: usize = Training::FIRST.period();
/// The number of planes, and of octets, that hold one alias's bins.
pub const PLANES: usize = BINS / PLANE;
pub const OCTETS: usize = BINS / WIDTH;
/// The number of streams that one inverse FFT transforms at once.
pub const QUAD: usize = WIDTH / 2;
/// The number of butterflies in the first pass, which is the same for the forward and the inverse FFT.
const FIRST_PASS: usize = 36;
/// The output position of each first-pass butterfly: its index with the two base-6 digits exchanged.
static DIGIT_REVERSED: &[u8; FIRST_PASS] = &{
    let (mut places, mut index) = ([0; FIRST_PASS], 0);
    while index < FIRST_PASS {
        (places[index], index) = ((index % 6 * 6 + index / 6) as u8, index + 1);
    }
    places
};

/// One alias of a spectrum, from bin 0 up.
pub type Spectrum = [[Plane; 2]; PLANES];
/// The values of four streams in one slot.
pub type Quad = [Complex32; QUAD];

struct Twiddles {
    forward: ([[Complex32; 5]; 8], [[Complex32; 5]; 48]),
    half: ([[Complex32; 5]; 4], [[Complex32; 5]; 24]),
    /// The twiddle factors of the radix-2 step that separates even from odd slots.
    odd: [Row; OCTETS / 2],
}

static TWIDDLES: LazyLock<Twiddles> = LazyLock::new(|| {
    fn pass<const SPAN: usize>() -> [[Complex32; 5]; SPAN] {
        std::array::from_fn(|k| std::array::from_fn(|n| phasor(-((k * (n + 1)) as f64) / (6 * SPAN) as f64)))
    }
    let odd =
        std::array::from_fn(|group| Row::from_fn(|lane| phasor((group * WIDTH + lane) as f64 / BINS as f64)));
    Twiddles { forward: (pass(), pass()), half: (pass(), pass()), odd }
});

/// A sample type that the forward FFT can read: complex floats or 16-bit integers.
pub trait Value: bytemuck::Pod {
    /// The factor that turns the output of [`Value::octet`] into samples with a full scale of 1.
    const UNIT: f32;

    fn octet<S: Simd>(simd: S, values: &[Self; WIDTH]) -> Octet<S>;
}

impl Value for Complex32 {
    const UNIT: f32 = 1.0;

    #[inline(always)]
    fn octet<S: Simd>(simd: S, values: &[Self; WIDTH]) -> Octet<S> {
        let [low, high]: &[Quad; 2] = bytemuck::cast_ref(values);
        Octet::from_halves(simd, low, high)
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

/// The input of a forward FFT: eight signals, with one value of each in every slot.
pub struct Input<'a, V> {
    pub slots: &'a [[V; WIDTH]; BINS],
    /// The DC that is subtracted from each lane, and the phasor that each slot is then multiplied by.
    pub offsets: Row,
    pub factors: &'a [Complex32; BINS],
    /// The address of later input. The FFT prefetches as many bytes from there as `slots` has.
    pub upcoming: usize,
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
        let Input { slots, ref offsets, factors, mut upcoming } = *input;
        let outputs = self.rows.as_chunks_mut::<8>().0;
        for (first, &place) in (0..FIRST_PASS).zip(DIGIT_REVERSED) {
            macro_rules! slots {
                ($($n:literal)+) => {
                    [$(V::octet(simd, &slots[first + $n * FIRST_PASS])
                        .sub(Octet::read(simd, offsets))
                        .times_scalar(factors[first + $n * FIRST_PASS])),+]
                };
            }
            let ([a, b, c, d], [e, f, g, h]) = (dft4(slots!(0 2 4 6)), dft4(slots!(1 3 5 7)));
            // Multiply the odd half by the eighth roots of unity. `f` and `h` still lack a factor of 1/√2,
            // which the additions below apply.
            let (f, h) = (f.sub_j(f), h.add_j(h));
            let rows = &mut outputs[usize::from(place)];
            a.add(e).write(&mut rows[0]);
            a.sub(e).write(&mut rows[4]);
            b.add_scaled(FRAC_1_SQRT_2, f).write(&mut rows[1]);
            b.add_scaled(-FRAC_1_SQRT_2, f).write(&mut rows[5]);
            c.sub_j(g).write(&mut rows[2]);
            c.add_j(g).write(&mut rows[6]);
            d.add_scaled(-FRAC_1_SQRT_2, h).write(&mut rows[3]);
            d.add_scaled(FRAC_1_SQRT_2, h).write(&mut rows[7]);
        }
        // Prefetch during these two passes, whose own data are in the L1 cache. Each pass has 48 butterflies.
        let lines = size_of_val(slots) / (3 * 48 * LINE);
        radix6(simd, &mut self.rows[..], &self.twiddles.forward.0, || prefetch(&mut upcoming, lines));
        radix6(simd, &mut self.rows[..], &self.twiddles.forward.1, || prefetch(&mut upcoming, 2 * lines));
    }

    /// Returns eight bins of each of the eight signals, from bin `8·group` on.
    #[inline(always)]
    pub fn bins<S: Simd>(&self, simd: S, group: usize) -> [Octet<S>; WIDTH] {
        let rows = &self.rows.as_chunks::<WIDTH>().0[group];
        macro_rules! rows {
            ($($n:literal)+) => { [$(Octet::read(simd, &rows[$n])),+] };
        }
        Octet::transpose(simd, rows!(0 1 2 3 4 5 6 7))
    }

    /// The inverse FFT of four streams, without scaling. Only the slots in `kept` are stored, and that range
    /// must start and end on even slots. Slot `kept.start + n` goes to `output[n·stride]`.
    #[inline(always)]
    pub fn inverse<S: Simd>(
        &mut self,
        simd: S,
        spectra: &[Spectrum; QUAD],
        kept: Range<usize>,
        output: &mut [Quad],
        stride: usize,
    ) {
        let bins = &mut self.rows[..BINS / 2];
        for group in 0..OCTETS / 2 {
            let odd = Octet::read(simd, &self.twiddles.odd[group]);
            macro_rules! halves {
                ($stream:literal) => {{
                    let low = Octet::load_planes(simd, &spectra[$stream], group);
                    let high = Octet::load_planes(simd, &spectra[$stream], group + OCTETS / 2);
                    (low.add(high), low.sub(high).times(odd))
                }};
            }
            let (a, b, c, d) = (halves!(0), halves!(1), halves!(2), halves!(3));
            let by_bin = Octet::transpose(simd, [a.0, b.0, c.0, d.0, a.1, b.1, c.1, d.1]);
            for bin in 0..WIDTH {
                by_bin[bin].swapped().write(&mut bins[group * WIDTH + bin]);
            }
        }
        let rows = self.half_transform(simd);
        let rows = &rows[kept.start / 2..kept.end / 2];
        for pair in 0..rows.len() {
            let Octet { re, im } = Octet::read(simd, &rows[pair]).swapped();
            let (even, odd) = re.interleave(im);
            even.store_array(bytemuck::cast_mut(&mut output[2 * pair * stride]));
            odd.store_array(bytemuck::cast_mut(&mut output[(2 * pair + 1) * stride]));
        }
    }

    /// The forward FFT of four streams, without scaling. Slot `n` of the segment is `input[n·stride]`, and
    /// slots outside `live` count as zero. If `spectra` has fewer than four elements, the other streams are
    /// dropped.
    #[inline(always)]
    pub fn forward_streams<S: Simd>(
        &mut self,
        simd: S,
        (input, stride): (&[Quad], usize),
        live: Range<usize>,
        spectra: &mut [Spectrum],
    ) {
        const SILENT: &Quad = &[Complex32::ZERO; QUAD];
        let slot = |slot: usize| if live.contains(&slot) { &input[slot * stride] } else { SILENT };
        if stride == 1 && live.len() == BINS {
            for ([even, odd], row) in input[..BINS].as_chunks().0.iter().zip(&mut self.rows[..]) {
                Octet::from_halves(simd, even, odd).write(row);
            }
        } else {
            for pair in 0..BINS / 2 {
                Octet::from_halves(simd, slot(2 * pair), slot(2 * pair + 1)).write(&mut self.rows[pair]);
            }
        }
        self.half_transform(simd);
        for group in 0..OCTETS / 2 {
            let (halves, odd) =
                (self.bins(simd, OCTETS / 2 + group), Octet::read(simd, &self.twiddles.odd[group]));
            macro_rules! streams {
                ($($stream:literal)+) => {$(
                    if let Some(spectrum) = spectra.get_mut($stream) {
                        let turned = odd.inner(halves[QUAD + $stream]);
                        halves[$stream].add(turned).store_planes(spectrum, group);
                        halves[$stream].sub(turned).store_planes(spectrum, group + OCTETS / 2);
                    }
                )+};
            }
            streams!(0 1 2 3);
        }
    }

    /// Takes the 144-point FFT of the first half of the rows into the second half, and returns that second half.
    #[inline(always)]
    fn half_transform<S: Simd>(&mut self, simd: S) -> &[Row] {
        let [input, rows] = self.rows.as_chunks_mut::<{ BINS / 2 }>().0 else {
            unreachable!("there are two halves")
        };
        for (first, &place) in (0..FIRST_PASS).zip(DIGIT_REVERSED) {
            macro_rules! inputs {
                ($($n:literal)+) => { [$(Octet::read(simd, &input[first + $n * FIRST_PASS])),+] };
            }
            let (outputs, rows) =
                (dft4(inputs!(0 1 2 3)), &mut rows.as_chunks_mut::<4>().0[usize::from(place)]);
            for k in 0..4 {
                outputs[k].write(&mut rows[k]);
            }
        }
        radix6(simd, rows, &self.twiddles.half.0, || {});
        radix6(simd, rows, &self.twiddles.half.1, || {});
        rows
    }
}

/// One radix-6 pass, in place. It merges each six consecutive FFTs of `SPAN` points into one FFT.
#[inline(always)]
fn radix6<S: Simd, const SPAN: usize>(
    simd: S,
    rows: &mut [Row],
    twiddles: &[[Complex32; 5]; SPAN],
    mut each_butterfly: impl FnMut(),
) {
    for rows in rows.as_chunks_mut::<SPAN>().0.as_chunks_mut::<6>().0 {
        for k in 0..SPAN {
            each_butterfly();
            macro_rules! input {
                ($n:literal) => {
                    Octet::read(simd, &rows[$n][k]).times_scalar(twiddles[k][$n - 1])
                };
            }
            // The prime-factor algorithm needs no twiddles between the radices 3 and 2.
            let even = dft3([Octet::read(simd, &rows[0][k]), input!(2), input!(4)]);
            let odd = dft3([input!(3), input!(5), input!(1)]);
            even[0].add(odd[0]).write(&mut rows[0][k]);
            even[0].sub(odd[0]).write(&mut rows[3][k]);
            even[1].add(odd[1]).write(&mut rows[4][k]);
            even[1].sub(odd[1]).write(&mut rows[1][k]);
            even[2].add(odd[2]).write(&mut rows[2][k]);
            even[2].sub(odd[2]).write(&mut rows[5][k]);
        }
    }
}

#[inline(always)]
fn dft3<S: Simd>([a, b, c]: [Octet<S>; 3]) -> [Octet<S>; 3] {
    const SIN_60: f32 = 0.866_025_4;
    let (sum, difference) = (b.add(c), b.sub(c));
    let (middle, turned) = (a.add_scaled(-0.5, sum), Octet { re: difference.im, im: -difference.re });
    [a.add(sum), middle.add_scaled(SIN_60, turned), middle.add_scaled(-SIN_60, turned)]
}

#[inline(always)]
pub fn dft4<S: Simd>([a, b, c, d]: [Octet<S>; 4]) -> [Octet<S>; 4] {
    let ((sum, difference), (odd_sum, odd_difference)) = ((a.add(c), a.sub(c)), (b.add(d), b.sub(d)));
    [sum.add(odd_sum), difference.sub_j(odd_difference), sum.sub(odd_sum), difference.add_j(odd_difference)]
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
        let input = Input {
            slots: values.as_chunks().0.try_into().unwrap(),
            offsets: Row::default(),
            factors,
            upcoming: 0,
        };
        for backend in Backend::available() {
            let (mut fft, mut spectra) = (Fft::default(), [Spectrum::default(); WIDTH]);
            let (mut slots, mut streams) = ([Quad::default(); BINS], [Spectrum::default(); QUAD]);
            vectorized!(backend, simd => {
                fft.forward(simd, &input);
                for group in 0..OCTETS {
                    for (bins, spectrum) in fft.bins(simd, group).into_iter().zip(&mut spectra) {
                        bins.store_planes(spectrum, group);
                    }
                }
                fft.inverse(simd, spectra.last_chunk().unwrap(), 0..BINS, &mut slots, 1);
                fft.forward_streams(simd, (values.as_chunks().0, 2), 0..BINS, &mut streams);
            });
            let [streams, expected] = [&streams[..], &spectra[..QUAD]].map(bytemuck::cast_slice::<_, f32>);
            assert!(streams.iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-3), "{backend}");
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
