//! Equalises a wideband frame's preamble and header with the first tap's response, and measures what those known symbols
//! show: the CFO, the clock offset and the phase noise.

use std::f64::consts::TAU;

use num_complex::Complex32;

use super::acquire::Trained;
use super::clock::ClockFit;
use super::fft::{BINS, QUAD, Spectrum};
use super::fixed::FixedSpectrum;
use super::mmse::Mmse;
use super::outputs::Outputs;
use super::spectra::{ANCHOR, Spectra};
use super::streams::Streams;
use crate::frame::wideband::{HEADER, PREAMBLE_PERIOD, PREAMBLE_SLOTS, SPAN, Training, preamble};
use crate::frame::{Format, HEADER_SLOTS, Header, KnownParts, Rejection, Viterbi};
use crate::simd::{Backend, inner_product, products, vectorized};
use crate::sync::{Starved, Window};
use padsm_common::math::{phasor, ramp, sum_of};

/// The two lags, in slots, at which the header's phase differences are measured. Phase noise is a random walk,
/// so its variance per slot of lag is the same at both. White distortion inflates only the short lag's
/// estimate, and a steady rotation only the long lag's, so the smaller estimate is used.
const PHASE_LAGS: [usize; 2] = [4, 2 * PREAMBLE_PERIOD];
/// The lag, in slots, at which the squares of the header's symbols give a coarse CFO.
const COARSE_LAG: usize = 64;
/// The floor on the standard deviation of the delay measured on the header, in slots. It is a bias: the switch
/// clips the edges of the training's pulses, but not those of the header.
const LEAST_DELAY_ERROR: f64 = 0.004;
/// The slots that are equalised: the preamble and the header, in whole vectors.
const SLOTS: usize = HEADER.end.next_multiple_of(4);

pub struct HeaderReader {
    backend: Backend,
    viterbi: Viterbi,
    outputs: Outputs,
    /// The preamble and the header as they were sent.
    streams: Streams,
    /// The first slot that the previous frame's echoes cannot reach.
    first: usize,
    /// For each slot: the equaliser's estimate, the phasor that frees it of the CFO, and the symbol that was sent.
    estimates: [Complex32; SLOTS],
    rotations: [Complex32; SLOTS],
    known: [Complex32; SLOTS],
}

impl HeaderReader {
    pub fn new(backend: Backend) -> Self {
        let known =
            std::array::from_fn(|k| if k < PREAMBLE_SLOTS { preamble(k).into() } else { Complex32::ZERO });
        let (viterbi, outputs, streams, first) = Default::default();
        Self { backend, viterbi, outputs, streams, first, estimates: known, rotations: known, known }
    }

    /// Equalises the preamble and the header. `mmse` must be [designed for that](Mmse::design_for_header).
    pub fn equalise(
        &mut self,
        window: &Window,
        spectra: &mut Spectra,
        mmse: &mut Mmse,
        Trained { paths, tuning, .. }: &Trained,
    ) -> Result<(), Starved> {
        // The first slots are left out, since the frame before may be far stronger.
        let edge = (paths.strong.end.max(-paths.strong.start) + 1).min(SPAN as i64 / 2 + 4);
        spectra.load(window, tuning, 0, edge..HEADER.end as i64 + paths.tail())?;
        self.first = 2 * edge as usize + 2;
        mmse.prepare(&mut self.outputs, SLOTS);
        mmse.apply(spectra, &[], 0..SLOTS, &mut self.outputs, 0);
        let unit = self.outputs.units[0] * mmse.covariance[0][0].re;
        let quads = self.outputs.integers(0..SLOTS).as_chunks::<QUAD>().0;
        for (estimate, &[[re, im], ..]) in self.estimates.iter_mut().zip(quads) {
            *estimate = Complex32::new(re.into(), im.into()) * unit;
        }
        Ok(())
    }

