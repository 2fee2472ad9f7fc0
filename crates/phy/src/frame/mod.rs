//! The air format: bytes to slots and back. `docs/reference/air-format.md` is its specification.

mod bit_errors;
mod body;
mod header;
pub mod lead_in;
mod legacy;
mod preamble;
mod scrambler;
pub mod wideband;

use std::ops::Range;

pub use bit_errors::BitErrors;
pub use body::{Body, TransferFields, data_blocks, decide, message_bytes};
pub use header::{
    Address, Format, HEADER_SLOTS, Header, Kind, KnownParts, MAX_PAYLOAD, Rejection, SEQUENCE_PERIOD, VERSION,
};
pub use preamble::{PREAMBLE, PREAMBLE_SLOTS, transition};

pub use crate::fec::{Fec, Viterbi};
use crate::modem::{Encoder, Slot};
use crate::simd::Backend;

/// Length in slots of a plain frame's preamble plus header. Once the header is decoded, all these symbols are
/// known and serve as training.
pub const TRAINING_SLOTS: usize = PREAMBLE_SLOTS + HEADER_SLOTS;

/// The payload of a test frame. The scrambler turns it into PRBS-15.
pub static TEST_PATTERN: [u8; MAX_PAYLOAD] = [0; MAX_PAYLOAD];

/// Returns the length in slots of the frame's lead-in, or 0 if it has none.
pub fn lead_in_slots(header: &Header) -> usize {
    if header.is_long() { lead_in::SLOTS } else { 0 }
}

/// Returns the number of blocks in the body, including the reference block.
pub fn body_blocks(header: &Header) -> usize {
    header.modem.blocks(header.modulation, data_blocks(header))
}

/// Returns the range of slots that the body occupies in the frame, starting with the reference block.
pub fn body_slots(header: &Header) -> Range<usize> {
    let nt = header.modulation.nt();
    let first = if header.format.is_wideband() {
        wideband::body_start(nt)
    } else {
        lead_in_slots(header) + PREAMBLE_SLOTS + header.slots()
    };
    first..first + body_blocks(header) * nt
}

/// Returns the frame's length in slots, including the silence that ends it.
pub fn frame_slots(header: &Header) -> usize {
    body_slots(header).end + if header.format.is_wideband() { wideband::SPAN } else { 1 }
}

/// Replaces `slots` with the PA-DSM frame for a header and the words of its body.
pub fn assemble(backend: Backend, header: &Header, words: &[u64], slots: &mut Vec<Slot>) {
    assemble_around(header, slots, |slots| {
        let mut encoder = Encoder::new(header.modulation);
        slots.extend_from_slice(encoder.block());
        encoder.encode_all(backend, words, slots);
    });
}

/// Replaces `slots` with a whole frame. The closure `append_body` appends the body's slots.
pub fn assemble_around(header: &Header, slots: &mut Vec<Slot>, append_body: impl FnOnce(&mut Vec<Slot>)) {
    slots.clear();
    if header.format.is_wideband() {
        wideband::begin(header, slots);
    } else {
        if header.is_long() {
            slots.extend(lead_in::symbols(header).map(|sign| bpsk(0, sign)));
        }
        slots.extend(PREAMBLE.iter().chain(&header.symbols()).map(|&sign| bpsk(0, sign)));
    }
    append_body(slots);
    slots.resize(frame_slots(header) - 1, Slot::SILENT);
    slots.push(Slot::IDLE);
}

/// Returns bit `k` of the cyclically repeated `pattern` as a BPSK symbol: +1 for 0 and −1 for 1, MSB first.
fn sign<const BYTES: usize>(pattern: [u8; BYTES], k: usize) -> f32 {
    if pattern[k / 8 % BYTES] << (k % 8) & 0x80 == 0 { 1.0 } else { -1.0 }
}

fn bpsk(member: usize, sign: f32) -> Slot {
    Slot::new(member, if sign < 0.0 { Slot::PHASES / 2 } else { 0 })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::modem::Modulation;

    /// Returns the slots of an uncoded frame, and its overhead as a fraction of those slots.
    fn frame(format: Format, modulation: Modulation, length: usize) -> (Vec<Slot>, f64) {
        let header = Header { format, modulation, length, sequence: 5, ..Header::default() };
        let (mut body, mut slots) = (Body::default(), Vec::new());
        assemble(
            Backend::default(),
            &header,
            body.encode(&header, &vec![0; length], TransferFields::default()),
            &mut slots,
        );
        assert_eq!(slots.len(), frame_slots(&header));
        assert_eq!(slots[body_slots(&header).start..][..modulation.nt()], *Encoder::new(modulation).block());
        let overhead = 1.0 - 8.0 * length as f64 / modulation.bits_per_slot() / slots.len() as f64;
        (slots, overhead)
    }

    #[test]
    fn overhead_is_1_5_points_over_format_1s_at_most_and_1_61_in_the_two_densest_modes() {
        for modulation in Modulation::all() {
            let (slots, overhead) = frame(Format::Plain, modulation, 1500);
            let old_slots =
                171 + modulation.nt() * (1 + (8 * 1504usize).div_ceil(modulation.block_bits() as usize));
            let old = 1.0 - 12_000.0 / modulation.bits_per_slot() / old_slots as f64;
            let limit = if modulation.bits_per_slot() > 5.0 { 0.0161 } else { 0.015 };
            assert!(overhead <= old + limit, "{modulation}: {overhead} against {old}");
            assert!(slots[..TRAINING_SLOTS].iter().all(|slot| slot.member() == 0));
        }
    }

    #[test]
    fn wideband_overhead_is_within_18_percent_at_1500_bytes_and_5_at_8192() {
        for modulation in Modulation::all().filter(|modulation| modulation.nt() <= 4) {
            let overhead = |length| frame(Format::new(true), modulation, length).1;
            assert!(modulation.bits_per_slot() > 4.0 || overhead(1500) <= 0.18, "{modulation}");
            assert!(overhead(8192) <= 0.05, "{modulation}");
        }
    }

    #[test]
    fn a_wideband_frame_selects_one_of_its_taps_in_every_slot_but_the_last() {
        for modulation in Modulation::all() {
            let slots = frame(Format::new(true), modulation, 10).0;
            let idle = slots.iter().position(|slot| slot.member() >= modulation.nt());
            assert_eq!(idle, Some(slots.len() - 1));
        }
    }
}
