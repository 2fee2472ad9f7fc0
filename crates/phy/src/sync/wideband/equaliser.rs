//! The body of a wideband frame: equalised by overlap-save, decided block by block, and tracked by those decisions.

use std::ops::Range;

use fearless_simd::prelude::*;
use num_complex::Complex32;

use super::WidebandAcquirer;
use super::acquire::Trained;
use super::feedback::{Decided, Feedback, LEAD};
use super::mmse::{Mmse, diagonal};
use super::responses::{LATE, Responses};
use super::sequence::SequenceDetector;
use super::spectra::{ANCHOR, BINS, Spectra, middle};
use super::tracking::{PhaseLoop, TimingError};
use crate::frame::{Fec, Header, body_slots};
use crate::modem::{Batch, Blocks, Coherent, Delayed, MAX_NT, Modulation};
use crate::simd::{Backend, Lanes, MOST_GROUPS, PLANE, Plane, SQUARE, groups, load, transpose, vectorized};
use crate::sync::{Starved, Window};
use crate::waveform::Waveform;

/// The slots at each end of a segment that are left out, because the equaliser reaches round the ends there: the
/// least, and how many more for each slot that the paths span.
const OVERLAP: usize = 8;
const OVERLAP_FOR_SPAN: usize = 2;
/// The most passes over a body with a soft prior. One with hard decisions follows, whose residuals go to the
/// sequence detector, and then one with that detector's decisions.
const SOFT_PASSES: usize = 6;
/// The squared distance between neighbouring symbols, over the noise, under which noise alone spoils one slot in
/// a hundred. The sequence detector would then take long and gain nothing.
const LEAST_DISTANCE: f32 = 13.0;
/// The precision of a prior that is taken as sure, over the strongest tap's SNR.
const SURE: f32 = 300.0;
/// The share of its matched-filter bound from which a tap's SNR leaves nothing for another pass to cancel.
const CLEAN: f32 = 0.95;

/// The next blocks of a body, with one value for each tap in the place of each antenna's.
#[derive(Clone, Copy)]
pub struct Equalised<'a> {
    /// The estimates against the decisions for the blocks before them, and in a coded body the other way round.
    pub forward: Blocks<'a>,
    pub backward: Blocks<'a>,
    /// The noise in each block, over what the equaliser expects in one slot.
    pub residuals: &'a Plane,
}

pub struct Equaliser {
    backend: Backend,
    spectra: Spectra,
    mmse: Mmse,
    coherent: Coherent,
    feedback: Feedback,
    sequence: SequenceDetector,
    trained: Trained,
    modulation: Modulation,
    is_coded: bool,
    /// The slots of the frame that hold its body.
    body: Range<usize>,
    /// The slots that each segment gives.
    hop: usize,
    /// The passes before this one, and the blocks that this one has given.
    pass: usize,
    blocks: usize,
    /// The equaliser's outputs so far, and the delay at which each segment was taken.
    streams: [Vec<Complex32>; MAX_NT + 1],
    delays: Vec<f64>,
    /// The slot at which the output after the taps' own, the slope, starts. It is left out while the timing is sure.
    slopes_from: usize,
    /// The latest batch of each output, with a real and an imaginary plane for each slot.
    columns: Box<[[Plane; 2 * MAX_NT]; MAX_NT + 1]>,
    loops: [PhaseLoop; MAX_NT],
    /// Every batch of this pass.
    batches: Vec<Decided>,
    decisions: Batch,
    earlier_estimates: Delayed,
    earlier_decisions: Delayed,
    residuals: Plane,
    /// Each tap's SNR in the first pass.
    snrs: [f32; MAX_NT],
}

