//! The air format: bytes to slots and back. `docs/air-format.md` is its specification.

mod body;
mod clean;
mod convolutional;
pub(crate) mod fec;
mod header;
mod preamble;
mod scrambler;
mod sliding;
pub mod wideband;

pub use body::{BitErrors, Body, data_blocks};
pub use convolutional::Viterbi;
pub use fec::Fec;
pub use header::{
    Format, HEADER_SLOTS, Header, Kind, MAX_PAYLOAD, Rejection, SEQUENCE_PERIOD, WIDEBAND_HEADER_SLOTS,
};
pub use preamble::{PREAMBLE, PREAMBLE_SLOTS, transition};

use std::ops::Range;

use crate::modem::{Encoder, Slot};
use crate::simd::Backend;

/// Version 1's preamble and header, on the first tap of the set. Once the header is read, all are known symbols.
pub const TRAINING_SLOTS: usize = PREAMBLE_SLOTS + HEADER_SLOTS;

/// The payload of a test frame. The scrambler turns it into PRBS-15.
pub static TEST_PATTERN: [u8; MAX_PAYLOAD] = [0; MAX_PAYLOAD];

/// The slots of a frame's body, from its reference block on.
pub fn body_slots(header: &Header) -> Range<usize> {
    let nt = header.modulation.nt();
    let first = if header.format.is_wideband() { wideband::body_start(nt) } else { TRAINING_SLOTS };
    first..first + (1 + data_blocks(header)) * nt
}

/// The length of a frame, with the silence that ends it.
pub fn frame_slots(header: &Header) -> usize {
    body_slots(header).end + if header.format.is_wideband() { wideband::SPAN } else { 1 }
}

/// Replaces `slots` with the frame for a header and the words of its body.
pub fn assemble(backend: Backend, header: &Header, words: &[u64], slots: &mut Vec<Slot>) {
    slots.clear();
    if header.format.is_wideband() {
        wideband::begin(header, slots);
    } else {
        slots.extend(PREAMBLE.iter().chain(&header.symbols::<HEADER_SLOTS>()).map(|&sign| bpsk(0, sign)));
    }
    let mut encoder = Encoder::new(header.modulation);
    slots.extend_from_slice(encoder.block());
    encoder.encode_all(backend, words, slots);
    slots.resize(frame_slots(header) - 1, Slot::SILENT);
    slots.push(Slot::IDLE);
}

/// Symbol `k` of a repeating pattern of bits, the most significant first.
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

    /// The slots of an uncoded frame, and the share of them that carries no payload.
    fn frame(format: Format, modulation: Modulation, length: usize) -> (Vec<Slot>, f64) {
        let header =
            Header { format, fec: Fec::None, modulation, kind: Kind::Data, length, sequence: 5, last: false };
        let (mut body, mut slots) = (Body::default(), Vec::new());
        assemble(Backend::default(), &header, body.encode(&header, &vec![0; length], length), &mut slots);
        assert_eq!(slots.len(), frame_slots(&header));
        assert_eq!(slots[body_slots(&header).start..][..modulation.nt()], *Encoder::new(modulation).block());
        let overhead = 1.0 - 8.0 * length as f64 / modulation.bits_per_slot() / slots.len() as f64;
        (slots, overhead)
    }

    #[test]
    fn overhead_is_within_8_percent_at_1500_bytes_for_every_modulation() {
        for modulation in Modulation::all() {
            let (slots, overhead) = frame(Format::Flat, modulation, 1500);
            assert!(overhead <= 0.08, "{modulation}: {overhead}");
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
