//! A sounding burst: a frame that names the tap, the visits, and a frame that shows that no sample was lost.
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
/// Limits on the length of a burst's visits: in seconds, in slots (half a sequencer's memory) and in samples.
const LONGEST_TIME: f64 = 0.5;
const LONGEST_SLOTS: usize = 1 << 14;
const LONGEST_SAMPLES: usize = 1 << 19;

/// The tap that a visit selects. The discriminant is its index in the burst's tap set.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Visit {
    Anchor,
    Tap,
    /// No tap, which leaves the switch's leakage and the noise.
    Off,
}

/// The repeating pattern of the visits between the anchor's visits.
const CYCLE: [Visit; 4] = [Visit::Tap, Visit::Tap, Visit::Tap, Visit::Off];

/// The parameters of the bursts, which both ends know.
#[derive(Clone, Copy)]
pub struct Design {
    pub waveform: Waveform,
    pub symbol_rate: f64,
    pub anchor: usize,
    /// The length of the Frank sequence in slots: a square number.
    pub(super) period: usize,
    /// The number of visits to the tap or to no tap. Each lies between two anchor visits.
    pub(super) measurements: usize,
    /// Without an off state, the switch stays on the anchor and the transmitter is silent.
    has_off_state: bool,
}

impl Design {
    pub fn new(waveform: Waveform, symbol_rate: f64, anchor: usize, has_off_state: bool) -> Self {
        let period =
            [16, 64].into_iter().find(|&slots| slots as f64 >= 2.0 * REACH * symbol_rate).unwrap_or(256);
        let slots =
            ((LONGEST_TIME * symbol_rate) as usize).min(LONGEST_SLOTS).min(LONGEST_SAMPLES / waveform.sps());
        // Over two cycles, positive and negative signs are equally common.
        let measurements = (slots / (4 * period)).max(1).next_multiple_of(2 * CYCLE.len());
        Self { waveform, symbol_rate, anchor, period, measurements, has_off_state }
    }

    /// The tap that the visit with this number selects, and whether its sign is inverted. The changes of sign
    /// keep the receiver's DC out of the mean.
    pub(super) fn visit(&self, number: usize) -> (Visit, bool) {
        let visit = if number.is_multiple_of(2) { Visit::Anchor } else { CYCLE[number / 2 % CYCLE.len()] };
        (visit, (number / 2 + number / (2 * CYCLE.len())) % 2 == 1)
    }

    /// The slots from the end of the first frame to the start of the second.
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

    /// The whole burst for a tap. Its frames are wideband ones, which survive the anchor's echoes.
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
