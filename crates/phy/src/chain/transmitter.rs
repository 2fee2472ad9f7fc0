//! The transmit chain: framer, differential encoder, tap schedule and pulse shaping.

use crate::frame::{self, Body, Fec, Format, Header, Kind, MAX_PAYLOAD, SEQUENCE_PERIOD};
use crate::modem::{Modulation, Slot};
use crate::simd::Backend;
use crate::waveform::{Feed, MAX_TAPS, Shaper, Waveform, check_taps};
use padsm_common::error::{Error, require};

/// The most samples that one call of [`Transmitter::read`] gives. They stay in the nearest cache.
const PIECE: usize = 2048;

/// Turns payloads into samples and tap codes, one frame at a time.
///
/// [`load`](Self::load) a payload, then [`read`](Self::read) until the frame is out. Frames are
/// numbered from 0.
///
/// ```
/// # use padsm::{Fec, Feed, Modulation, Transmitter, Waveform};
/// let taps = [7, 3, 8, 9];
/// let mut transmitter = Transmitter::new(Modulation::default(), Waveform::default(), &taps)?.with_fec(Fec::Half);
/// transmitter.load(b"hello", true)?;
///
/// let mut feed = Feed::default();
/// assert!(transmitter.read(&mut feed));
/// assert_eq!(feed.samples.len(), 4 * feed.codes.len());
/// assert_eq!(feed.codes[0], 7 + 1);
/// # Ok::<(), padsm::Error>(())
/// ```
pub struct Transmitter {
    backend: Backend,
    modulation: Modulation,
    fec: Fec,
    #[doc(hidden)]
    pub format: Format,
    piece_slots: usize,
    shaper: Shaper,
    body: Body,
    slots: Vec<Slot>,
    /// The slots already read.
    sent: usize,
    sequence: u32,
    /// The size of the frame before.
    stride: usize,
}

impl Transmitter {
    /// `taps` lists as many different taps as the modulation needs. The first one also carries
    /// the preamble and the header, so put the strongest there.
    ///
    /// # Errors
    /// If there are more or fewer taps than that, or one is listed twice or is above 254.
    pub fn new(modulation: Modulation, waveform: Waveform, taps: &[usize]) -> Result<Self, Error> {
        check_taps(taps, modulation.nt(), MAX_TAPS)?;
        Ok(Self {
            backend: Backend::default(),
            modulation,
            fec: Fec::None,
            format: Format::Flat,
            piece_slots: PIECE / waveform.sps(),
            shaper: Shaper::new(waveform, taps),
            body: Body::default(),
            slots: Vec::new(),
            sent: 0,
            sequence: 0,
            stride: 0,
        })
    }

    /// Sets the code on the frames that follow. At first there is none.
    pub fn with_fec(self, fec: Fec) -> Self {
        Self { fec, ..self }
    }

    /// Sets whether the frames that follow are wideband ones, which carry training for every tap and so survive
    /// delays and echoes that span up to 32 slots. At first they are not. A receiver needs no setting for it.
    pub fn with_wideband(self, wanted: bool) -> Self {
        Self { format: Format::new(wanted), ..self }
    }

    #[doc(hidden)]
    pub fn with_backend(self, backend: Backend) -> Self {
        Self { backend, ..self }
    }

    /// Gives the next frame this number.
    #[doc(hidden)]
    pub fn renumber(&mut self, number: u64) {
        self.sequence = (number % u64::from(SEQUENCE_PERIOD)) as u32;
    }

    /// Makes the next frame from up to 8192 bytes, in place of any that is still unread.
    ///
    /// `last` marks the end of a transfer. Give all the frames before that one the same size, so
    /// that a receiver can tell where each belongs when some are lost.
    ///
    /// # Errors
    /// If the payload is longer. The frame before is then left as it was.
    pub fn load(&mut self, payload: &[u8], last: bool) -> Result<(), Error> {
        self.load_kind(Kind::Data, payload, last)
    }

    /// Like [`load`](Self::load), with `length` bytes of the test pattern. The receiver counts the
    /// bit errors in such a frame.
    ///
    /// # Errors
    /// If `length` is over 8192.
    pub fn load_test_pattern(&mut self, length: usize, last: bool) -> Result<(), Error> {
        check_length(length)?;
        self.load_kind(Kind::TestPattern, &frame::TEST_PATTERN[..length], last)
    }

    fn load_kind(&mut self, kind: Kind, payload: &[u8], last: bool) -> Result<(), Error> {
        check_length(payload.len())?;
        let header = Header {
            format: self.format,
            kind,
            modulation: self.modulation,
            fec: self.fec,
            last,
            length: payload.len(),
            sequence: self.sequence,
        };
        let stride = if kind == Kind::Data { self.stride } else { payload.len() };
        frame::assemble(self.backend, &header, self.body.encode(&header, payload, stride), &mut self.slots);
        self.sent = 0;
        self.stride = payload.len();
        self.sequence = (self.sequence + 1) % SEQUENCE_PERIOD;
        Ok(())
    }

    /// Replaces `feed` with a whole frame of this kind, sequence and `last`, on any taps. Later frames
    /// keep its modulation and taps.
    #[doc(hidden)]
    pub fn whole_frame(
        &mut self,
        (kind, sequence, last): (Kind, u32, bool),
        modulation: Modulation,
        taps: &[usize],
        payload: &[u8],
        feed: &mut Feed,
    ) {
        (self.modulation, self.sequence, self.stride) = (modulation, sequence, payload.len());
        self.shaper.select(taps);
        self.load_kind(kind, payload, last).expect("the flowgraph limits the size of a payload");
        self.sent = self.slots.len();
        self.shaper.shape(self.backend, &self.slots, 0..self.sent, feed);
    }

    /// Replaces `feed` with the next piece of the frame, and says whether there was one.
    pub fn read(&mut self, feed: &mut Feed) -> bool {
        let piece = self.sent..self.slots.len().min(self.sent + self.piece_slots);
        self.sent = piece.end;
        self.shaper.shape(self.backend, &self.slots, piece, feed);
        !feed.codes.is_empty()
    }
}

fn check_length(length: usize) -> Result<(), Error> {
    require!(
        length <= MAX_PAYLOAD,
        "a payload of {length} bytes is too long; split it into frames of up to {MAX_PAYLOAD}"
    );
    Ok(())
}
