//! What precedes the body of a wideband frame: a periodic preamble, the header, silence, and training.
//!
//! Echoes leave a periodic signal periodic. So the preamble is found by its own repetition, whatever the
//! channel, and one period of the training is a cyclic convolution, which an FFT undoes.

use std::ops::Range;

use super::{HEADER_SLOTS, Header, bpsk, sign};
use crate::modem::Slot;

/// The slots that the delays and echoes of a tap set may span. As many are silent after the header and the body.
pub const SPAN: usize = 32;
/// The slots of delay within which the receiver also equalises weak echoes.
pub const ECHO_REACH: usize = 56;

pub const PREAMBLE_PERIOD: usize = 16;
pub const PREAMBLE_SLOTS: usize = 6 * PREAMBLE_PERIOD;
pub const HEADER: Range<usize> = PREAMBLE_SLOTS..PREAMBLE_SLOTS + HEADER_SLOTS;

/// The symbols that each port sends in one period of a training.
pub const CHIPS: usize = 72;
/// The slots by which each port follows the one before. It is odd, so that the ports take turns, and more
/// than twice the span, so that a late tap is not taken for the next one arriving early.
pub const PORT_SPACING: usize = CHIPS - 1;
/// The slots of cyclic extension on each side of a training's period.
pub const EXTENSION: usize = 20;

/// Symbol `k` of the preamble. Its period is balanced, and uncorrelated with itself at half the period.
pub fn preamble(k: usize) -> f32 {
    sign([0x06, 0xd7], k)
}

/// Symbol `k` of a port's training. Its spectrum is so flat that dividing by it adds only 9% to the noise.
pub fn chip(k: usize) -> f32 {
    sign([0xe1, 0x88, 0x7c, 0xad, 0x74, 0x5b, 0x7b, 0x7c, 0xcd], k)
}

/// One period of known symbols, with its cyclic extensions. Each of its *ports* sends the same sequence in
/// slots of its own, through a member of the tap set.
#[derive(Clone, Copy)]
pub struct Training {
    /// The slot of the frame at which the period starts.
    pub start: usize,
    pub ports: usize,
    first_member: usize,
}

impl Training {
    /// The first does not depend on Nt, because the header is read with its help.
    pub const FIRST: Self = Self { start: HEADER.end + SPAN + EXTENSION, ports: 4, first_member: 0 };
    const SECOND: Self = Self { start: Self::FIRST.end() + EXTENSION, ports: 2, first_member: 4 };

    /// Those of a frame with `nt` taps.
    pub fn all(nt: usize) -> &'static [Self] {
        &[Self::FIRST, Self::SECOND][..nt.div_ceil(Self::FIRST.ports)]
    }

    pub const fn period(self) -> usize {
        self.ports * CHIPS
    }

    const fn end(self) -> usize {
        self.start + self.period() + EXTENSION
    }

    /// The member of a set of `nt` taps that a port goes through.
    pub fn member(self, port: usize, nt: usize) -> usize {
        self.first_member + port % (nt - self.first_member)
    }

    /// Its slots, with the extensions.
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

/// The slot of the reference block, in a frame with `nt` taps.
pub fn body_start(nt: usize) -> usize {
    Training::all(nt).last().map_or(0, |training| training.end())
}

/// Appends all that precedes the body.
pub(super) fn begin(header: &Header, slots: &mut Vec<Slot>) {
    let symbols = (0..PREAMBLE_SLOTS).map(preamble).chain(header.symbols());
    slots.extend(symbols.map(|sign| bpsk(0, sign)).chain([Slot::SILENT; SPAN]));
    let nt = header.modulation.nt();
    Training::all(nt).iter().for_each(|training| slots.extend(training.slots(nt)));
}
