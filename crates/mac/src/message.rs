//! The two control frames. `docs/air-format.md` is their specification.

use padsm_phy::chain::Envelope;
use padsm_phy::chain::{Frame, Transmitter};
use padsm_phy::frame::Kind;
use padsm_phy::modem::Modulation;
use padsm_phy::waveform::Feed;

/// The bit of a poll's flags, and that of an answer's, which says that the session carries packets.
const PACKET_POLL: u8 = 128;
const PACKET_ACK: u8 = 64;

/// More than the slots of the longest answer, at any code rate.
pub fn longest_ack_slots(wideband: bool) -> u64 {
    if wideband { 1800 } else { 1300 }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// No data has been sent in this session. Frames will be numbered from 0.
    Joining,
    Sending,
    /// The base station knows that everything has arrived.
    Closing,
}

/// Ends the base station's turn.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Poll {
    pub session: u32,
    pub cycle: u32,
    pub stage: Stage,
    /// The antenna that is to send the beacon.
    pub antenna: u8,
    /// The slots of silence before the UE's turn, and of beacon after its answer.
    pub pause: u32,
    pub beacon: u32,
    pub body: PollBody,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PollBody {
    /// The size and the CRC-32 of the whole input, once the base station has come to its end.
    File(Option<(u64, u32)>),
    /// With the receipt for the uplink's frames.
    Packets(Grant, Receipt),
}

/// Ends the UE's turn.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BlockAck {
    /// Those of the poll.
    pub session: u32,
    pub cycle: u32,
    /// False from a UE that started after the session did.
    pub joined: bool,
    /// The antennas that it can send the beacon from.
    pub antennas: u8,
    pub receipt: Receipt,
    pub body: AckBody,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AckBody {
    File(Delivered),
    Packets(Demand),
}

/// The data frames that an end holds.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Receipt {
    /// The first frame that it lacks.
    pub next: u64,
    /// One bit for each frame from `next`, lowest first, without trailing zeros.
    pub held: Vec<u8>,
}

/// What the UE has delivered of a file, in all sessions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Delivered {
    pub whole: bool,
    pub bytes: u64,
    pub crc: u32,
}

/// The base station's terms for the UE's turn.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Grant {
    /// The most data frames that the UE may send.
    pub frames: u8,
    /// The delay that a standing queue may add, in milliseconds.
    pub queue_ms: u32,
    pub status: Status,
}

/// What the UE would like to send.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Demand {
    /// The data frames of this turn and those that are waiting, and the slots of a full one.
    pub frames: u8,
    pub frame_slots: u32,
    pub status: Status,
}

/// What a sender of packets tells their receiver.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Status {
    /// The first frame that it may yet send. The receiver waits for none before that.
    pub oldest: u64,
    /// The packets that it has dropped, and the delay of the latest in steps of [`Status::DELAY_STEP`].
    pub dropped: u32,
    pub delay: u32,
}

/// Takes a big-endian number off the front of `bytes`.
fn take(bytes: &mut &[u8], width: usize) -> Option<u64> {
    Some(bytes.split_off(..width)?.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)))
}

/// A number that is too large for its field gives the largest that fits.
fn pack(fields: &[(u64, usize)]) -> Vec<u8> {
    let bytes = |&(number, width): &(u64, usize)| {
        number.min((1 << (8 * width)) - 1).to_be_bytes().into_iter().skip(8 - width)
    };
    fields.iter().flat_map(bytes).collect()
}

/// Control frames are plain DBPSK through one tap, so they outlast the data and need no switch.
fn shape(kind: Kind, payload: &[u8], transmitter: &mut Transmitter, tap: usize, feed: &mut Feed) {
    let modulation = Modulation::new(1, 2).expect("one tap can send BPSK");
    transmitter.whole_frame(Envelope { kind, ..Envelope::default() }, modulation, &[tap], payload, feed);
}

impl Receipt {
    pub fn has(&self, frame: u64) -> bool {
        let Some(bit) = frame.checked_sub(self.next) else { return true };
        self.held.get(bit as usize / 8).is_some_and(|byte| byte >> (bit % 8) & 1 == 1)
    }

    /// Its two parts, with other fields between them.
    fn around(&self, fields: Vec<u8>) -> Vec<u8> {
        [&pack(&[(self.next, 6)])[..], &fields, &self.held].concat()
    }

    /// Reads the rest of a message, and lets `fields` read what lies between its parts.
    fn read<T>(bytes: &mut &[u8], fields: impl FnOnce(&mut &[u8]) -> Option<T>) -> Option<(T, Self)> {
        let (next, fields) = (take(bytes, 6)?, fields(bytes)?);
        Some((fields, Self { next, held: bytes.to_vec() }))
    }
}