    /// Decodes the header that has been equalised, and returns it with the CFO that the tuning has left. The responses
    /// hold the carrier's phase at one moment, and `still` is the slot whose symbol arrived at that moment.
    pub fn decode(&mut self, still: f64, known: &KnownParts) -> Result<(Header, f64), Rejection> {
        let (backend, first, estimates) = (self.backend, self.first, &mut self.estimates);
        let quarter_turn = |quarters: usize, k: usize| {
            let turns = quarters * (k + 4 - Training::FIRST.start % 4);
            [Complex32::ONE, -Complex32::I, -Complex32::ONE, Complex32::I][turns % 4]
        };
        let mut folded = [Complex32::ZERO; 4];
        (first..PREAMBLE_SLOTS).for_each(|k| folded[k % 4] += estimates[k] * self.known[k].re);
        let sum = |quarters| (0..4).map(|k| folded[k] * quarter_turn(quarters, k)).sum::<Complex32>();
        let sums = (0..4).map(|quarters| (quarters, sum(quarters)));
        let (quarters, sum) =
            sums.max_by(|a, b| a.1.norm_sqr().total_cmp(&b.1.norm_sqr())).unwrap_or_default();
        // The preamble's phase gives the CFO modulo one cycle over this distance. The squared symbols give a coarse
        // CFO, which resolves that ambiguity.
        let (distance, mut scratch) = (still - (first + PREAMBLE_SLOTS) as f64 / 2.0, *estimates);
        let squares = vectorized!(backend, simd => {
            products::<_, false>(simd, estimates, estimates, &mut scratch);
            inner_product(simd, &scratch[first..], &scratch[first + COARSE_LAG..HEADER.end])
        });
        let (turns, coarse) =
            (-f64::from(sum.arg()) / TAU, f64::from(squares.arg()) / (2.0 * TAU * COARSE_LAG as f64));
        let offset = (turns + (coarse * distance - turns).round()) / distance;
        let (start, cfo) =
            (phasor(offset * still) * quarter_turn(quarters, 0), quarters as f64 / 4.0 + offset);
        vectorized!(backend, simd => {
            ramp(-cfo, &mut scratch);
            products::<_, false>(simd, &scratch, &[start; SLOTS], &mut self.rotations);
            products::<_, false>(simd, estimates, &self.rotations, &mut scratch);
        });
        *estimates = scratch;

        let soft: [f32; HEADER_SLOTS] = std::array::from_fn(|k| estimates[HEADER.start + k].re);
        let header = Header::decode(backend, &mut self.viterbi, &soft, Format::Wideband, known)?;
        self.known[HEADER].iter_mut().zip(header.symbols()).for_each(|(known, symbol)| known.re = symbol);
        Ok((header, cfo + f64::from(self.correlation().arg()) / TAU / (self.middle() - still)))
    }

    /// The correlation of the estimates with the symbols that were sent.
    fn correlation(&self) -> Complex32 {
        vectorized!(self.backend, simd => inner_product(simd, &self.known[self.first..], &self.estimates[self.first..]))
    }

    fn middle(&self) -> f64 {
        (self.first + HEADER.end) as f64 / 2.0
    }

    /// Measures the clock offset, by the delay of the header that has just been decoded. `spectra` must still hold that
    /// header's segment.
    pub fn measure_clock(&mut self, spectra: &mut Spectra, mmse: &Mmse, still: f64) -> ClockFit {
        let (live, mut fixed, mut sent) =
            (self.first..HEADER.end, [FixedSpectrum::default()], [Spectrum::default()]);
        self.streams.reshape(1, BINS);
        let quads = self.streams.starting_at(0);
        live.clone().for_each(|k| quads[k][0] = self.rotations[k].conj() * self.known[k].re);
        self.streams.transform(self.backend, &mut spectra.fft, 0, live, &mut fixed);
        vectorized!(self.backend, simd => fixed[0].write_floats(simd, &mut sent[0]));
        spectra.widen();
        mmse.subtract(&sent, &mut spectra.bins);
        let ((delay, variance), mut clock) = (mmse.delay(&sent, &spectra.bins), ClockFit::default());
        // Inflate the variance, because the response's own timing was estimated from fewer symbols than this
        // delay.
        clock.add(self.middle() + ANCHOR - still, delay, 4.0 * variance + LEAST_DELAY_ERROR.powi(2));
        clock
    }

    /// The variance of the carrier phase's step from slot to slot, in the header that has just been decoded. It is the
    /// excess of the tangential over the radial error, because thermal noise adds to both alike.
    pub fn phase_noise(&self) -> f32 {
        let (sum, values): (_, [_; HEADER.end]) =
            (self.correlation(), std::array::from_fn(|k| self.estimates[k] * self.known[k].re));
        let [short, long] = PHASE_LAGS.map(|lag| {
            let (earlier, later) = (&values[self.first..HEADER.end - lag], &values[self.first + lag..]);
            let squares = vectorized!(self.backend, _ => sum_of(earlier, later, |a, b| (b - a) * (b - a)));
            let power =
                vectorized!(self.backend, _ => sum_of(earlier, later, |a, b| (b - a) * (b - a).conj()).re);
            // By chance, thermal noise alone can give an excess of up to a quarter of the error power, so
            // subtract that.
            let tangential = -(squares * sum.conj().powu(2)).re / sum.norm_sqr();
            (tangential - power / 4.0) / (0.75 * (later.len() * lag) as f32)
        });
        short.min(long)
    }
}
