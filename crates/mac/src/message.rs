//! The control messages. They go on the air in postcard's wire format, field by field in the order below.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// An upper bound on the bytes of an answer, without the authentication tag.
pub(crate) const LONGEST_ANSWER: usize = 88;

/// The kind of traffic that a base station carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ServiceKind {
    Packets,
    File,
    /// Generated data, which a UE acknowledges and discards.
    Load,
}

/// A handshake message: the body of a frame to or from address 0.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Handshake {
    /// An [`Invitation`], inside the first Noise message if `keyed`.
    Invitation {
        keyed: bool,
        /// The slots of silence before the reply.
        pause: u32,
        message: Vec<u8>,
    },
    /// A [`Join`], inside the second Noise message if the invitation was keyed.
    Join(Vec<u8>),
    /// The UE cannot read the invitation, because it has another key or none.
    Mismatch { keyed: bool },
}

/// The broadcast with which the base station invites UEs that have no session to join.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Invitation {
    /// A random id, new for each run of the base station.
    pub station: [u8; 4],
    /// The invitation's serial number within this run.
    pub number: u64,
    pub service: ServiceKind,
    /// Bit `id - 1` is set for each user id that a UE may take.
    pub vacant: u16,
    /// The sessions that the base station holds. A UE that is in one of them does not reply.
    pub sessions: Vec<[u8; 2]>,
}

/// A UE's reply to an invitation.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Join {
    /// A random id, new for each run of the UE.
    pub terminal: [u8; 4],
    /// The user id that the UE wants, or 0 for any.
    pub id: u8,
    /// Whether an earlier reply from this UE was not followed by a poll, which suggests a collision with
    /// other UEs that are joining.
    pub retried: bool,
    /// The length of the UE's longest answer in slots, or 0 if each answer uses the same FEC as its poll.
    pub answer_slots: u32,
    /// The number of the UE's receive antennas.
    pub antennas: u8,
}

/// The control frame that ends the base station's turn, and asks the UE for an answer.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Poll {
    /// The session is over, and this poll gets no answer.
    pub closing: bool,
    /// The slots of silence before the UE's turn.
    pub pause: u32,
    /// The slots of beacon that the UE is to send after its answer, and the antenna to send it from.
    pub beacon: u32,
    pub antenna: u8,
    /// The most data frames that the UE may send before its answer.
    pub grant: u8,
    /// The limit on the queueing delay of the UE's uplink, in milliseconds.
    pub queue_ms: u32,
    /// Whether test bursts for measuring the switch's skew came directly before this poll.
    pub skew_test: bool,
    pub report: Report,
}

/// The control frame that ends the UE's turn, in response to a poll.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Answer {
    /// The number of the UE's antennas that can send the beacon.
    pub antennas: u8,
    /// The UE's demand for uplink frames: those sent in this turn plus those still queued.
    pub demand: u8,
    /// The length of a full uplink data frame, in slots.
    pub frame_slots: u32,
    /// How late the switch was in the poll's skew test, in steps of [`Answer::SKEW_STEP`], if that could be measured.
    pub skew: Option<i16>,
    pub report: Report,
}

impl Answer {
    /// The resolution of `skew`, in slots.
    pub const SKEW_STEP: f64 = 0.01;
}

/// The feedback in every poll and answer: a block ACK, the sender's queue statistics, and the link quality.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Report {
    pub ack: BlockAck,
    /// The number of the oldest frame that this end may still send. The peer stops waiting for any earlier
    /// frame.
    pub oldest: u64,
    /// The packets that this end has dropped.
    pub dropped: u64,
    /// The smoothed delay of this end's packets, in steps of [`Report::DELAY_STEP`].
    pub delay: u32,
    pub quality: Quality,
    /// A few status bytes from the application to its peer. Each report repeats them, so a lost report loses
    /// nothing.
    pub status: Vec<u8>,
}

impl Report {
    /// The resolution of `delay`, in seconds.
    pub const DELAY_STEP: f64 = 1e-4;
}

