//! A layered offset min-sum decoder on 8-bit LLRs, with the Z checks of a row across the vector lanes.
//!
//! Each core column keeps its posterior LLRs in the cyclic shift of the row that last updated it. A row therefore
//! reads from an offset, and writes whole aligned vectors. The parity column of a row beyond the core belongs to that
//! row alone, so its channel LLRs are only read.

use std::ops::Range;

use fearless_simd::prelude::*;
use fearless_simd::{f32x16, i8x64, i32x16, u8x64};

use super::bits;
use super::encoder::Message;
use super::graph::{CORE_ROWS, CodeBlock, Edge, MAX_CORE_COLUMNS, MAX_LIFTING, PUNCTURED_COLUMNS};
use crate::simd::{Backend, vectorized};

/// Number of parity checks processed at once. It is the same on every SIMD back end, so that all give
/// identical results.
pub const LANES: usize = 64;
const MAX_VECTORS: usize = MAX_LIFTING / LANES;
/// The integer that stands for an LLR of 1.
const SCALE: f32 = 4.0;
/// Saturation limit of channel LLRs and check messages. Posteriors can reach three times this limit; with
/// only twice, their saturation causes an error floor.
const LIMIT: u8 = 40;
/// The offset of offset min-sum, subtracted from the magnitude of each check message. It equals an LLR of
/// 0.5.
const OFFSET: u8 = 2;

/// Converts LLRs to the decoder's integers, with zeros after them. NaN becomes 0.
pub fn quantise(backend: Backend, llrs: &[f32], quantised: &mut Vec<[i8; LANES]>) {
    let (vectors, rest) = llrs.as_chunks();
    let mut last = [0.0; LANES];
    last[..rest.len()].copy_from_slice(rest);
    quantised.resize(vectors.len() + 1, [0; LANES]);
    vectorized!(backend, simd => for (quantised, llrs) in quantised.iter_mut().zip(vectors.iter().chain([&last])) {
        let low = round(simd, &llrs[..16]).saturating_narrow(round(simd, &llrs[16..32]));
        let high = round(simd, &llrs[32..48]).saturating_narrow(round(simd, &llrs[48..]));
        low.saturating_narrow(high).store_array(quantised);
    });
}

#[inline(always)]
fn round<S: Simd>(simd: S, llrs: &[f32]) -> i32x16<S> {
    /// Adding this constant to a float rounds it to the nearest integer, which ends up in the low bits of the
    /// mantissa.
    const SHIFT: f32 = 1.5 * (1 << 23) as f32;
    let (scaled, limit) = (f32x16::from_slice(simd, llrs) * SCALE, f32::from(LIMIT));
    let clamped = scaled.is_nan().select(f32x16::splat(simd, 0.0), scaled).min(limit).max(-limit);
    (clamped + SHIFT).to_bits().cast_signed() - SHIFT.to_bits().cast_signed()
}

#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C, align(64))]
struct Vector([i8; LANES]);

/// Storage per core column of posteriors: Z values, then a copy of the first `LANES`, so that a vector load
/// can cross the cyclic wrap.
const COLUMN_STRIDE: usize = MAX_LIFTING + LANES;
/// Size of the posterior array, rounded up to a power of two so that an index mask replaces the bounds check.
const POSTERIOR_PLACES: usize = (MAX_CORE_COLUMNS * COLUMN_STRIDE).next_power_of_two();

/// The posterior LLRs of the core columns.
#[repr(C, align(64))]
struct Posteriors([i8; POSTERIOR_PLACES + LANES]);

impl Default for Posteriors {
    fn default() -> Self {
        Self([0; _])
    }
}

impl Posteriors {
    #[inline(always)]
    fn load<S: Simd>(&self, simd: S, place: u16) -> i8x64<S> {
        i8x64::from_slice(simd, &self.0[usize::from(place) % POSTERIOR_PLACES..][..LANES])
    }

    #[inline(always)]
    fn store<S: Simd>(&mut self, place: u16, llrs: i8x64<S>) {
        llrs.store_slice(&mut self.0[usize::from(place) % POSTERIOR_PLACES..][..LANES]);
    }
}

/// Offsets into the posterior array for one edge of the base graph and one vector of checks.
#[derive(Clone, Copy)]
struct Places {
    /// The offsets at which the row update reads and writes the posteriors.
    read: u16,
    write: u16,
    /// The offset of these posteriors between iterations, which is used for the parity test.
    resting: u16,
}

/// Precomputed posterior offsets for every row of the base graph. They depend only on the code block's
/// dimensions.
#[derive(Default)]
struct Schedule {
    /// The message columns, the lifting size and the number of rows.
    dimensions: (usize, usize, usize),
    /// The offsets, ordered by row, then by vector of checks, then by edge.
    places: Vec<Places>,
    /// Each row's range in `places`, and its number of edges.
    rows: Vec<(Range<usize>, usize)>,
    /// The cyclic shift of each column between two iterations: that of the last row that includes it.
    resting_shifts: [usize; MAX_CORE_COLUMNS],
}

