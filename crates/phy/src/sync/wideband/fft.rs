//! FFTs over the 288 slots of a segment, in [fixed point](super::fixed), with a different sequence in each of 16 lanes.
//!
//! No butterfly crosses lanes, and every twiddle factor is a scalar. The lanes are polyphase components, in the order in
//! which the values lie in memory. For received samples they are the even and the odd slots of eight signals, with
//! 144 = 4·6·6 points each. For four streams they are every fourth slot, with 72 = 2·6·6 points each.

use std::ops::Range;
use std::sync::LazyLock;

use fearless_simd::prelude::*;
use fearless_simd::{f32x4, f32x8, f32x16};
use num_complex::Complex32;

use super::fixed::{Factor, Fixed, FixedSpectrum, ONE, Row, WIDTH, product, rounded, transpose, zip_halves};
use super::input::{Level, Pair, SIGNALS, Value};
use crate::frame::wideband::Training;
use crate::samples::Cs16;
use crate::simd::{LINE, PLANE, Plane, prefetch};
use padsm_common::math::phasor;

/// The slots in a segment, and so the bins in one alias of its spectrum.
pub const BINS: usize = Training::FIRST.period();
/// The number of planes that hold one alias's bins.
pub const PLANES: usize = BINS / PLANE;
/// The points of the FFT of received samples, and of the FFT of streams.
pub const HALF: usize = BINS / 2;
const QUARTER: usize = BINS / 4;
/// The number of streams that one FFT transforms at once.
pub const QUAD: usize = 4;
/// The magnitude of the mixer's phasors. The input is that much larger, so its own rounding errors do not count.
pub const MIXER_GAIN: f32 = 0.25;
/// The gain of the radix-4 step between a stream's spectrum and its polyphase components.
pub const STREAM_GAIN: f32 = 0.25;
/// The highest RMS value of a spectrum's integers at which the inverse FFT cannot overflow, even if it gives an impulse.
pub const IMPULSE_RMS: f32 = CEILING / (STREAM_GAIN * BINS as f32);
/// The largest magnitude inside an FFT. It leaves room for rounding errors.
const CEILING: f32 = 32_000.0;
/// The first bin of each vector of a stream's polyphase component. The last vector overlaps the one before.
const QUARTER_VECTORS: [usize; 5] = [0, 16, 32, 48, QUARTER - WIDTH];
/// The number of butterflies in the first pass of either FFT.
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
    half: ([[Factor; 5]; 4], [[Factor; 5]; 24]),
    quarter: ([[Factor; 5]; 2], [[Factor; 5]; 12]),
    /// The factors of the streams' radix-4 step, by vector of bins and by slot.
    streams: [[Row; 4]; QUARTER_VECTORS.len()],
}

static TWIDDLES: LazyLock<Twiddles> = LazyLock::new(|| {
    use std::array::from_fn;
    fn pass<const SPAN: usize>() -> [[Factor; 5]; SPAN] {
        from_fn(|k| from_fn(|n| Factor::new(phasor(-((k * (n + 1)) as f64) / (6 * SPAN) as f64))))
    }
    let streams = QUARTER_VECTORS.map(|bin| {
        from_fn(|slot| {
            Row::from_fn(|lane| phasor(-(((bin + lane) * slot) as f64) / BINS as f64) * STREAM_GAIN)
        })
    });
    Twiddles { half: (pass(), pass()), quarter: (pass(), pass()), streams }
});

/// The input of a forward FFT of received samples.
pub struct Input<'a, V> {
    pub pairs: &'a [Pair<V>; HALF],
    /// The pairs outside this range have phasors of 0.
    pub live: Range<usize>,
    pub level: Level,
    /// Whether the signals alternate between two antennas, and each antenna's signals must have one gain.
    pub shares_gains: bool,
    /// The mixer's phasor for each slot, times [`MIXER_GAIN`].
    pub phasors: &'a [Factor; HALF],
    /// The address of later input. The FFT prefetches as many bytes from there as `pairs` has.
    pub upcoming: usize,
}

pub struct Fft {
    twiddles: &'static Twiddles,
    rows: Box<[Row; HALF]>,
    square: Box<[Row; WIDTH]>,
}

impl Default for Fft {
    fn default() -> Self {
        Self { twiddles: &TWIDDLES, rows: Box::new([Row::default(); HALF]), square: Box::default() }
    }
}

