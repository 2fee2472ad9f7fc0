//! What the receiver says about each frame.

use num_complex::Complex32;

use super::cause::Cause;
use super::{FrameBlocks, TapResponses};
use crate::frame::{Address, BitErrors, Fec, Kind};
use crate::modem::{Modem, Modulation};
use crate::sync::AntennaFault;

/// The kind of a frame's payload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FrameKind {
    /// The user's bytes.
    Data,
    /// A payload that both ends know, in which the receiver counts bit errors.
    TestPattern,
    /// A message of the two-way protocol. Its payload is no part of the user's data.
    Control,
}

/// A frame whose header decoded, whether or not its payload did.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Frame<'a> {
    /// The payload, if it passed its CRC.
    pub payload: Option<&'a [u8]>,
    /// The transmitter's count of frames, which wraps at 2²⁰.
    pub sequence: u32,
    /// Whether the frame ends a transfer.
    pub last: bool,
    /// The identity of the frame's transfer. A failed frame, a test pattern and the air formats 1 to 4 have none.
    pub transfer: Option<u16>,
    /// The CRC-32 of all the payloads of the transfer, if this is its last data frame and has an identity.
    pub transfer_crc: Option<u32>,
    /// The user that the frame goes to or comes from.
    pub address: Address,
    /// The version of the air format: 5, or 1 to 4 in an old recording.
    pub air_format: u32,
    /// The scheme of the body.
    pub modem: Modem,
    /// The code on the body.
    pub fec: Fec,
    /// The modulation given in the header. If the frame's codebook is unknown, this holds the first rows of
    /// the paper's codebook instead.
    pub modulation: Modulation,
    /// The index of the frame's first sample, counted from the start of the input. For a wideband frame it
    /// refers to the first tap's strongest path.
    pub start: i64,
    /// Energy per slot over noise density, per antenna, as a mean over the taps. An antenna with no signal is left out.
    pub snr_db: f64,
    /// The carrier offset, as a fraction of the symbol rate.
    pub carrier_offset: f64,
    /// The power received through each tap, in the transmitter's order, as a mean over the
    /// antennas. It is in decibels from a sample of magnitude 1.
    pub tap_gain_db: &'a [f64],
    /// Each tap's delay and response, if this is a wideband frame.
    pub responses: Option<TapResponses<'a>>,
    /// The frame's received blocks, if [`with_blocks`](super::Receiver::with_blocks) is on.
    pub blocks: Option<&'a FrameBlocks>,
    /// Whether two taps are too alike to carry index bits, as when the switch is not running.
    pub taps_alike: bool,
    /// Whether the spectrum is inverted, as when I and Q are swapped. The receiver detects and corrects this
    /// by itself. A frame that failed its CRC, or a 2-PSK frame, cannot show an inversion and repeats the
    /// previous result.
    pub inverted: bool,
    /// An antenna that is far worse than the best one, in a plain frame.
    pub antenna_fault: Option<AntennaFault>,
    /// The bit errors, if the frame is a test pattern and was received in full.
    pub bit_errors: Option<BitErrors>,
    /// The generalised mutual information (GMI) of the body's LLRs, from 0 to 1 for each coded bit, if the receiver
    /// [was asked for it](super::Receiver::with_gmi). No code of a higher rate could have carried this frame.
    ///
    /// The GMI is measured against the transmitted bits. For a failed data frame these are unknown, so it is
    /// estimated from the LLRs' magnitudes, which gives too high a value if taps look alike.
    pub gmi: Option<f64>,
    /// Some points of the differential constellation, if the receiver was asked for them.
    #[doc(hidden)]
    pub constellation: &'a [Complex32],
    /// The decision margins `[index bits, PSK bits]` of some blocks. Filled in only together with
    /// `constellation`.
    #[doc(hidden)]
    pub margins: &'a [[f32; 2]],
    /// The payload's size as the header gave it, and the frame's length in slots.
    #[doc(hidden)]
    pub length: usize,
    #[doc(hidden)]
    pub slots: usize,
    /// The payload size of the earlier frames of this transfer. Valid only if `payload` is `Some`.
    #[doc(hidden)]
    pub stride: usize,
    #[doc(hidden)]
    pub kind: Kind,
    /// The diagnosed cause of a failed CRC, if one was found.
    #[doc(hidden)]
    pub cause: Option<Cause>,
    /// Whether the body failed and its extra decoding passes were skipped to save time.
    #[doc(hidden)]
    pub skipped_passes: bool,
}

impl Frame<'_> {
    /// Returns why the frame failed, if a cause was found: a key such as `low_snr` or `codebook`, and a
    /// sentence with the fix.
    pub fn diagnosis(&self) -> Option<(&'static str, &'static str)> {
        self.cause.map(Cause::describe)
    }

    /// Whether the frame holds data, a test pattern or a control message.
    pub fn kind(&self) -> FrameKind {
        match self.kind {
            Kind::Data => FrameKind::Data,
            Kind::TestPattern => FrameKind::TestPattern,
            Kind::Poll | Kind::BlockAck => FrameKind::Control,
        }
    }
}