impl Schedule {
    fn prepare(&mut self, block: &CodeBlock) {
        let dimensions = (block.graph.message_columns, block.lifting, block.rows());
        if std::mem::replace(&mut self.dimensions, dimensions) == dimensions {
            return;
        }
        let edges = (0..block.rows()).flat_map(|row| block.edges(row));
        edges.for_each(|edge| self.resting_shifts[edge.column] = edge.shift);
        let (mut shifts, lifting) = (self.resting_shifts, block.lifting);
        self.places.clear();
        self.rows.clear();
        for row in 0..block.rows() {
            let start = self.places.len();
            for first in (0..lifting).step_by(LANES) {
                self.places.extend(block.edges(row).map(|Edge { column, shift }| Places {
                    read: place(column, first + shift, shifts[column], lifting),
                    write: place(column, first, 0, lifting),
                    resting: place(column, first + shift, self.resting_shifts[column], lifting),
                }));
            }
            block.edges(row).for_each(|edge| shifts[edge.column] = edge.shift);
            self.rows.push((start..self.places.len(), block.edges(row).count()));
        }
    }
}

/// Returns the index in the posterior array of bit `bit` of a column that is stored cyclically shifted by
/// `shift`.
fn place(column: usize, bit: usize, shift: usize, lifting: usize) -> u16 {
    (column * COLUMN_STRIDE + (bit + lifting - shift) % lifting) as u16
}

/// Working space for one code block at a time.
#[derive(Default)]
pub struct Decoder {
    schedule: Schedule,
    posteriors: Box<Posteriors>,
    /// The channel LLRs of each row's degree-1 parity column. A core row has no such column, and gets the LLR
    /// of a certain 0.
    own_parity: Vec<[Vector; MAX_VECTORS]>,
    /// The check-to-variable messages, in the order of the schedule.
    messages: Vec<Vector>,
}

impl Decoder {
    /// Decodes the quantised LLRs of the bits sent. Returns the message, and whether all parity checks hold.
    pub fn decode(
        &mut self,
        backend: Backend,
        block: &CodeBlock,
        llrs: &[i8],
        max_iterations: usize,
    ) -> (Message, bool) {
        self.load(block, llrs);
        vectorized!(backend, simd => {
            let (mut iterations, mut checks_hold) = (0, false);
            while iterations < max_iterations && !checks_hold {
                for row in 0..self.schedule.rows.len() {
                    self.update_row(simd, row, block.lifting);
                }
                (iterations, checks_hold) = (iterations + 1, self.checks_hold(simd, block.lifting));
            }
            (self.hard_decisions(simd, block), checks_hold)
        })
    }

    /// Undoes the rate matching: bits that were not sent get an LLR of 0, and filler bits are certain.
    fn load(&mut self, block: &CodeBlock, llrs: &[i8]) {
        let (lifting, message_columns) = (block.lifting, block.graph.message_columns);
        self.schedule.prepare(block);
        self.messages.clear();
        self.messages.resize(self.schedule.places.len(), Vector([0; LANES]));

        let (message, parity) = llrs.split_at(block.sent_message_bits());
        let (mut message, mut parity) = (message.chunks(lifting), parity.chunks(lifting));
        let columns = self.posteriors.0.chunks_exact_mut(COLUMN_STRIDE).zip(self.schedule.resting_shifts);
        for (index, (column, shift)) in columns.take(message_columns + CORE_ROWS).enumerate() {
            let (sent, rest) = match index {
                ..PUNCTURED_COLUMNS => (None, 0),
                _ if index < message_columns => (message.next(), i8::MAX),
                _ => (parity.next(), 0),
            };
            let (sent, mut unshifted) = (sent.unwrap_or_default(), [rest; MAX_LIFTING]);
            unshifted[..sent.len()].copy_from_slice(sent);
            column[..lifting - shift].copy_from_slice(&unshifted[shift..lifting]);
            column[lifting - shift..lifting].copy_from_slice(&unshifted[..shift]);
            column.copy_within(..LANES, lifting);
        }
        self.own_parity.clear();
        self.own_parity.resize(CORE_ROWS, [Vector([i8::MAX; LANES]); MAX_VECTORS]);
        self.own_parity.extend(parity.map(|sent| {
            let mut vectors = [Vector([0; LANES]); MAX_VECTORS];
            bytemuck::cast_slice_mut(&mut vectors)[..sent.len()].copy_from_slice(sent);
            vectors
        }));
    }

