//! From the FFTs of a segment's polyphase components to each antenna's aliases.
//!
//! Each component is a little later than the first, which is a linear phase over frequency. With that phase undone, a sum
//! over the components gives each alias. The same step applies the fraction of a sample that the timing asks for.

use std::f32::consts::TAU;

use fearless_simd::prelude::*;
use num_complex::Complex32;

use super::fft::{BINS, Fft, HALF, Spectrum, dft4};
use super::fixed::{Factor, Fixed, FixedSpectrum, Row, WIDTH};
use super::input::SIGNALS;
use super::mmse::bins;
use crate::simd::{Backend, Lanes, PLANE, groups, vectorized};
use padsm_common::math::phasor;

/// The largest number of aliases, which a Hann pulse with the longest guard has.
pub const MOST_ALIASES: usize = 8;
/// The samples per slot, the antennas and the aliases for which the sums are a radix-8 butterfly.
pub const USUAL: (usize, usize, usize) = (4, 2, 3);
/// The magnitude of the phasors that apply the timing. It is under 1, so that rounding cannot make them overflow.
const TIMING_GAIN: f32 = 0.99;

/// The timing and the gain that are applied to a segment.
#[derive(Clone, Copy)]
pub struct Alignment {
    /// The segment is moved earlier by this many slots, which is at most half a sample.
    pub advance: f32,
    pub carrier: Complex32,
}

pub struct AliasCombiner {
    backend: Backend,
    shape: (usize, usize, usize),
    /// For each sample phase: the carrier's rotation since the slot's first sample, and the phasor from one alias to the
    /// next for that delay.
    phases: Vec<[Complex32; 2]>,
    /// By vector of bins, the phasors that undo the delay of each component. For the [`USUAL`] shape there are eight
    /// components, and the phasors include the carrier's rotation. Otherwise there are the even and the odd slots.
    twiddles: Box<[[Row; 8]; HALF / WIDTH]>,
    /// The spectra of eight signals at the slot rate, and one of them as floats.
    signals: Box<([FixedSpectrum; SIGNALS], Spectrum)>,
}

impl AliasCombiner {
    pub fn new(backend: Backend, shape: (usize, usize, usize)) -> Self {
        let phases = (0..shape.0).map(|phase| [Complex32::ONE, phasor(-(phase as f64) / shape.0 as f64)]);
        let mut combiner = Self {
            backend,
            shape,
            phases: phases.collect(),
            twiddles: Box::default(),
            signals: Box::default(),
        };
        combiner.tune(0.0);
        combiner
    }