impl Equaliser {
    pub fn new(backend: Backend, waveform: Waveform, nr: usize, acquirer: &WidebandAcquirer) -> Self {
        let spectra = Spectra::new(backend, waveform, nr);
        Self {
            backend,
            mmse: Mmse::new(backend, &spectra),
            coherent: Coherent::new(backend),
            feedback: Feedback::new(backend),
            sequence: SequenceDetector::default(),
            spectra,
            trained: acquirer.trained.clone(),
            modulation: Modulation::default(),
            is_coded: false,
            body: 0..0,
            hop: BINS,
            pass: 0,
            blocks: 0,
            streams: Default::default(),
            delays: Vec::new(),
            slopes_from: 0,
            columns: Default::default(),
            loops: Default::default(),
            batches: Vec::new(),
            decisions: Batch::new(MAX_NT, MAX_NT),
            earlier_estimates: Delayed::new(MAX_NT, MAX_NT),
            earlier_decisions: Delayed::new(MAX_NT, MAX_NT),
            residuals: Plane::default(),
            snrs: Default::default(),
        }
    }

    /// Gets ready for the frame whose header the acquirer has just read.
    pub fn start(&mut self, acquirer: &mut WidebandAcquirer, header: &Header) {
        std::mem::swap(&mut self.trained, &mut acquirer.trained);
        (self.modulation, self.body) = (header.modulation, body_slots(header));
        self.is_coded = header.fec != Fec::None;
        self.restart();
    }

    /// Goes back to the first pass.
    pub fn restart(&mut self) {
        (self.pass, self.hop) = (0, BINS - 2 * LEAD.min(OVERLAP + OVERLAP_FOR_SPAN * self.trained.span));
        self.mmse.set_channel(&self.trained.responses);
        self.mmse.design(&diagonal(self.modulation.nt() as f32), false);
        self.snrs = std::array::from_fn(|j| self.mmse.precision[j][j].re);
        self.rewind();
    }

    fn rewind(&mut self) {
        let nt = self.modulation.nt();
        (self.blocks, self.slopes_from, self.loops) = Default::default();
        self.streams.iter_mut().for_each(Vec::clear);
        self.delays.clear();
        self.decisions.reshape(nt, nt);
        self.earlier_estimates.reshape(nt, nt);
        self.earlier_decisions.reshape(nt, nt);
    }

    pub fn responses(&self) -> &Responses {
        &self.trained.responses
    }

    /// The SNR of each tap's symbols after the first pass, with what is left of the other slots as noise.
    pub fn snrs(&self) -> &[f32] {
        &self.snrs[..self.modulation.nt()]
    }

    /// Whether the whole body has been given.
    pub fn is_done(&self) -> bool {
        self.blocks * self.modulation.nt() == self.body.len()
    }

    /// The sample at which the next block starts, in the middle of the delays.
    pub fn position(&self) -> i64 {
        let slot = (self.body.start + self.blocks * self.modulation.nt()) as f64;
        self.trained.tuning.time(self.spectra.sps, slot, slot).sample()
    }

    /// Goes back to the first block, with this pass's decisions as the prior, unless that is futile.
    pub fn repeat(&mut self) -> bool {
        let (nt, slots, responses) = (self.modulation.nt(), self.body.len(), &self.trained.responses);
        let mut bounds = [0.0; MAX_NT];
        (0..nt).for_each(|j| bounds[j] = self.mmse.correlation(responses, j, j, 0).re);
        if self.pass > SOFT_PASSES || (0..nt).all(|j| self.snrs[j] > CLEAN * bounds[j]) {
            return false;
        }
        let batches = &self.batches[..self.blocks.div_ceil(PLANE)];
        if self.pass + 1 < SOFT_PASSES {
            self.feedback.weigh(&mut self.coherent, self.modulation, batches, slots, Some(self.pass));
            let prior = self.feedback.make_prior(&self.mmse.precision, &self.streams, slots);
            self.mmse.design(&prior, true);
        } else if self.pass < SOFT_PASSES {
            if (0..nt).any(|j| self.modulation.symbol_distance() * bounds[j] < LEAST_DISTANCE) {
                return false;
            }
            let prior = diagonal(SURE * bounds.into_iter().fold(1.0, f32::max));
            self.feedback.weigh(&mut self.coherent, self.modulation, batches, slots, None);
            self.mmse.design(&prior, true);
        } else {
            let mut decisions = self.feedback.body_means(slots);
            if !self.sequence.run(self.modulation, responses, &self.mmse, &self.streams, &mut decisions) {
                return false;
            }
        }
        self.pass += 1;
        self.rewind();
        true
    }

