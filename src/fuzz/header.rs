//! Fuzzes the header decoder with headers that have a valid CRC and arbitrary field values.

use super::Target;
use super::input::Input;
use padsm_phy::fec::Viterbi;
use padsm_phy::frame::{Fec, HEADER_SLOTS, Header, Kind, MAX_PAYLOAD, SEQUENCE_PERIOD};
use padsm_phy::modem::Modulation;
use padsm_phy::simd::Backend;

pub const TARGET: Target =
    Target { name: "header", run: |bytes| header(Input(bytes)), seeds: || vec![vec![0; 30]], words: "" };

pub fn any_modulation(input: &mut Input) -> Modulation {
    Modulation::new(1 + input.below(6), input.pick(&[2, 4, 8, 16])).unwrap()
}

/// Returns the symbols of a header with a valid CRC but arbitrary field values. The CRC and the code are
/// affine, so the symbol-wise product of three valid headers is valid too, and can hold values that no
/// transmitter sends.
pub fn forged_header(input: &mut Input) -> [f32; HEADER_SLOTS] {
    let [a, b, c] = [(); 3].map(|()| {
        Header {
            kind: input.pick(&Kind::ALL),
            modulation: any_modulation(input),
            fec: input.pick(&Fec::NAMES).1,
            last: input.flag(),
            length: input.below(2 * MAX_PAYLOAD),
            sequence: input.number(3) as u32 % SEQUENCE_PERIOD,
            ..Header::default()
        }
        .symbols()
    });
    std::array::from_fn(|k| a[k] * b[k] * c[k])
}

/// Fuzzes the header decoder, and checks that a header decoded from clean symbols re-encodes to those
/// symbols.
fn header(mut input: Input) -> bool {
    let clean = forged_header(&mut input);
    let mut soft = clean;
    while !input.is_empty() {
        soft[input.below(HEADER_SLOTS)] = f32::from_bits(input.number(4) as u32);
    }
    let Ok(header) = Header::decode(
        Backend::default(),
        &mut Viterbi::default(),
        &soft,
        Default::default(),
        &Default::default(),
    ) else {
        return false;
    };
    assert!(header.length <= MAX_PAYLOAD && (soft != clean || header.symbols() == clean));
    true
}