    /// Sets the CFO, in cycles per slot.
    pub fn tune(&mut self, frequency: f64) {
        let sps = self.shape.0;
        for (phase, [carrier, _]) in self.phases.iter_mut().enumerate() {
            *carrier = phasor(-frequency * phase as f64 / sps as f64);
        }
        let per_slot = if self.shape == USUAL { sps } else { 1 };
        vectorized!(self.backend, _ => for component in 0..2 * per_slot {
            let delay = component as f32 / per_slot as f32;
            let (mut first, step) =
                (self.phases[component % per_slot][0] / (2 * per_slot) as f32, turn(-delay, WIDTH));
            for twiddles in &mut self.twiddles[..] {
                twiddles[component] = Row::from_fn(#[inline(always)] |lane| first * turn(-delay, lane));
                first *= step;
            }
        });
    }

    /// Fills `spectra` from the FFT of a segment of the [`USUAL`] shape, whose bins have these `units`.
    pub fn combine(
        &self,
        fft: &mut Fft,
        units: &[f32; SIGNALS],
        alignment: Alignment,
        spectra: &mut [FixedSpectrum],
    ) {
        let spectra: &mut [[FixedSpectrum; 3]; 2] =
            spectra.as_chunks_mut().0.try_into().expect("the shape is the usual one");
        for (aliases, unit) in spectra.iter_mut().zip(units) {
            aliases.iter_mut().for_each(|alias| alias.unit = unit * (2.0 / TIMING_GAIN));
        }
        vectorized!(self.backend, simd => self.combine_with(simd, fft, alignment, spectra));
    }

    #[inline(always)]
    fn combine_with<S: Simd>(
        &self,
        simd: S,
        fft: &mut Fft,
        Alignment { advance, carrier }: Alignment,
        spectra: &mut [[FixedSpectrum; 3]; 2],
    ) {
        const SIN_45: i16 = 23_170;
        // The timing's phasors in each half of each alias. The negative frequencies come last.
        let (up, mut timing) = (turn(advance, HALF), [Row::default(); 6]);
        let first = Row::from_fn(
            #[inline(always)]
            |lane| turn(advance, lane) * carrier * TIMING_GAIN,
        );
        let turns = [Complex32::ONE, up, up * up, (up * up * up).conj(), (up * up).conj(), up.conj()];
        for (timing, turn) in timing.iter_mut().zip(turns) {
            Fixed::read(simd, &first).times(Fixed::splat(simd, &Factor::new(turn))).write(timing);
        }
        let step = Factor::new(turn(advance, WIDTH));
        for (group, twiddles) in self.twiddles.iter().enumerate() {
            let lanes = fft.bins(simd, group * WIDTH);
            for (antenna, aliases) in spectra.iter_mut().enumerate() {
                macro_rules! components {
                    ($($n:literal)+) => {
                        [$(Fixed::read(simd, &lanes[$n % 4 * 4 + 2 * antenna + $n / 4])
                            .times(Fixed::read(simd, &twiddles[$n]))),+]
                    };
                }
                macro_rules! store {
                    ($half:literal, $value:expr) => {{
                        let value = $value.times(Fixed::read(simd, &timing[$half]));
                        aliases[$half / 2].set($half % 2 * HALF + group * WIDTH, value);
                    }};
                }
                let ([a, b, c, d], [e, f, g, h]) = (dft4(components!(0 2 4 6)), dft4(components!(1 3 5 7)));
                let (f, h) = (f.sub_j(f).scaled(SIN_45), h.add_j(h).scaled(SIN_45));
                store!(0, a.add(e));
                store!(5, d.add(h));
                store!(1, b.add(f));
                store!(3, b.sub(f));
                store!(2, c.sub_j(g));
                store!(4, c.add_j(g));
            }
            for timing in &mut timing {
                Fixed::read(simd, timing).times(Fixed::splat(simd, &step)).write(timing);
            }
            // The phasors stay in memory, because there are no registers left for them.
            std::hint::black_box(&mut timing);
        }
    }

    /// For any shape: adds the signals of an FFT to their antennas' aliases in `spectra`. `first` is the index of the
    /// FFT's first signal within a slot, and `units` has an element for each of its signals.
    pub fn add(
        &mut self,
        fft: &mut Fft,
        first: usize,
        units: &[f32],
        alignment: Alignment,
        spectra: &mut [Spectrum],
    ) {
        let ((sps, nr, aliases), (signals, floats)) = (self.shape, &mut *self.signals);
        let per_alias = Complex32::cis(TAU * alignment.advance);
        vectorized!(self.backend, simd => {
            for (group, twiddles) in self.twiddles.iter().enumerate() {
                let (lanes, twiddles) = (fft.bins(simd, group * WIDTH), Fixed::read(simd, &twiddles[1]));
                for (signal, [even, odd]) in signals[..units.len()].iter_mut().zip(lanes.as_chunks().0) {
                    let (even, odd) = (Fixed::read(simd, even).scaled(1 << 14), Fixed::read(simd, odd).times(twiddles));
                    signal.set(group * WIDTH, even.add(odd));
                    signal.set(group * WIDTH + HALF, even.sub(odd));
                }
            }
            for ((index, signal), unit) in (first..).zip(signals).zip(units) {
                let [carrier, delay] = self.phases[index / nr];
                signal.unit = unit * (2.0 / sps as f32);
                signal.write_floats(simd, floats);
                let advance = alignment.advance - (index / nr) as f32 / sps as f32;
                let aliases = &mut spectra[index % nr * aliases..][..aliases];
                add_signal(simd, floats, advance, [alignment.carrier * carrier, per_alias * delay], aliases);
            }
        });
    }
}

/// Adds `signal` to each of `aliases`, moved earlier by `advance` slots and multiplied by `carrier`. `per_alias` is that
/// advance's phasor from one alias to the next.
#[inline(always)]
fn add_signal<S: Simd>(
    simd: S,
    signal: &Spectrum,
    advance: f32,
    [carrier, per_alias]: [Complex32; 2],
    aliases: &mut [Spectrum],
) {
    // The factor of each alias, in the lower and in the upper half of the bins.
    let (mut factors, mut positive) = ([[Complex32::ZERO; MOST_ALIASES]; 2], carrier);
    let wrap = per_alias.conj().powu(aliases.len() as u32);
    for alias in 0..aliases.len() {
        for (half, factors) in factors.iter_mut().enumerate() {
            factors[alias] = if 2 * alias + half < aliases.len() { positive } else { positive * wrap };
        }
        positive *= per_alias;
    }
    let mut first = [Complex32::ZERO; WIDTH];
    (0..S::f32s::LEN).for_each(
        #[inline(always)]
        |lane| first[lane] = turn(advance, lane),
    );
    let (mut ramp, step) = (Lanes::gather(simd, &first), Lanes::splat(simd, turn(advance, S::f32s::LEN)));
    for bin in groups(simd, BINS) {
        let value = bins(simd, signal, bin).times(ramp);
        ramp = ramp.times(step);
        for (alias, &factor) in aliases.iter_mut().zip(&factors[bin / HALF]) {
            let sum = bins(simd, alias, bin).add_product(value, Lanes::splat(simd, factor));
            sum.store(&mut alias[bin / PLANE], bin % PLANE);
        }
    }
}

/// The phasor at `bin` of an advance by `slots`. The angle must be under 0.7 radians, for a short Taylor series.
#[inline(always)]
fn turn(slots: f32, bin: usize) -> Complex32 {
    let x = slots * (TAU / BINS as f32) * bin as i32 as f32;
    let square = x * x;
    Complex32::new(
        1.0 - square * (0.5 - square * (1.0 / 24.0 - square * (1.0 / 720.0))),
        x * (1.0 - square * (1.0 / 6.0 - square * (1.0 / 120.0))),
    )
}
