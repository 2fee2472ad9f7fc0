//! The packets on the serial line, in both directions.

use crc::{CRC_16_IBM_3740, Crc};

/// The version of the protocol, which every packet carries.
pub const VERSION: u8 = 2;
pub const BAUD: u32 = 3_000_000;
/// The rate, in slots per second, at which the board is guaranteed to unpack any schedule. To play faster, it
/// must unpack a frame before that frame starts.
pub const UNPACK_RATE: f64 = 2.5e6;
/// Number of unpacked slots that the board's buffer holds.
pub const BUFFER_SLOTS: usize = 32_760;
pub const PINS: u8 = 16;
/// Number of 16-bit words of packed schedule that the board's memory holds.
pub const CAPACITY: usize = 16_383;
/// The most words that the host puts in a packet.
pub const PACKET_WORDS: usize = 128;
/// Board clock cycles per unit of [`Setup::quiet`].
pub const QUIET_UNIT: u64 = 1 << 4;
/// Board clock cycles per unit of [`Setup::watchdog`].
pub const WATCHDOG_UNIT: u64 = 1 << 15;
/// The board's latency from the trigger to its pins, in clock cycles.
pub const TRIGGER_LATENCY: u64 = 5;

const FLAG: u8 = 0x7e;
const ESCAPE: u8 = 0x7d;
const ESCAPED_BIT: u8 = 0x20;
static CHECK: Crc<u16> = Crc::<u16>::new(&CRC_16_IBM_3740);

/// The two builds of the board's bitstream, which differ in their clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Bitstream {
    /// Clocked by the board's own crystal.
    #[default]
    Internal,
    /// Clocked by the radio's 10 MHz reference.
    External,
}

impl Bitstream {
    /// The board's clock, in Hz.
    pub fn clock(self) -> f64 {
        match self {
            Self::Internal => 50.25e6,
            Self::External => 50e6,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Poll = 0,
    Setup = 1,
    Hold = 2,
    Schedule = 3,
    Status = 8,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    /// The protocol version in the high four bits, and the packet's kind in the low four.
    tag: u8,
    pub sequence: u8,
    pub words: Vec<u16>,
}

impl Packet {
    pub fn new(kind: Kind, sequence: u8, words: &[u16]) -> Self {
        Self { tag: VERSION << 4 | kind as u8, sequence, words: words.to_vec() }
    }

    pub fn version(&self) -> u8 {
        self.tag >> 4
    }

    /// Whether the packet is of this kind, in the current version.
    pub fn is(&self, kind: Kind) -> bool {
        self.tag == VERSION << 4 | kind as u8
    }

    /// Whether this is a status reply from a board, of any protocol version.
    pub fn is_reply(&self) -> bool {
        self.tag & 0xf == Kind::Status as u8
    }

    pub fn bytes(&self) -> Vec<u8> {
        let mut body = vec![self.tag, self.sequence];
        body.extend(self.words.iter().flat_map(|word| word.to_be_bytes()));
        body.extend(CHECK.checksum(&body).to_be_bytes());
        let mut bytes = vec![FLAG];
        for byte in body {
            match byte {
                FLAG | ESCAPE => bytes.extend([ESCAPE, byte ^ ESCAPED_BIT]),
                _ => bytes.push(byte),
            }
        }
        bytes.push(FLAG);
        bytes
    }
}

/// The error for bytes between two framing flags that do not form a valid packet.
#[derive(Debug, PartialEq, Eq)]
pub struct Damaged;

/// Finds the packets in a stream of bytes.
#[derive(Default)]
pub struct Deframer {
    body: Vec<u8>,
    escaped: bool,
}

impl Deframer {
    /// Takes one byte. Returns the packet, or `Damaged`, if that byte ends one.
    pub fn push(&mut self, byte: u8) -> Option<Result<Packet, Damaged>> {
        let escaped = std::mem::replace(&mut self.escaped, byte == ESCAPE);
        match byte {
            FLAG if !self.body.is_empty() => return Some(parse(&std::mem::take(&mut self.body))),
            FLAG | ESCAPE => {}
            // Stop storing bytes of an overlong packet. It is cut at an odd length, so it will be reported as
            // damaged.
            _ if self.body.len() > 4 * CAPACITY => {}
            _ => self.body.push(if escaped { byte ^ ESCAPED_BIT } else { byte }),
        }
        None
    }
}

fn parse(body: &[u8]) -> Result<Packet, Damaged> {
    match body.as_chunks::<2>() {
        ([[tag, sequence], words @ .., _], []) if CHECK.checksum(body) == 0 => {
            let words = words.iter().map(|&word| u16::from_be_bytes(word)).collect();
            Ok(Packet { tag: *tag, sequence: *sequence, words })
        }
        _ => Err(Damaged),
    }
}

/// The board's settings, in its own units.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Setup {
    /// The pin levels that select no tap.
    pub idle: u16,
    /// The slot length in board clock cycles, as a fixed-point number with 32 fractional bits.
    pub period: u64,
    /// The length of the first slot after a trigger, in board clock cycles.
    pub first: u32,
    pub quiet: u16,
    pub watchdog: u16,
}

impl Setup {
    pub fn words(self) -> Vec<u16> {
        let split =
            |value: u64, width: usize| (0..width).rev().map(move |word| (value >> (16 * word)) as u16);
        let times = split(self.period, 4).chain(split(self.first.into(), 2));
        [self.idle].into_iter().chain(times).chain([self.quiet, self.watchdog]).collect()
    }