impl Status {
    /// The seconds in one step of `delay`.
    pub const DELAY_STEP: f64 = 1e-4;

    /// With the two numbers that come before it in a grant or a demand.
    fn pack(self, frames: u8, size: u32) -> Vec<u8> {
        let Self { oldest, dropped, delay } = self;
        pack(&[(frames.into(), 1), (size.into(), 3), (oldest, 6), (dropped.into(), 4), (delay.into(), 3)])
    }

    fn read(bytes: &mut &[u8]) -> Option<(u8, u32, Self)> {
        let (frames, size, oldest) = (take(bytes, 1)? as u8, take(bytes, 3)? as u32, take(bytes, 6)?);
        Some((frames, size, Self { oldest, dropped: take(bytes, 4)? as u32, delay: take(bytes, 3)? as u32 }))
    }
}

impl Poll {
    pub fn carries_packets(&self) -> bool {
        matches!(self.body, PollBody::Packets(..))
    }

    pub fn bytes(&self) -> Vec<u8> {
        let (mode, body) = match &self.body {
            PollBody::File(None) => (0, Vec::new()),
            PollBody::File(Some((bytes, crc))) => (0, pack(&[(*bytes, 6), ((*crc).into(), 4)])),
            PollBody::Packets(grant, receipt) => {
                (PACKET_POLL, receipt.around(grant.status.pack(grant.frames, grant.queue_ms)))
            }
        };
        let head = pack(&[
            (self.session.into(), 4),
            (self.cycle.into(), 4),
            ((mode | (self.stage as u8) << 4 | self.antenna).into(), 1),
            (self.pause.into(), 4),
            (self.beacon.into(), 4),
        ]);
        [head, body].concat()
    }

    pub fn shape(&self, transmitter: &mut Transmitter, tap: usize, feed: &mut Feed) {
        shape(Kind::Poll, &self.bytes(), transmitter, tap, feed);
    }

    pub fn read(frame: &Frame) -> Option<Self> {
        let bytes = &mut frame.payload.filter(|_| frame.kind == Kind::Poll)?;
        let (session, cycle, flags) = (take(bytes, 4)? as u32, take(bytes, 4)? as u32, take(bytes, 1)? as u8);
        let stage = *[Stage::Joining, Stage::Sending, Stage::Closing].get(usize::from(flags >> 4 & 7))?;
        let (pause, beacon) = (take(bytes, 4)? as u32, take(bytes, 4)? as u32);
        let body = if flags & PACKET_POLL == 0 {
            PollBody::File(take(bytes, 6).zip(take(bytes, 4).map(|crc| crc as u32)))
        } else {
            let ((frames, queue_ms, status), receipt) = Receipt::read(bytes, Status::read)?;
            PollBody::Packets(Grant { frames, queue_ms, status }, receipt)
        };
        Some(Self { session, cycle, stage, antenna: flags & 15, pause, beacon, body })
    }
}

impl BlockAck {
    pub fn bytes(&self) -> Vec<u8> {
        let (mode, body) = match self.body {
            AckBody::File(Delivered { whole, bytes, crc }) => {
                (u8::from(whole) << 4, pack(&[(bytes, 6), (crc.into(), 4)]))
            }
            AckBody::Packets(demand) => (PACKET_ACK, demand.status.pack(demand.frames, demand.frame_slots)),
        };
        let flags = mode | u8::from(self.joined) << 5 | self.antennas;
        let head = pack(&[(self.session.into(), 4), (self.cycle.into(), 4), (flags.into(), 1)]);
        [head, self.receipt.around(body)].concat()
    }

    pub fn shape(&self, transmitter: &mut Transmitter, feed: &mut Feed) {
        shape(Kind::BlockAck, &self.bytes(), transmitter, 0, feed);
    }