/// The link quality that an end has measured on its peer's frames.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Quality {
    /// The SNR of the latest poll or answer, in steps of [`Quality::SNR_STEP`], and whether that frame was wideband.
    pub snr: Option<i8>,
    pub wideband: bool,
    /// The number of data frames in this session that failed their CRC, modulo 256.
    pub failed: u8,
    /// The diagnosed cause of the latest failed frame: 0 for none, or 1 plus an index into
    /// [`Quality::CAUSES`]. The flag [`Quality::TAPS_ALIKE`] may be added.
    pub cause: u8,
}

impl Quality {
    /// The resolution of `snr`, in dB.
    pub const SNR_STEP: f64 = 0.5;

    /// The names of the causes that the receiver can diagnose for a failed frame.
    pub const CAUSES: [&str; 7] =
        ["echoes", "spur", "phase_noise", "low_snr", "switch", "taps_alike", "doppler"];
    pub const TAPS_ALIKE: u8 = 128;

    pub fn diagnosis(self) -> Option<&'static str> {
        Self::CAUSES.get(usize::from(self.cause & !Self::TAPS_ALIKE).checked_sub(1)?).copied()
    }

    pub fn snr_db(self) -> Option<f64> {
        self.snr.map(|steps| f64::from(steps) * Self::SNR_STEP)
    }
}

/// A block ACK: which data frames have arrived at a receiver.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct BlockAck {
    /// The number of the first frame that is missing.
    pub next: u64,
    /// A bitmap of the frames that have arrived, from `next` on, lowest bit first, without trailing zero
    /// bytes.
    pub held: Vec<u8>,
}

impl BlockAck {
    pub fn has(&self, frame: u64) -> bool {
        let Some(bit) = frame.checked_sub(self.next) else { return true };
        self.held.get(bit as usize / 8).is_some_and(|byte| byte >> (bit % 8) & 1 == 1)
    }
}

pub fn encode(message: &impl Serialize) -> Vec<u8> {
    postcard::to_allocvec(message).expect("every list has a known length")
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    postcard::from_bytes(bytes).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn report() -> Report {
        Report {
            ack: BlockAck { next: 6, held: vec![0b110] },
            oldest: 300,
            dropped: 7,
            delay: 8,
            quality: Quality { snr: Some(-2), wideband: true, failed: 3, cause: 4 },
            status: vec![9],
        }
    }

    #[test]
    fn messages_hold_the_bytes_of_the_specification() {
        let tail = [6, 1, 6, 0xac, 2, 7, 8, 1, 254, 1, 3, 4, 1, 9];
        let poll = Poll {
            closing: true,
            pause: 2,
            beacon: 128,
            antenna: 3,
            grant: 200,
            queue_ms: 5,
            skew_test: true,
            report: report(),
        };
        assert_eq!(encode(&poll), [&[1, 2, 0x80, 1, 3, 200, 5, 1][..], &tail].concat());
        let answer = Answer { antennas: 2, demand: 3, frame_slots: 4, skew: Some(-3), report: report() };
        assert_eq!(encode(&answer), [&[2, 3, 4, 1, 5][..], &tail].concat());
        let (service, sessions) = (ServiceKind::File, vec![[7, 8]]);
        let invitation = Invitation { station: [1, 2, 3, 4], number: 5, service, vacant: 6, sessions };
        assert_eq!(encode(&invitation), [1, 2, 3, 4, 5, 1, 6, 1, 7, 8]);
        let join = Join { terminal: [1, 2, 3, 4], id: 5, retried: true, answer_slots: 6, antennas: 2 };
        assert_eq!(encode(&join), [1, 2, 3, 4, 5, 1, 6, 2]);
        assert_eq!(
            encode(&Handshake::Invitation { keyed: true, pause: 2, message: vec![3] }),
            [0, 1, 2, 1, 3]
        );
        assert_eq!([5, 6, 7, 8, 9].map(|frame| report().ack.has(frame)), [true, false, true, true, false]);
    }

    #[test]
    fn the_longest_answer_is_within_its_bound() {
        const MANY: u64 = 1 << 40;
        let ack = BlockAck { next: MANY, held: vec![255; crate::WINDOW as usize / 8] };
        let report =
            Report { ack, oldest: MANY, dropped: MANY, delay: u32::MAX, status: vec![0; 16], ..report() };
        assert!(
            encode(&Answer { antennas: 4, demand: 255, frame_slots: 1 << 20, skew: Some(i16::MIN), report })
                .len()
                <= LONGEST_ANSWER
        );
    }
}