    /// Updates the Z checks of a row, and the posteriors of their bits.
    #[inline(always)]
    fn update_row<S: Simd>(&mut self, simd: S, row: usize, lifting: usize) {
        let (range, degree) = self.schedule.rows[row].clone();
        let (places, messages) = (&self.schedule.places[range.clone()], &mut self.messages[range]);
        let posteriors = &mut *self.posteriors;

        // First pass: overwrite the old check messages with the variable-to-check messages, and find the two
        // smallest magnitudes at each check.
        let zero = i8x64::splat(simd, 0);
        let mut checks = [(zero, zero, zero); MAX_VECTORS];
        let checks = &mut checks[..lifting.div_ceil(LANES)];
        for (vector, (check, own_parity)) in checks.iter_mut().zip(&self.own_parity[row]).enumerate() {
            let mut signs = i8x64::load_array_ref(simd, &own_parity.0);
            let (mut least, mut second) = (signs.unsigned_abs(), u8x64::splat(simd, LIMIT + OFFSET));
            let edges = vector * degree..(vector + 1) * degree;
            for (place, message) in places[edges.clone()].iter().zip(&mut messages[edges]) {
                let posterior = posteriors.load(simd, place.read);
                let extrinsic = posterior.saturating_sub(i8x64::load_array_ref(simd, &message.0));
                extrinsic.store_array(&mut message.0);
                let size = extrinsic.unsigned_abs();
                (least, second) = (least.min(size), second.min(least.max(size)));
                signs ^= extrinsic;
            }
            let to_others = least.min(second).saturating_sub(OFFSET).cast_signed();
            let to_least = second.saturating_sub(OFFSET).cast_signed();
            *check = (least.cast_signed(), times_sign(to_others, signs), times_sign(to_least, signs));
        }

        for (vector, &(least, to_others, to_least)) in checks.iter().enumerate() {
            let edges = vector * degree..(vector + 1) * degree;
            for (place, message) in places[edges.clone()].iter().zip(&mut messages[edges]) {
                let extrinsic = i8x64::load_array_ref(simd, &message.0);
                let reply = times_sign(extrinsic.abs().simd_eq(least).select(to_least, to_others), extrinsic);
                let posterior = extrinsic.saturating_add(reply);
                posteriors.store(place.write, posterior);
                // Store the check message as actually applied after saturation, so that the next iteration
                // subtracts exactly what was added.
                (posterior - extrinsic).store_array(&mut message.0);
            }
        }
        for place in &places[..degree] {
            posteriors.store(place.write + lifting as u16, posteriors.load(simd, place.write));
        }
    }

    /// Whether the hard decisions form a codeword. A row's degree-1 parity bit is assumed to satisfy its
    /// check, unless its channel LLR is more reliable than the weakest posterior in that check.
    #[inline(always)]
    fn checks_hold<S: Simd>(&self, simd: S, lifting: usize) -> bool {
        for (row, ((range, degree), own_parity)) in
            self.schedule.rows.iter().zip(&self.own_parity).enumerate()
        {
            let vectors = self.schedule.places[range.clone()].chunks(*degree).zip(own_parity);
            for (first, (places, own_parity)) in (0..lifting).step_by(LANES).zip(vectors) {
                let own_parity = i8x64::load_array_ref(simd, &own_parity.0);
                let (mut signs, mut least) = (own_parity, u8x64::splat(simd, u8::MAX));
                for place in places {
                    let posterior = self.posteriors.load(simd, place.resting);
                    (signs, least) = (signs ^ posterior, least.min(posterior.unsigned_abs()));
                }
                let binding = if row < CORE_ROWS {
                    u64::MAX
                } else {
                    least.simd_lt(own_parity.unsigned_abs()).to_bitmask()
                };
                // Count a posterior of 0 as a failed check. Otherwise all-zero LLRs would pass as the
                // all-zero codeword.
                let failed = signs.simd_lt(0).to_bitmask() & binding | least.simd_eq(0).to_bitmask();
                if failed << (LANES - (lifting - first).min(LANES)) != 0 {
                    return false;
                }
            }
        }
        true
    }

    #[inline(always)]
    fn hard_decisions<S: Simd>(&self, simd: S, block: &CodeBlock) -> Message {
        let (mut message, lifting) = ([0; _], block.lifting);
        for (column, &shift) in self.schedule.resting_shifts[..block.graph.message_columns].iter().enumerate()
        {
            for first in (0..lifting).step_by(LANES) {
                let ones =
                    self.posteriors.load(simd, place(column, first, shift, lifting)).simd_lt(0).to_bitmask();
                bits::write(
                    &mut message,
                    column * lifting + first,
                    ones.reverse_bits(),
                    (lifting - first).min(LANES),
                );
            }
        }
        message
    }
}

/// `value`, negated in the lanes where `sign` is negative.
#[inline(always)]
fn times_sign<S: Simd>(value: i8x64<S>, sign: i8x64<S>) -> i8x64<S> {
    let negative = sign.simd_lt(0).to_vector();
    (value ^ negative) - negative
}