impl Fft {
    /// Transforms the even and the odd slots of each signal. [`Fft::bins`] then reads the result. Returns the unit of
    /// each signal's bins.
    #[inline(always)]
    pub fn forward<S: Simd, V: Value>(&mut self, simd: S, input: &Input<V>) -> [f32; SIGNALS] {
        let Input { pairs, ref live, ref level, shares_gains, phasors, mut upcoming } = *input;
        let mut norms = V::norms(simd, &pairs[live.clone()], level);
        if shares_gains {
            let [a, b, c, d, e, f, g, h] = norms.to_array();
            let (first, second) = (a.max(c).max(e.max(g)), b.max(d).max(f.max(h)));
            norms = f32x8::load_array(simd, [first, second, first, second, first, second, first, second]);
        }
        let units = norms * ((HALF as f32).sqrt() / CEILING);
        let converter = V::converter(simd, level, (units * MIXER_GAIN).recip());
        match V::amplifies(&converter) {
            true => self.first_pass::<S, V, true>(simd, pairs, &converter, phasors),
            false => self.first_pass::<S, V, false>(simd, pairs, &converter, phasors),
        }
        // Prefetch during these two passes, whose own data are in the L1 cache. Each pass has 24 butterflies.
        let lines = size_of_val(pairs) / (2 * 24 * LINE);
        radix6(simd, &mut self.rows[..], &self.twiddles.half.0, || prefetch(&mut upcoming, lines));
        radix6(simd, &mut self.rows[..], &self.twiddles.half.1, || prefetch(&mut upcoming, lines));
        units.to_array()
    }

    #[inline(always)]
    fn first_pass<S: Simd, V: Value, const AMPLIFIES: bool>(
        &mut self,
        simd: S,
        pairs: &[Pair<V>; HALF],
        converter: &V::Converter<S>,
        phasors: &[Factor; HALF],
    ) {
        let outputs = self.rows.as_chunks_mut::<4>().0;
        for (first, &place) in (0..FIRST_PASS).zip(DIGIT_REVERSED) {
            macro_rules! inputs {
                ($($n:literal)+) => {
                    [$(V::convert::<S, AMPLIFIES>(simd, &pairs[first + $n * FIRST_PASS], converter)
                        .times(Fixed::splat(simd, &phasors[first + $n * FIRST_PASS]))),+]
                };
            }
            write(dft4(inputs!(0 1 2 3)), &mut outputs[usize::from(place)]);
        }
    }

    /// Returns 16 bins from `bin` on, for the even and then the odd slots of each signal in turn.
    #[inline(always)]
    pub fn bins<S: Simd>(&mut self, simd: S, bin: usize) -> &[Row; WIDTH] {
        transpose(simd, self.rows[bin..].first_chunk().expect("the bins exist"), &mut self.square);
        &self.square
    }

