//! The air format: bytes to slots and back. `docs/air-format.md` is its specification.

mod body;
mod convolutional;
mod fec;
mod header;
mod preamble;
mod scrambler;

pub use body::{BitErrors, Body, data_blocks};
pub use convolutional::Viterbi;
pub use fec::Fec;
pub use header::{HEADER_SLOTS, Header, Kind, MAX_PAYLOAD, Rejection, SEQUENCE_PERIOD};
pub use preamble::{PREAMBLE, PREAMBLE_SLOTS, transition};

use crate::modem::{Encoder, Slot};
use crate::simd::Backend;

/// The preamble and the header, on the first tap of the set. Once the header is read, all are known symbols.
pub const TRAINING_SLOTS: usize = PREAMBLE_SLOTS + HEADER_SLOTS;

/// The payload of a test frame. The scrambler turns it into PRBS-15.
pub static TEST_PATTERN: [u8; MAX_PAYLOAD] = [0; MAX_PAYLOAD];

/// The length of a frame: the preamble, the header, the reference block, the data blocks and one idle slot.
pub fn frame_slots(header: &Header) -> usize {
    TRAINING_SLOTS + (1 + data_blocks(header)) * header.modulation.nt() + 1
}

/// Replaces `slots` with the frame for a header and the words of its body.
pub fn assemble(backend: Backend, header: &Header, words: &[u64], slots: &mut Vec<Slot>) {
    let bpsk = |&sign: &f32| Slot::new(0, if sign < 0.0 { Slot::PHASES / 2 } else { 0 });
    slots.clear();
    slots.extend(PREAMBLE.iter().chain(&header.symbols()).map(bpsk));
    let mut encoder = Encoder::new(header.modulation);
    slots.extend_from_slice(encoder.block());
    encoder.encode_all(backend, words, slots);
    slots.push(Slot::IDLE);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::modem::Modulation;

    #[test]
    fn overhead_is_within_8_percent_at_1500_bytes_for_every_modulation() {
        for modulation in Modulation::all() {
            let header = Header {
                fec: Fec::None,
                modulation,
                kind: Kind::Data,
                length: 1500,
                sequence: 5,
                last: false,
            };
            let mut slots = Vec::new();
            assemble(
                Backend::default(),
                &header,
                Body::default().encode(&header, &[0; 1500], 1500),
                &mut slots,
            );
            assert_eq!(slots.len(), frame_slots(&header));
            let overhead = 1.0 - 12_000.0 / modulation.bits_per_slot() / slots.len() as f64;
            assert!(overhead <= 0.08, "{modulation}: {overhead}");
            assert!(slots[..TRAINING_SLOTS].iter().all(|slot| slot.member() == 0));
        }
    }
}
