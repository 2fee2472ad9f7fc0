//! The packets on the serial line, in both directions.

use crc::{CRC_16_IBM_3740, Crc};

pub const BAUD: u32 = 3_000_000;
/// The slots per second that a board unpacks, whatever the schedule. To play faster, it needs a head start.
pub const UNPACK_RATE: f64 = 2.5e6;
/// The unpacked slots that a board of version 2 holds.
pub const BUFFER_SLOTS: usize = 32_760;
pub const PINS: u8 = 16;
/// The words of schedule that the board holds.
pub const CAPACITY: usize = 16_383;
/// The most words that the host puts in a packet.
pub const PACKET_WORDS: usize = 128;
/// The clocks in a unit of [`Setup::quiet`].
pub const QUIET_UNIT: u64 = 1 << 4;
/// The clocks in a unit of [`Setup::watchdog`].
pub const WATCHDOG_UNIT: u64 = 1 << 15;

const FLAG: u8 = 0x7e;
const ESCAPE: u8 = 0x7d;
const ESCAPED_BIT: u8 = 0x20;
static CHECK: Crc<u16> = Crc::<u16>::new(&CRC_16_IBM_3740);

/// What a board has been loaded with.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Bitstream {
    /// Version 1 of the protocol, on either clock.
    Version1,
    /// Version 2, on the board's own crystal.
    #[default]
    Internal,
    /// Version 2, on the radio's reference.
    External,
}

impl Bitstream {
    pub fn version(self) -> u8 {
        if self == Self::Version1 { 1 } else { 2 }
    }

    /// The board's clock, in Hz.
    pub fn clock(self) -> f64 {
        match self {
            Self::Version1 => 30e6,
            Self::Internal => 50.25e6,
            Self::External => 50e6,
        }
    }

    /// The clocks that the board adds between the trigger and its pins.
    pub fn latency(self) -> u64 {
        if self == Self::Version1 { 3 } else { 5 }
    }

    /// Whether the board can play its latest frame again.
    pub fn repeats(self) -> bool {
        self != Self::Version1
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
    /// The version in the high half, and the kind in the low.
    tag: u8,
    pub sequence: u8,
    pub words: Vec<u16>,
}

impl Packet {
    pub fn new(version: u8, kind: Kind, sequence: u8, words: &[u16]) -> Self {
        Self { tag: version << 4 | kind as u8, sequence, words: words.to_vec() }
    }

    pub fn version(&self) -> u8 {
        self.tag >> 4
    }

    /// Whether the packet has this version and this kind.
    pub fn is(&self, version: u8, kind: Kind) -> bool {
        self.tag == version << 4 | kind as u8
    }

    /// Whether a board of any version sent this.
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

/// Bytes between two flags that are not a packet.
#[derive(Debug, PartialEq, Eq)]
pub struct Damaged;

/// Finds the packets in a stream of bytes.
#[derive(Default)]
pub struct Deframer {
    body: Vec<u8>,
    escaped: bool,
}

impl Deframer {
    /// Takes a byte, and gives the packet that it ends.
    pub fn push(&mut self, byte: u8) -> Option<Result<Packet, Damaged>> {
        let escaped = std::mem::replace(&mut self.escaped, byte == ESCAPE);
        match byte {
            FLAG if !self.body.is_empty() => return Some(parse(&std::mem::take(&mut self.body))),
            FLAG | ESCAPE => {}
            // The odd length at which an endless packet is cut makes it a damaged one.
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
    /// The levels that select no tap.
    pub idle: u16,
    /// The clocks in a slot, times 2^32.
    pub period: u64,
    /// The clocks in the first slot after a trigger.
    pub first: u32,
    pub quiet: u16,
    pub watchdog: u16,
}

impl Setup {
    /// The words that the period and the first slot take.
    fn widths(version: u8) -> [usize; 2] {
        if version == 1 { [3, 1] } else { [4, 2] }
    }

    pub fn words(self, version: u8) -> Vec<u16> {
        let split =
            |value: u64, width: usize| (0..width).rev().map(move |word| (value >> (16 * word)) as u16);
        let [period, first] = Self::widths(version);
        let times = split(self.period, period).chain(split(self.first.into(), first));
        [self.idle].into_iter().chain(times).chain([self.quiet, self.watchdog]).collect()
    }

    pub fn from_words(version: u8, words: &[u16]) -> Option<Self> {
        let (&[idle, ref times @ .., quiet, watchdog], [period, first]) = (words, Self::widths(version))
        else {
            return None;
        };
        let join = |words: &[u16]| words.iter().fold(0, |value, &word| value << 16 | u64::from(word));
        let (period, first) = times.split_at_checked(period).filter(|(_, rest)| rest.len() == first)?;
        // The board counts 17 bits of whole clocks.
        let (period, first) = (join(period) % (1 << 49), join(first) as u32 % (1 << 17));
        Some(Self { idle, period, first, quiet, watchdog })
    }
}

/// The board's answer to every packet. The counts start at a setup, and wrap.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Status {
    pub bitstream: Bitstream,
    /// The sequence number that the board takes next.
    pub expected: u8,
    /// Whether it has had a setup since it was reset.
    pub ready: bool,
    /// The frames that have left it, played or not.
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
        Packet::new(bitstream.version(), Kind::Status, self.expected, &words)
    }

    pub fn from_packet(packet: &Packet) -> Option<Self> {
        let &[flags, finished, underruns, missed_triggers, damaged_packets, silences] = &packet.words[..]
        else {
            return None;
        };
        let (expected, ready) = (packet.sequence, flags & 1 == 1);
        let bitstream = match (packet.version(), flags & 2) {
            (1, _) => Bitstream::Version1,
            (_, 0) => Bitstream::Internal,
            _ => Bitstream::External,
        };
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
        packet.is(bitstream.version(), Kind::Status).then_some(status)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_flipped_bit_loses_its_own_packet_and_no_other() {
        let packet = Packet::new(2, Kind::Schedule, FLAG, &[0x7d7e, 0x5e00, 0xffff]);
        let next = Packet::new(2, Kind::Poll, 0, &[]);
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
