//! What precedes the body of a wideband frame: a periodic preamble, the header, silence, and training.
//!
//! A periodic signal stays periodic after multipath. So the preamble is found by autocorrelation in any
//! channel, and one period of the training is a cyclic convolution with the channel, which an FFT
//! deconvolves.

use std::ops::Range;

use super::{HEADER_SLOTS, Header, bpsk, sign};
use crate::modem::Slot;

/// The largest delay spread of a tap set, in slots. A guard interval of this length follows the header and
/// the body.
pub const SPAN: usize = 32;
/// The largest delay, in slots, at which the receiver still equalises weak echoes.
pub const ECHO_REACH: usize = 56;

pub const PREAMBLE_PERIOD: usize = 16;
pub const PREAMBLE_SLOTS: usize = 6 * PREAMBLE_PERIOD;
pub const HEADER: Range<usize> = PREAMBLE_SLOTS..PREAMBLE_SLOTS + HEADER_SLOTS;

/// Number of symbols that each training port (one tap's pilot sequence) sends per period.
pub const CHIPS: usize = 72;
/// The cyclic shift, in slots, between the sequences of adjacent training ports. It is odd, so that the ports
/// occupy different slots, and over twice [`SPAN`], so that one tap's late echo is not mistaken for the next
/// tap's early one.
pub const PORT_SPACING: usize = CHIPS - 1;
/// The slots of cyclic extension on each side of a training's period.
pub const EXTENSION: usize = 20;

/// Returns symbol `k` of the wideband preamble. Its 16-symbol period has zero mean, and zero autocorrelation
/// at a lag of 8.
pub fn preamble(k: usize) -> f32 {
    sign([0x06, 0xd7], k)
}

/// Returns symbol `k` of the training sequence. Its spectrum is nearly flat, so deconvolving by it raises the
/// noise by only 9%.
pub fn chip(k: usize) -> f32 {
    sign([0xe1, 0x88, 0x7c, 0xad, 0x74, 0x5b, 0x7b, 0x7c, 0xcd], k)
}

/// One training field: a period of known symbols with a cyclic prefix and suffix. It has several
/// time-interleaved *ports*, each of which sends the same pilot sequence through one tap of the tap set.
#[derive(Clone, Copy)]
pub struct Training {
    /// The slot of the frame at which the period starts.
    pub start: usize,
    pub ports: usize,
    first_member: usize,
}

impl Training {
    /// The first training field. Its layout does not depend on Nt, because it is needed to equalise the
    /// header that gives Nt.
    pub const FIRST: Self = Self { start: HEADER.end + SPAN + EXTENSION, ports: 4, first_member: 0 };
    const SECOND: Self = Self { start: Self::FIRST.end() + EXTENSION, ports: 2, first_member: 4 };

    /// Returns the training fields of a frame with `nt` taps: one for up to four taps, and otherwise two.
    pub fn all(nt: usize) -> &'static [Self] {
        &[Self::FIRST, Self::SECOND][..nt.div_ceil(Self::FIRST.ports)]
    }

    pub const fn period(self) -> usize {
        self.ports * CHIPS
    }

    const fn end(self) -> usize {
        self.start + self.period() + EXTENSION
    }

    /// Returns the index, in a set of `nt` taps, of the tap that sends training port `port`.
    pub fn member(self, port: usize, nt: usize) -> usize {
        self.first_member + port % (nt - self.first_member)
    }

    /// Returns the slots of this training field, including its cyclic prefix and suffix.
    pub fn slots(self, nt: usize) -> impl DoubleEndedIterator<Item = Slot> {
        let mut period = [Slot::IDLE; Self::FIRST.period()];
        for port in 0..self.ports {
            for k in 0..CHIPS {
                period[(port * PORT_SPACING + k * self.ports) % self.period()] =
                    bpsk(self.member(port, nt), chip(k));
            }
        }
        let extended = self.period() - EXTENSION..2 * self.period() + EXTENSION;
        extended.map(move |k| period[k % self.period()])
    }
}

/// Returns the index of the body's first slot (its reference block) in a wideband frame with `nt` taps.
pub fn body_start(nt: usize) -> usize {
    Training::all(nt).last().map_or(0, |training| training.end())
}

/// Appends the preamble, header, guard interval and training of a wideband frame to `slots`.
pub(super) fn begin(header: &Header, slots: &mut Vec<Slot>) {
    let symbols = (0..PREAMBLE_SLOTS).map(preamble).chain(header.symbols());
    slots.extend(symbols.map(|sign| bpsk(0, sign)).chain([Slot::SILENT; SPAN]));
    let nt = header.modulation.nt();
    Training::all(nt).iter().for_each(|training| slots.extend(training.slots(nt)));
}
