//! Received blocks laid out for the vector kernels: one block in each vector lane.

use fearless_simd::prelude::*;
use num_complex::Complex32;

use super::MAX_NT;
use crate::simd::{PLANE, Plane, groups, load};

/// [`PLANE`] received blocks `Y`, as a structure of arrays: a real and an imaginary [`Plane`] for each slot and antenna.
#[derive(Clone)]
pub struct Batch {
    nr: usize,
    planes: Vec<[Plane; 2]>,
}

impl Batch {
    /// A batch of zeros, for blocks of `slots` slots and `nr` antennas.
    pub fn new(slots: usize, nr: usize) -> Self {
        Self { nr, planes: vec![Default::default(); slots * nr] }
    }

    /// Changes the size of the blocks, and leaves the values undefined.
    pub fn reshape(&mut self, slots: usize, nr: usize) {
        self.nr = nr;
        self.planes.resize(slots * nr, Default::default());
    }

    pub fn nr(&self) -> usize {
        self.nr
    }

    /// The planes of the first `count` slots, slot after slot.
    #[inline(always)]
    pub fn slots(&self, count: usize) -> &[[Plane; 2]] {
        &self.planes[..count * self.nr]
    }

    /// Replaces this batch with a copy of the first `count` slots of `other`.
    pub fn copy_slots(&mut self, other: &Self, count: usize) {
        self.nr = other.nr;
        self.planes.clear();
        self.planes.extend_from_slice(other.slots(count));
    }

    /// The first `count` pairs of planes, as in [`Batch::slots`].
    #[inline(always)]
    pub fn planes_mut(&mut self, count: usize) -> &mut [[Plane; 2]] {
        &mut self.planes[..count]
    }

    /// The planes of slot `t`, one pair for each antenna.
    #[inline(always)]
    pub fn slot(&self, t: usize) -> &[[Plane; 2]] {
        &self.planes[t * self.nr..][..self.nr]
    }

    #[inline(always)]
    pub fn slot_mut(&mut self, t: usize) -> &mut [[Plane; 2]] {
        &mut self.planes[t * self.nr..][..self.nr]
    }

    #[inline]
    pub fn get(&self, block: usize, t: usize, antenna: usize) -> Complex32 {
        let [re, im] = &self.planes[t * self.nr + antenna];
        Complex32::new(re.0[block], im.0[block])
    }

    pub fn set(&mut self, block: usize, t: usize, antenna: usize, value: Complex32) {
        let [re, im] = &mut self.planes[t * self.nr + antenna];
        (re.0[block], im.0[block]) = (value.re, value.im);
    }
}

/// The next blocks of a stream, in the first `count` lanes.
#[derive(Clone, Copy)]
pub struct Blocks<'a> {
    pub current: &'a Batch,
    /// In each vector lane, the block that precedes that lane's `current` block.
    pub previous: &'a Batch,
    pub count: usize,
}

/// A stream of batches, delayed by one block: the references for differential detection.
pub struct Delayed {
    pub batch: Batch,
    /// The last lane of each plane of the previous batch, which becomes the next batch's first lane.
    last: [f32; 2 * MAX_NT * MAX_NT],
}

impl Delayed {
    pub fn new(slots: usize, nr: usize) -> Self {
        Self { batch: Batch::new(slots, nr), last: [0.0; 2 * MAX_NT * MAX_NT] }
    }

    /// Starts a stream of blocks of `slots` slots. The first block's reference is zero.
    pub fn reset(&mut self, slots: usize) {
        self.reshape(slots, self.batch.nr);
    }

    /// Like [`Delayed::reset`], and also changes the number of antennas to `nr`.
    pub fn reshape(&mut self, slots: usize, nr: usize) {
        self.batch.reshape(slots, nr);
        self.last.fill(0.0);
    }

    /// Takes the stream's next batch, and leaves its delayed copy in `batch`.
    #[inline(always)]
    pub fn follow<S: Simd>(&mut self, simd: S, current: &Batch) {
        let planes = self.batch.planes.as_flattened_mut().iter_mut().zip(current.planes.as_flattened());
        for ((own, theirs), last) in planes.zip(&mut self.last) {
            let mut before = S::f32s::splat(simd, std::mem::replace(last, theirs.0[PLANE - 1]));
            for at in groups(simd, PLANE) {
                let now = load(simd, &theirs.0, at);
                let shifted = match S::f32s::LEN {
                    4 => before.slide::<3>(now),
                    8 => before.slide::<7>(now),
                    _ => before.slide::<15>(now),
                };
                shifted.store_slice(&mut own.0[at..at + S::f32s::LEN]);
                before = now;
            }
        }
    }
}
