//! The interface to the physical layer: how a frame is sent, and what its header says.

use padsm_phy::chain::{Envelope, Frame, Transmitter};
use padsm_phy::frame::{Address, Fec, Format, Header, Kind, MAX_PAYLOAD, SEQUENCE_PERIOD, frame_slots};
use padsm_phy::modem::{Modem, Modulation};
use padsm_phy::waveform::Feed;

use crate::MAX_USERS;
use crate::segments::HEADER_BYTES;
use crate::session::{Role, TAG_BYTES};

/// How the data frames of one user and one direction are sent: the MCS, the frame format and the frame size. A
/// receiver reads all of it from each header, so a sender may change its mode between any two frames.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Mode {
    /// The modulation scheme. The rate control models only PA-DSM, so any other scheme keeps a fixed mode,
    /// and is used only on the downlink.
    pub modem: Modem,
    /// Nt and the PSK order.
    pub modulation: Modulation,
    /// The error-correcting code.
    pub fec: Fec,
    /// Whether the frames carry training for the equaliser.
    pub wideband: bool,
    /// The size in bytes of a packet that exactly fills a frame, not counting the segment header and the
    /// authentication tag.
    pub frame_bytes: usize,
}

impl Mode {
    #[doc(hidden)]
    pub fn new(modulation: Modulation, fec: Fec, wideband: bool, frame_bytes: usize) -> Self {
        Self { modem: Modem::Dsm, modulation, fec, wideband, frame_bytes }
    }

    #[doc(hidden)]
    pub fn with_modem(self, modem: Modem) -> Self {
        Self { modem, ..self }
    }

    /// The net rate in bits per slot: the packet bits in a full frame, divided by all the frame's slots.
    pub fn net_bits_per_slot(self) -> f64 {
        8.0 * self.packet_bytes() as f64 / self.data_slots() as f64
    }

    /// The mode of polls and answers: DBPSK through one tap, which works at a lower SNR than the data and needs no switch.
    pub(crate) fn control(self) -> Self {
        Self { modem: Modem::Dsm, modulation: Modulation::new(1, 2).expect("one tap can send BPSK"), ..self }
    }

    /// The size of a packet that exactly fills a frame, capped by the physical layer's largest payload.
    pub(crate) fn packet_bytes(self) -> usize {
        self.frame_bytes.min(MAX_PAYLOAD - HEADER_BYTES - TAG_BYTES)
    }

    /// The bytes in a full frame that are available for segments, including their headers.
    pub(crate) fn capacity(self) -> usize {
        self.packet_bytes() + HEADER_BYTES
    }

    fn header(self, length: usize) -> Header {
        let Self { modem, modulation, fec, .. } = self;
        Header { format: Format::new(self.wideband), modem, modulation, fec, length, ..Header::default() }
    }

    /// Whether the frames start with a lead-in, which lets their header decode at a lower SNR.
    pub(crate) fn has_lead_in(self) -> bool {
        self.header(0).is_long()
    }

    /// The length in slots of a frame whose body has `length` bytes.
    pub(crate) fn slots(self, length: usize) -> u64 {
        frame_slots(&self.header(length)) as u64
    }

    /// The length in slots of a full data frame.
    pub fn data_slots(self) -> u64 {
        self.slots(self.capacity() + TAG_BYTES)
    }
}

impl std::fmt::Display for Mode {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        let Self { modem, modulation, fec, wideband, frame_bytes } = self;
        let pilots =
            modem.pilots().map(|pilots| (pilots.count(modulation.nt()), pilots.interval(modulation.nt())));
        let pilots =
            pilots.map(|(count, slots)| format!(", {count} pilots in {slots} slots")).unwrap_or_default();
        let modulation = modem.describe(*modulation) + &pilots;
        let code = if *fec == Fec::None { "no code" } else { fec.name() };
        write!(
            formatter,
            "{modulation}, {code}, {} frames of {frame_bytes} bytes",
            if *wideband { "wideband" } else { "plain" }
        )
    }
}

/// The unencrypted fields of a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    pub kind: Kind,
    /// The user's id, or 0 for the handshake.
    pub user: u8,
    pub sender: Role,
    pub session: u16,
    /// The low bits of the frame's number.
    pub sequence: u32,
}

impl Label {
    pub fn new(kind: Kind, user: u8, sender: Role, session: u16, number: u64) -> Self {
        Self { kind, user, sender, session, sequence: (number % u64::from(SEQUENCE_PERIOD)) as u32 }
    }

    /// Returns the label of a received frame, or `None` for a kind of frame that the link layer never sends.
    /// The session id is in the body, so it is 0 if the CRC failed.
    pub fn of(frame: &Frame) -> Option<Self> {
        let Address { user, uplink } = frame.address;
        let (sender, control) =
            if uplink { (Role::Terminal, Kind::BlockAck) } else { (Role::Station, Kind::Poll) };
        let is_known = frame.kind == control || frame.kind == Kind::Data && user > 0;
        let (session, sequence) = (frame.transfer.unwrap_or(0), frame.sequence);
        (is_known && user <= MAX_USERS).then_some(Self { kind: frame.kind, user, sender, session, sequence })
    }
}

/// Expands a header's `sequence` to the lowest full frame number that is at least `first`.
pub fn number_from(first: u64, sequence: u32) -> u64 {
    first + u64::from(sequence.wrapping_sub(first as u32) % SEQUENCE_PERIOD)
}

/// Expands a header's `sequence` to the highest full frame number that is at most `last`.
pub fn number_until(last: u64, sequence: u32) -> Option<u64> {
    last.checked_sub(((last as u32).wrapping_sub(sequence) % SEQUENCE_PERIOD).into())
}

/// Turns frame bodies into samples and tap codes.
pub struct Framer {
    transmitter: Transmitter,
    feed: Feed,
}

impl Framer {
    pub fn new(transmitter: Transmitter) -> Self {
        Self { transmitter, feed: Feed::default() }
    }

    pub fn shape(&mut self, label: Label, mode: Mode, taps: &[usize], body: &[u8]) -> &Feed {
        let Label { kind, user, sender, session, sequence } = label;
        let address = Address { user, uplink: sender == Role::Terminal };
        let envelope = Envelope { kind, address, transfer: session, sequence, last: false };
        (self.transmitter.fec, self.transmitter.format) = (mode.fec, Format::new(mode.wideband));
        self.transmitter.modem = mode.modem;
        self.transmitter.whole_frame(envelope, mode.modulation, taps, body, &mut self.feed);
        &self.feed
    }
}