    /// The body's next blocks: [`PLANE`] of them, or those that are left.
    pub fn next(&mut self, window: &Window) -> Result<Equalised<'_>, Starved> {
        let (nt, index) = (self.modulation.nt(), self.blocks / PLANE);
        let count = PLANE.min(self.body.len() / nt - self.blocks);
        let slots = self.blocks * nt..(self.blocks + count) * nt;
        while self.streams[0].len() < slots.end {
            self.equalise(window)?;
        }
        if self.batches.len() <= index {
            self.batches.push(Decided::new(nt));
        }
        let batch = &mut self.batches[index];
        batch.estimates.reshape(nt, nt);
        batch.rotations = self.loops.map(|each| each.rotation);
        vectorized!(self.backend, simd => self.derotate(simd, &slots));
        let energies = std::array::from_fn(|j| self.mmse.precision[j][j].re);
        self.coherent.decide(self.modulation, &self.batches[index].estimates, &energies, &mut self.decisions);
        vectorized!(self.backend, simd => {
            // The lanes past the end of the last batch repeat its last block.
            if slots.start >= self.slopes_from && count == PLANE {
                self.track_timing(simd, &slots);
            }
            self.track_phases(simd);
            self.earlier_decisions.follow(simd, &self.decisions);
            if self.is_coded {
                self.earlier_estimates.follow(simd, &self.batches[index].estimates);
            }
        });
        self.blocks += count;
        let estimates = &self.batches[index].estimates;
        Ok(Equalised {
            forward: Blocks { current: estimates, previous: &self.earlier_decisions.batch, count },
            backward: Blocks { current: &self.decisions, previous: &self.earlier_estimates.batch, count },
            residuals: &self.residuals,
        })
    }

    /// Appends the next segment to the streams.
    fn equalise(&mut self, window: &Window) -> Result<(), Starved> {
        let (segment, tuning) = (self.delays.len(), &self.trained.tuning);
        let overlap = (BINS - self.hop) / 2;
        let first = (self.body.start + segment * self.hop - overlap) as i64;
        self.spectra.load(window, tuning, first, 0..(self.body.end + LATE) as i64)?;
        self.delays.push(tuning.drift * (middle(first) - ANCHOR));
        let slope = self.pass == 0 && !self.trained.clock.is_sure(middle(first + 2 * self.hop as i64));
        let means = if self.pass == 0 { &[] } else { self.feedback.spectra(segment * self.hop, overlap) };
        if !slope {
            self.slopes_from = (segment + 1) * self.hop;
            self.streams[self.modulation.nt()].clear();
        }
        for (stream, output) in self.streams.iter_mut().zip(self.mmse.apply(&self.spectra.bins, means, slope))
        {
            stream.extend_from_slice(&output[overlap..][..self.hop]);
        }
        Ok(())
    }

    /// Lays these slots out with a block to a lane, and takes each tap's rotation out of them.
    #[inline(always)]
    fn derotate<S: Simd>(&mut self, simd: S, slots: &Range<usize>) {
        let (nt, batch) = (self.modulation.nt(), &mut self.batches[self.blocks / PLANE]);
        for j in 0..nt {
            lay_out(simd, &mut self.streams[j], slots.clone(), nt, &mut self.columns[j]);
            let rotation = Lanes::splat(simd, batch.rotations[j]);
            for (t, planes) in self.columns[j].as_chunks::<2>().0[..nt].iter().enumerate() {
                for at in groups(simd, PLANE) {
                    rotation
                        .inner(Lanes::load(simd, planes, at))
                        .store(&mut batch.estimates.slot_mut(t)[j], at);
                }
            }
        }
    }

    /// Measures the timing error in these slots of the first stream.
    #[inline(always)]
    fn track_timing<S: Simd>(&mut self, simd: S, slots: &Range<usize>) {
        let (nt, zero) = (self.modulation.nt(), Lanes::splat(simd, Complex32::ZERO));
        let own = slots.start - self.slopes_from..slots.end - self.slopes_from;
        lay_out(simd, &mut self.streams[nt], own, nt, &mut self.columns[nt]);
        let against = Lanes::splat(simd, -self.batches[self.blocks / PLANE].rotations[0]);
        let (mut product, mut slope, mut noise) = (zero, zero, zero);
        for t in 0..nt {
            for at in groups(simd, PLANE) {
                let output = |j: usize| &self.columns[j].as_chunks::<2>().0[t];
                let mut error = against.times(Lanes::load(simd, &self.decisions.slot(t)[0], at));
                for j in 0..nt {
                    let factor = Lanes::splat(simd, self.mmse.covariance[0][j]);
                    error = error.add_product(factor, Lanes::load(simd, output(j), at));
                }
                let own = Lanes::load(simd, output(nt), at);
                (product, slope) = (product.add_inner(own, error), slope.add_inner(own, own));
                noise = noise.add_inner(error, error);
            }
        }
        let noise = noise.re.reduce_sum() / (nt * PLANE) as f32;
        let error = TimingError { product: product.re.reduce_sum(), slope: slope.re.reduce_sum(), noise };
        let overlap =
            |segment: usize| slots.end.min((segment + 1) * self.hop) - slots.start.max(segment * self.hop);
        let segments = slots.start / self.hop..slots.end.div_ceil(self.hop);
        let delay: f64 = segments.map(|segment| self.delays[segment] * overlap(segment) as f64).sum();
        let middle = (self.body.start + slots.start + slots.len() / 2) as f64;
        self.trained.clock.add(middle, delay / slots.len() as f64, error);
        self.trained.tuning.drift = self.trained.clock.drift();
    }

    /// Compares each tap's estimates with its decided symbols, for its phase and for the noise.
    #[inline(always)]
    fn track_phases<S: Simd>(&mut self, simd: S) {
        let (nt, batch) = (self.modulation.nt(), &mut self.batches[self.blocks / PLANE]);
        self.residuals = Plane::default();
        for j in 0..nt {
            // One slot of each block is this tap's.
            let (expected, mut sum) = (self.mmse.precision[j][j].re, Lanes::splat(simd, Complex32::ZERO));
            let mut own = [sum; MOST_GROUPS];
            for t in 0..nt {
                let (symbols, estimates) = (&self.decisions.slot(t)[j], &batch.estimates.slot(t)[j]);
                for (own, at) in own.iter_mut().zip(groups(simd, PLANE)) {
                    *own = own.add_inner(Lanes::load(simd, symbols, at), Lanes::load(simd, estimates, at));
                }
            }
            for (own, at) in own.into_iter().zip(groups(simd, PLANE)) {
                sum = sum.add(own);
                let error = own.plus((-expected).into());
                let residual =
                    error.inner(error).re.mul_add(expected.recip(), load(simd, &self.residuals.0, at));
                residual.store_slice(&mut self.residuals.0[at..at + S::f32s::LEN]);
            }
            self.loops[j].update(sum.total());
        }
        let sums = groups(simd, PLANE).map(|at| load(simd, &self.residuals.0, at).reduce_sum());
        batch.noise = sums.sum::<f32>() / (nt * PLANE) as f32;
    }
}

/// Fills `columns` with a real and an imaginary plane for each slot of the blocks in `slots` of a stream.
#[inline(always)]
fn lay_out<S: Simd>(
    simd: S,
    stream: &mut Vec<Complex32>,
    slots: Range<usize>,
    nt: usize,
    columns: &mut [Plane],
) {
    // The spare value lets the last block be transposed in whole squares.
    stream.push(Complex32::ZERO);
    let columns = &mut columns[..(2 * nt).next_multiple_of(SQUARE)];
    transpose(
        simd,
        bytemuck::cast_slice(&stream[slots.start..]),
        nt * size_of::<Complex32>(),
        slots.len() / nt - 1,
        columns,
    );
    stream.pop();
}
