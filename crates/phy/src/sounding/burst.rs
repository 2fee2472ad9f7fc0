//! A sounding burst: an opening frame that names the tap, a series of *visits* (dwells on one tap each), and
//! a closing frame whose timing shows that no sample was lost.
//!
//! A visit is two periods of a Frank sequence, whose spectrum is flat. The period in its middle is measured,
//! which leaves half a period on each side for the switch and for the tap's delay.

use crate::chain::Envelope;
use crate::chain::Transmitter;
use crate::frame::Kind;
use crate::modem::{Modulation, Slot};
use crate::simd::Backend;
use crate::waveform::{Feed, Shaper, Waveform};

/// The largest delay to measure, in seconds before or after the anchor's path. The longest period may limit it.
const REACH: f64 = 2e-6;
/// Upper limits on the total length of a burst's visits (its dwells on taps): in seconds, in slots (half a
/// sequencer's memory) and in samples.
const LONGEST_TIME: f64 = 0.5;
const LONGEST_SLOTS: usize = 1 << 14;
const LONGEST_SAMPLES: usize = 1 << 19;

/// The tap selected during one visit (one dwell of a burst). The discriminant is the tap's index in the
/// burst's tap set.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Visit {
    Anchor,
    Tap,
    /// No tap is selected, so the visit measures the switch's leakage and the noise.
    Off,
}

/// Every second visit is to the anchor (reference) tap. The visits in between follow this cycle.
const CYCLE: [Visit; 4] = [Visit::Tap, Visit::Tap, Visit::Tap, Visit::Off];

/// The parameters of the bursts, which both ends know.
#[derive(Clone, Copy)]
pub struct Design {
    pub waveform: Waveform,
    pub symbol_rate: f64,
    pub anchor: usize,
    /// The length of the Frank sequence in slots: a square number.
    pub(super) period: usize,
    /// The number of visits to the measured tap or to no tap. Each lies between two visits to the anchor
    /// (reference) tap.
    pub(super) measurements: usize,
    /// Whether the switch can turn all taps off. If not, an "off" visit keeps the anchor tap selected and
    /// transmits nothing.
    has_off_state: bool,
}

impl Design {
    pub fn new(waveform: Waveform, symbol_rate: f64, anchor: usize, has_off_state: bool) -> Self {
        let period =
            [16, 64].into_iter().find(|&slots| slots as f64 >= 2.0 * REACH * symbol_rate).unwrap_or(256);
        let slots =
            ((LONGEST_TIME * symbol_rate) as usize).min(LONGEST_SLOTS).min(LONGEST_SAMPLES / waveform.sps());
        // Round the number of measurements up to a multiple of two `CYCLE`s, over which the alternating signs
        // of the transmitted sequence balance.
        let measurements = (slots / (4 * period)).max(1).next_multiple_of(2 * CYCLE.len());
        Self { waveform, symbol_rate, anchor, period, measurements, has_off_state }
    }

    /// Returns the tap selected in visit `number`, and whether that visit's signal is negated. Alternating
    /// the sign cancels the receiver's DC in the average.
    pub(super) fn visit(&self, number: usize) -> (Visit, bool) {
        let visit = if number.is_multiple_of(2) { Visit::Anchor } else { CYCLE[number / 2 % CYCLE.len()] };
        (visit, (number / 2 + number / (2 * CYCLE.len())) % 2 == 1)
    }

    /// Returns the number of slots between the end of a burst's opening frame and the start of its closing
    /// frame.
    pub(super) fn slots(&self) -> usize {
        (2 * self.measurements + 1) * 2 * self.period
    }

    pub(super) fn visits(&self, tap: usize) -> Feed {
        let side = self.period.isqrt();
        let slot = |index: usize| {
            let ((visit, inverted), n) = (self.visit(index / (2 * self.period)), index % self.period);
            let phase =
                n / side * (n % side) * Slot::PHASES / side + usize::from(inverted) * Slot::PHASES / 2;
            if visit == Visit::Off && !self.has_off_state {
                Slot::SILENT
            } else {
                Slot::new(visit as usize, phase)
            }
        };
        let (slots, mut feed) = (Vec::from_iter((0..self.slots()).map(slot)), Feed::default());
        Shaper::new(self.waveform, &[self.anchor, tap]).shape(
            Backend::default(),
            &slots,
            0..slots.len(),
            &mut feed,
        );
        feed
    }

    /// Builds the sounding burst for `tap`. Its opening and closing frames use the wideband format, so that
    /// they survive echoes on the anchor tap.
    pub fn burst(&self, tap: usize) -> Feed {
        let modulation = Modulation::new(1, 4).expect("QPSK on one tap is a modulation");
        let transmitter =
            Transmitter::new(modulation, self.waveform, &[self.anchor]).expect("the anchor is a tap");
        let (mut transmitter, mut frames) =
            (transmitter.with_wideband(true), [Feed::default(), Feed::default()]);
        for (frame, sequence) in frames.iter_mut().zip(0..) {
            transmitter.whole_frame(
                Envelope { kind: Kind::Poll, sequence, ..Envelope::default() },
                modulation,
                &[self.anchor],
                &[tap as u8],
                frame,
            );
        }
        let [mut burst, last] = frames;
        burst.append(&self.visits(tap));
        burst.append(&last);
        burst
    }
}