    /// The inverse FFT of four streams, without scaling. Only the slots in `kept` are stored, and that range must start and
    /// end on a multiple of four. Slot `kept.start + n` goes to `output[n·stride]`, in each stream's `units`.
    #[inline(always)]
    pub fn inverse<S: Simd>(
        &mut self,
        simd: S,
        spectra: &[FixedSpectrum; QUAD],
        units: &[f32; QUAD],
        kept: Range<usize>,
        (output, stride): (&mut [[Cs16; QUAD]], usize),
    ) {
        let [bins, rows] = self.rows.as_chunks_mut::<QUARTER>().0 else {
            unreachable!("there are two halves")
        };
        for (bin, twiddles) in QUARTER_VECTORS.into_iter().zip(&self.twiddles.streams) {
            for (stream, spectrum) in spectra.iter().enumerate() {
                macro_rules! quarters {
                    ($($n:literal)+) => { [$(spectrum.get(simd, bin + $n * QUARTER).swapped()),+] };
                }
                // In this order of the lanes, interleaving the parts below gives the slots in their order.
                let slots = dft4(quarters!(0 1 2 3));
                slots[0].scaled((STREAM_GAIN * 32_768.0) as i16).write(&mut self.square[stream]);
                for (slot, lane) in [(1, 8), (2, 4), (3, 12)] {
                    slots[slot]
                        .times(Fixed::read(simd, &twiddles[slot]))
                        .write(&mut self.square[lane + stream]);
                }
            }
            transpose(simd, &self.square, bins[bin..].first_chunk_mut().expect("the bins exist"));
        }
        for (first, &place) in (0..FIRST_PASS).zip(DIGIT_REVERSED) {
            let (a, b) = (Fixed::read(simd, &bins[first]), Fixed::read(simd, &bins[first + FIRST_PASS]));
            write([a.add(b), a.sub(b)], &mut rows.as_chunks_mut().0[usize::from(place)]);
        }
        radix6(simd, rows, &self.twiddles.quarter.0, || {});
        radix6(simd, rows, &self.twiddles.quarter.1, || {});
        // The change of unit is a factor under 1, and then a whole factor.
        let gains = f32x4::from_fn(simd, |stream| spectra[stream].unit / (STREAM_GAIN * units[stream]));
        let whole = gains.ceil().max(1.0);
        let down = rounded(simd, f32x16::block_splat(gains / whole).as_slice(), ONE);
        let up = rounded(simd, f32x16::block_splat(whole).as_slice(), 1.0);
        let rows = &rows[kept.start / 4..kept.end / 4];
        macro_rules! slots {
            ($row:ident) => {{
                let Fixed { re, im } = Fixed::read(simd, $row).swapped();
                zip_halves(product(re, down) * up, product(im, down) * up)
            }};
        }
        if stride == 1 {
            for (row, output) in rows.iter().zip(output.as_chunks_mut::<4>().0) {
                let ([early, late], output): (_, &mut [[i16; WIDTH]; 2]) =
                    (slots!(row), bytemuck::cast_mut(output));
                early.store_array(&mut output[0]);
                late.store_array(&mut output[1]);
            }
            return;
        }
        for (index, row) in rows.iter().enumerate() {
            let [early, late] = slots!(row);
            for (slot, quad) in
                [early.split().0, early.split().1, late.split().0, late.split().1].into_iter().enumerate()
            {
                quad.store_array(bytemuck::cast_mut(&mut output[(4 * index + slot) * stride]));
            }
        }
    }

    /// The forward FFT of four streams, without scaling. If `spectra` has fewer than four elements, the other streams
    /// are dropped.
    #[inline(always)]
    pub fn forward_streams<S: Simd>(&mut self, simd: S, slots: &[Quad; BINS], spectra: &mut [FixedSpectrum]) {
        // Two slots of four streams count as one slot of eight signals.
        let (pairs, level): (&[Pair<Complex32>], _) =
            (bytemuck::cast_slice(slots), Level { dc: Default::default(), scale: 1.0 });
        let (first, second) = Complex32::norms(simd, pairs, &level).split();
        let units = first.max(second) * ((QUARTER as f32).sqrt() / CEILING);
        let converter = Complex32::converter(simd, &level, units.combine(units).recip());
        let rows = &mut self.rows[..QUARTER];
        for (first, &place) in (0..FIRST_PASS).zip(DIGIT_REVERSED) {
            let a = Complex32::convert::<S, true>(simd, &pairs[first], &converter);
            let b = Complex32::convert::<S, true>(simd, &pairs[first + FIRST_PASS], &converter);
            write([a.add(b), a.sub(b)], &mut rows.as_chunks_mut().0[usize::from(place)]);
        }
        radix6(simd, rows, &self.twiddles.quarter.0, || {});
        radix6(simd, rows, &self.twiddles.quarter.1, || {});
        for (bin, twiddles) in QUARTER_VECTORS.into_iter().zip(&self.twiddles.streams) {
            let lanes = self.bins(simd, bin);
            for (stream, spectrum) in spectra.iter_mut().enumerate().take(QUAD) {
                macro_rules! slots {
                    ($($n:literal)+) => {
                        [$(Fixed::read(simd, &lanes[$n % 2 * 8 + 2 * stream + $n / 2])
                            .times(Fixed::read(simd, &twiddles[$n]))),+]
                    };
                }
                for (quarter, bins) in dft4(slots!(0 1 2 3)).into_iter().enumerate() {
                    spectrum.set(bin + quarter * QUARTER, bins);
                }
                spectrum.unit = units[stream] / STREAM_GAIN;
            }
        }
    }
}

#[inline(always)]
fn write<S: Simd, const N: usize>(values: [Fixed<S>; N], rows: &mut [Row; N]) {
    for n in 0..N {
        values[n].write(&mut rows[n]);
    }
}

