//! The transmit chain: framer, differential encoder, tap schedule and pulse shaping.

use crc32fast::Hasher;
use num_complex::Complex32;
use padsm_common::error::{Error, require};

use crate::frame::{
    self, Address, Body, Fec, Format, Header, Kind, MAX_PAYLOAD, SEQUENCE_PERIOD, TransferFields,
};
use crate::modem::{Modem, Modulation, Schemes, Slot, blocks, modulate};
use crate::simd::Backend;
use crate::waveform::{Feed, MAX_TAPS, Shaper, Waveform, check_taps};

/// Largest number of samples that one call of [`Transmitter::read`] returns, small enough to stay in the L1
/// cache.
const PIECE: usize = 2048;

/// The header and transfer fields that the link layer supplies for one frame.
#[derive(Clone, Copy, Debug, Default)]
pub struct Envelope {
    pub kind: Kind,
    pub address: Address,
    /// The identity of the frame's transfer or session.
    pub transfer: u16,
    pub sequence: u32,
    pub last: bool,
}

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
    #[doc(hidden)]
    pub fec: Fec,
    #[doc(hidden)]
    pub modem: Modem,
    #[doc(hidden)]
    pub format: Format,
    piece_slots: usize,
    shaper: Shaper,
    body: Body,
    slots: Vec<Slot>,
    schemes: Schemes,
    /// For a scheme other than PA-DSM: the body's slots, and in `symbols` the complex symbol of every slot of
    /// the frame. For PA-DSM `symbols` is empty.
    scheme_slots: Vec<blocks::Slot>,
    symbols: Vec<Complex32>,
    /// Number of the frame's slots that `read` has already returned.
    sent: usize,
    sequence: u32,
    /// The identity of the transfer under way, and the payload size of its latest frame.
    transfer: Option<(u16, usize)>,
    transfer_crc: Hasher,
}

impl Transmitter {
    /// `taps` lists as many different taps as the modulation needs. The first one also carries
    /// the preamble and the header, so put the strongest there.
    ///
    /// # Errors
    /// If `taps` does not hold exactly Nt taps, lists a tap twice, or has a tap number above 254.
    pub fn new(modulation: Modulation, waveform: Waveform, taps: &[usize]) -> Result<Self, Error> {
        check_taps(taps, modulation.nt(), MAX_TAPS)?;
        Ok(Self {
            backend: Backend::default(),
            modulation,
            fec: Fec::None,
            modem: Modem::Dsm,
            format: Format::Plain,
            piece_slots: PIECE / waveform.sps(),
            shaper: Shaper::new(waveform, taps),
            body: Body::default(),
            slots: Vec::new(),
            sent: 0,
            sequence: 0,
            transfer: None,
            transfer_crc: Hasher::new(),
            schemes: Schemes::default(),
            scheme_slots: Vec::new(),
            symbols: Vec::new(),
        })
    }

    /// Sets the FEC of the frames that follow. The default is no FEC.
    pub fn with_fec(self, fec: Fec) -> Self {
        Self { fec, ..self }
    }

    /// Sets the modulation scheme of the data and test frames that follow. The default is PA-DSM. Other
    /// schemes never use the wideband frame format.
    pub fn with_modem(self, modem: Modem) -> Self {
        Self { modem, ..self }
    }

    /// Sets whether the frames that follow use the wideband format, which carries training for every tap and
    /// so survives a delay spread of up to 32 slots. Off by default. The receiver detects the format by
    /// itself.
    pub fn with_wideband(self, wanted: bool) -> Self {
        Self { format: Format::new(wanted), ..self }
    }

    #[doc(hidden)]
    pub fn with_backend(self, backend: Backend) -> Self {
        Self { backend, body: Body::new(backend), ..self }
    }

    /// Sets the sequence number of the next frame, modulo the sequence period.
    #[doc(hidden)]
    pub fn renumber(&mut self, number: u64) {
        self.sequence = (number % u64::from(SEQUENCE_PERIOD)) as u32;
    }