    pub fn from_words(words: &[u16]) -> Option<Self> {
        let [idle, times @ .., quiet, watchdog] = <[u16; 9]>::try_from(words).ok()?;
        let join = |words: &[u16]| words.iter().fold(0, |value, &word| value << 16 | u64::from(word));
        // Truncate as the board does: its counters hold 17 bits of whole clock cycles.
        let (period, first) = (join(&times[..4]) % (1 << 49), join(&times[4..]) as u32 % (1 << 17));
        Some(Self { idle, period, first, quiet, watchdog })
    }
}

/// The board's reply to every packet. Its counters are reset by a setup packet, and wrap.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Status {
    pub bitstream: Bitstream,
    /// The sequence number of the next packet that the board will accept.
    pub expected: u8,
    /// Whether the board has received a setup packet since it was reset.
    pub ready: bool,
    /// Number of frames that have left the board's queue, whether played or dropped.
    pub finished: u16,
    pub underruns: u16,
    pub missed_triggers: u16,
    pub damaged_packets: u16,
    pub silences: u16,
}

impl Status {
    pub fn packet(self) -> Packet {
        let Self { bitstream, finished, underruns, missed_triggers, damaged_packets, silences, .. } = self;
        let flags = u16::from(bitstream == Bitstream::External) << 1 | u16::from(self.ready);
        let words = [flags, finished, underruns, missed_triggers, damaged_packets, silences];
        Packet::new(Kind::Status, self.expected, &words)
    }

    pub fn from_packet(packet: &Packet) -> Option<Self> {
        let &[flags, finished, underruns, missed_triggers, damaged_packets, silences] = &packet.words[..]
        else {
            return None;
        };
        let (expected, ready) = (packet.sequence, flags & 1 == 1);
        let bitstream = if flags & 2 == 0 { Bitstream::Internal } else { Bitstream::External };
        let status = Self {
            bitstream,
            expected,
            ready,
            finished,
            underruns,
            missed_triggers,
            damaged_packets,
            silences,
        };
        packet.is(Kind::Status).then_some(status)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_flipped_bit_loses_its_own_packet_and_no_other() {
        let packet = Packet::new(Kind::Schedule, FLAG, &[0x7d7e, 0x5e00, 0xffff]);
        let next = Packet::new(Kind::Poll, 0, &[]);
        let found = |bytes: &[u8]| {
            let mut deframer = Deframer::default();
            bytes.iter().filter_map(|&byte| deframer.push(byte)?.ok()).collect::<Vec<_>>()
        };
        let clean = [packet.bytes(), next.bytes()].concat();
        assert_eq!(found(&clean), [packet.clone(), next.clone()]);
        for bit in 0..8 * packet.bytes().len() {
            let mut bytes = clean.clone();
            bytes[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(found(&bytes), std::slice::from_ref(&next), "bit {bit}");
        }
    }
}