    pub fn read(frame: &Frame) -> Option<Self> {
        let bytes = &mut frame.payload.filter(|_| frame.kind == Kind::BlockAck)?;
        let (session, cycle, flags) = (take(bytes, 4)? as u32, take(bytes, 4)? as u32, take(bytes, 1)? as u8);
        let (body, receipt) = Receipt::read(bytes, |bytes| {
            Some(if flags & PACKET_ACK == 0 {
                let whole = flags & 16 != 0;
                AckBody::File(Delivered { whole, bytes: take(bytes, 6)?, crc: take(bytes, 4)? as u32 })
            } else {
                let (frames, frame_slots, status) = Status::read(bytes)?;
                AckBody::Packets(Demand { frames, frame_slots, status })
            })
        })?;
        Some(Self { session, cycle, joined: flags & 32 != 0, antennas: flags & 15, receipt, body })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use padsm_phy::chain::Receiver;
    use padsm_phy::frame::Fec;
    use padsm_phy::waveform::Waveform;

    const SESSION: u32 = 0x0102_0304;
    const STATUS: Status = Status { oldest: 0x0b0c, dropped: 13, delay: 0x0e0f };

    fn transmitter() -> Transmitter {
        Transmitter::new(Modulation::default(), Waveform::default(), &[0, 1, 2, 3]).unwrap()
    }

    /// Checks the bytes of the one frame that `shape` makes, and what is read from it.
    fn hear(
        shape: impl FnOnce(&mut Transmitter, &mut Feed),
        bytes: &[u8],
        read: (Option<&Poll>, Option<&BlockAck>),
    ) {
        let (mut feed, mut frames) = (Feed::default(), 0);
        shape(&mut transmitter(), &mut feed);
        feed.samples.extend([num_complex::Complex32::ZERO; 1000]);
        Receiver::new(Waveform::default(), 1).unwrap().push(&feed.samples, |frame| {
            assert_eq!(frame.payload.unwrap(), bytes);
            assert_eq!((Poll::read(frame).as_ref(), BlockAck::read(frame).as_ref()), read);
            frames += 1;
        });
        assert_eq!(frames, 1);
    }

    fn receipt() -> Receipt {
        Receipt { next: 6, held: vec![0b110] }
    }

    fn answer(body: AckBody) -> BlockAck {
        BlockAck { session: SESSION, cycle: 5, joined: true, antennas: 2, receipt: receipt(), body }
    }

    /// The two ends of a link may run different releases.
    #[test]
    fn polls_hold_the_bytes_of_the_specification() {
        let packets = PollBody::Packets(Grant { frames: 9, queue_ms: 10, status: STATUS }, receipt());
        for (stage, body, flags, rest) in [
            (Stage::Closing, PollBody::File(None), 0x21, &[][..]),
            (
                Stage::Closing,
                PollBody::File(Some((0x0901, 0x0a0b_0c0d))),
                0x21,
                &[0, 0, 0, 0, 9, 1, 10, 11, 12, 13],
            ),
            (
                Stage::Sending,
                packets,
                0x91,
                &[0, 0, 0, 0, 0, 6, 9, 0, 0, 10, 0, 0, 0, 0, 11, 12, 0, 0, 0, 13, 0, 14, 15, 6],
            ),
        ] {
            let poll = Poll { session: SESSION, cycle: 5, stage, antenna: 1, pause: 6, beacon: 0x0708, body };
            let bytes = [&[1, 2, 3, 4, 0, 0, 0, 5, flags, 0, 0, 0, 6, 0, 0, 7, 8], rest].concat();
            hear(|transmitter, feed| poll.shape(transmitter, 3, feed), &bytes, (Some(&poll), None));
        }
    }

    #[test]
    fn answers_hold_the_bytes_of_the_specification() {
        let file = AckBody::File(Delivered { whole: false, bytes: 0x0708, crc: 0x090a_0b0c });
        let packets = AckBody::Packets(Demand { frames: 9, frame_slots: 10, status: STATUS });
        for (body, flags, rest) in [
            (file, 34, &[0, 0, 0, 0, 7, 8, 9, 10, 11, 12, 6][..]),
            (packets, 98, &[9, 0, 0, 10, 0, 0, 0, 0, 11, 12, 0, 0, 0, 13, 0, 14, 15, 6]),
        ] {
            let (answer, bytes) =
                (answer(body), [&[1, 2, 3, 4, 0, 0, 0, 5, flags, 0, 0, 0, 0, 0, 6], rest].concat());
            hear(|transmitter, feed| answer.shape(transmitter, feed), &bytes, (None, Some(&answer)));
        }
        assert_eq!([5, 6, 7, 8, 9].map(|frame| receipt().has(frame)), [true, false, true, true, false]);
    }

    #[test]
    fn the_longest_answer_fits_the_time_that_is_left_for_it() {
        let mut longest = answer(AckBody::Packets(Demand::default()));
        longest.receipt.held = vec![255; crate::WINDOW as usize / 8];
        for wideband in [false, true] {
            let mut feed = Feed::default();
            longest.shape(&mut transmitter().with_fec(Fec::Half).with_wideband(wideband), &mut feed);
            assert!(feed.codes.len() as u64 <= longest_ack_slots(wideband), "{}", feed.codes.len());
        }
    }
}