    /// Builds the next frame from a payload of up to 8192 bytes. Any unread part of the previous frame is
    /// discarded.
    ///
    /// `last` marks the end of a transfer. Give all the frames before that one the same size, so
    /// that a receiver can tell where each belongs when some are lost. Every frame carries the transfer's
    /// identity, which is a hash of its first payload, and the last frame carries the CRC-32 of all its payloads.
    ///
    /// # Errors
    /// If the payload is over 8192 bytes. The previous frame is then left unchanged.
    pub fn load(&mut self, payload: &[u8], last: bool) -> Result<(), Error> {
        check_length(payload.len())?;
        self.transfer_crc.update(payload);
        let crc = self.transfer_crc.clone().finalize();
        let (id, stride) = self.transfer.unwrap_or(((crc ^ crc >> 16) as u16, payload.len()));
        self.transfer = (!last).then_some((id, payload.len()));
        if last {
            self.transfer_crc.reset();
        }
        let envelope = Envelope { sequence: self.sequence, last, ..Envelope::default() };
        self.assemble(envelope, payload, TransferFields { id: Some(id), stride, crc: Some(crc) });
        Ok(())
    }

    /// Like [`load`](Self::load), with `length` bytes of the test pattern. The receiver counts the
    /// bit errors in such a frame.
    ///
    /// # Errors
    /// If `length` is over 8192.
    pub fn load_test_pattern(&mut self, length: usize, last: bool) -> Result<(), Error> {
        check_length(length)?;
        let envelope =
            Envelope { kind: Kind::TestPattern, sequence: self.sequence, last, ..Envelope::default() };
        self.assemble(envelope, &frame::TEST_PATTERN[..length], TransferFields::default());
        Ok(())
    }

    fn assemble(&mut self, envelope: Envelope, payload: &[u8], transfer: TransferFields) {
        let Envelope { kind, address, sequence, last, .. } = envelope;
        let modem = if matches!(kind, Kind::Data | Kind::TestPattern) { self.modem } else { Modem::Dsm };
        let modulation = modem.modulation(self.modulation);
        let header = Header {
            format: if modem == Modem::Dsm { self.format } else { Format::Plain },
            kind,
            address,
            modem,
            modulation,
            fec: self.fec,
            last,
            length: payload.len(),
            sequence: sequence % SEQUENCE_PERIOD,
            legacy: None,
        };
        let words = self.body.encode(&header, payload, transfer);
        self.symbols.clear();
        if let Some(scheme) = self.schemes.get(modem, modulation) {
            modulate(scheme, modulation, words, &mut self.scheme_slots);
            frame::assemble_around(&header, &mut self.slots, |slots| {
                self.symbols.extend(slots.iter().map(|slot| slot.symbol()));
                self.symbols.extend(self.scheme_slots.iter().map(|slot| slot.symbol));
                slots.extend(self.scheme_slots.iter().map(|slot| Slot::new(slot.member, 0)));
            });
            self.symbols.resize(self.slots.len(), Complex32::ZERO);
        } else {
            frame::assemble(self.backend, &header, words, &mut self.slots);
        }
        (self.sent, self.sequence) = (0, (header.sequence + 1) % SEQUENCE_PERIOD);
    }

    /// Builds a frame with the given modulation and taps, and replaces `feed` with all its samples and tap
    /// codes. The modulation and taps stay set for later frames.
    ///
    /// # Panics
    /// If the payload is over [`MAX_PAYLOAD`] bytes.
    #[doc(hidden)]
    pub fn whole_frame(
        &mut self,
        envelope: Envelope,
        modulation: Modulation,
        taps: &[usize],
        payload: &[u8],
        feed: &mut Feed,
    ) {
        check_length(payload.len()).expect("the flowgraph limits the size of a payload");
        self.modulation = modulation;
        self.shaper.select(taps);
        let transfer = TransferFields { id: Some(envelope.transfer), stride: payload.len(), crc: None };
        self.assemble(envelope, payload, transfer);
        self.shape(self.slots.len(), feed);
    }

    /// Replaces `feed` with the frame's next samples and tap codes. Returns `false` when the frame is
    /// finished.
    pub fn read(&mut self, feed: &mut Feed) -> bool {
        self.shape(self.piece_slots, feed);
        !feed.codes.is_empty()
    }

    /// Pulse-shapes the next `slots` unread slots, or as many as remain, into `feed`, replacing its contents.
    fn shape(&mut self, slots: usize, feed: &mut Feed) {
        let piece = self.sent..self.slots.len().min(self.sent + slots);
        self.sent = piece.end;
        self.shaper.shape(self.backend, &self.slots, piece.clone(), feed);
        if !self.symbols.is_empty() {
            self.shaper.shape_symbols(&self.symbols, piece, &mut feed.samples);
        }
    }
}

fn check_length(length: usize) -> Result<(), Error> {
    require!(
        length <= MAX_PAYLOAD,
        "a payload of {length} bytes is too long; split it into frames of up to {MAX_PAYLOAD}"
    );
    Ok(())
}