/// One radix-6 pass, in place. It merges each six consecutive FFTs of `SPAN` points into one FFT.
#[inline(always)]
fn radix6<S: Simd, const SPAN: usize>(
    simd: S,
    rows: &mut [Row],
    twiddles: &[[Factor; 5]; SPAN],
    mut each_butterfly: impl FnMut(),
) {
    for rows in rows.as_chunks_mut::<SPAN>().0.as_chunks_mut::<6>().0 {
        macro_rules! butterfly {
            ($k:expr, $input:ident) => {
                each_butterfly();
                // The prime-factor algorithm needs no twiddles between the radices 3 and 2.
                let even = dft3([read!(0, $k), $input!(2, $k), $input!(4, $k)]);
                let odd = dft3([$input!(3, $k), $input!(5, $k), $input!(1, $k)]);
                even[0].add(odd[0]).write(&mut rows[0][$k]);
                even[0].sub(odd[0]).write(&mut rows[3][$k]);
                even[1].add(odd[1]).write(&mut rows[4][$k]);
                even[1].sub(odd[1]).write(&mut rows[1][$k]);
                even[2].add(odd[2]).write(&mut rows[2][$k]);
                even[2].sub(odd[2]).write(&mut rows[5][$k]);
            };
        }
        macro_rules! read {
            ($n:literal, $k:expr) => {
                Fixed::read(simd, &rows[$n][$k])
            };
        }
        macro_rules! turned {
            ($n:literal, $k:expr) => {
                read!($n, $k).times(Fixed::splat(simd, &twiddles[$k][$n - 1]))
            };
        }
        // The first butterfly's twiddle factors are all 1. Among many butterflies, its own code would not pay.
        let first = usize::from(SPAN <= 4);
        if first == 1 {
            butterfly!(0, read);
        }
        for k in first..SPAN {
            butterfly!(k, turned);
        }
    }
}

#[inline(always)]
fn dft3<S: Simd>([a, b, c]: [Fixed<S>; 3]) -> [Fixed<S>; 3] {
    const SIN_60: i16 = 28_378;
    let (sum, difference) = (b.add(c), b.sub(c).scaled(SIN_60));
    let middle = a.sub(Fixed { re: sum.re >> 1, im: sum.im >> 1 });
    [a.add(sum), middle.sub_j(difference), middle.add_j(difference)]
}

#[inline(always)]
pub fn dft4<S: Simd>([a, b, c, d]: [Fixed<S>; 4]) -> [Fixed<S>; 4] {
    let ((sum, difference), (odd_sum, odd_difference)) = ((a.add(c), a.sub(c)), (b.add(d), b.sub(d)));
    [sum.add(odd_sum), difference.sub_j(odd_difference), sum.sub(odd_sum), difference.add_j(odd_difference)]
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::simd::{Backend, vectorized};
    use padsm_common::math::{complex_gaussian, random};

    #[test]
    fn the_streams_transform_is_the_dft_and_the_inverse_undoes_it() {
        let mut random = random(1, &[]);
        let levels = [1.0, 1e-3, 50.0, 1.0];
        let slots: [Quad; BINS] =
            std::array::from_fn(|_| levels.map(|level| complex_gaussian(&mut random) * level));
        for backend in Backend::available() {
            let (mut fft, mut spectra) = (Fft::default(), [FixedSpectrum::default(); QUAD]);
            let (mut floats, mut output) = ([Spectrum::default(); QUAD], [[Cs16::default(); QUAD]; BINS]);
            let units = levels.map(|level| level * BINS as f32 / 3000.0);
            vectorized!(backend, simd => {
                fft.forward_streams(simd, &slots, &mut spectra);
                for (spectrum, floats) in spectra.iter_mut().zip(&mut floats) {
                    spectrum.write_floats(simd, floats);
                    spectrum.read_floats(simd, floats, IMPULSE_RMS);
                }
                fft.inverse(simd, &spectra, &units, 0..BINS, (&mut output, 1));
            });
            for (stream, n) in (0..QUAD * BINS).map(|index| (index % QUAD, index / QUAD)) {
                let term = |k: usize| slots[k][stream] * phasor(-((k * n) as f64) / BINS as f64);
                let [re, im] = floats[stream][n / PLANE].map(|plane| plane.0[n % PLANE]);
                let error = Complex32::new(re, im) - (0..BINS).map(term).sum::<Complex32>();
                assert!(error.norm() < 0.01 * levels[stream] * (BINS as f32).sqrt(), "{backend}, bin {n}");
                let [re, im] = output[n][stream].map(|part| f32::from(part) / 3000.0);
                assert!(
                    (Complex32::new(re, im) - slots[n][stream] / levels[stream]).norm() < 0.02,
                    "{backend}, slot {n}"
                );
            }
        }
    }
}
