//! Finds where two transfers may have been joined in a recording of air formats 1 to 4, whose frames have no identity.

use padsm_phy::chain::Frame;
use padsm_phy::modem::Modulation;

/// A gap between frames of more than this many slots counts as a pause. A transmitter normally sends a file's
/// frames back to back.
const PAUSE_SLOTS: f64 = 32.0;
/// If most gaps are long, as when a radio sends each frame as a burst, only a gap of this many times their
/// mean counts as a pause.
const PAUSE_FACTOR: f64 = 8.0;

#[derive(Default)]
pub struct JoinDetector {
    /// The latest good frame: its number, its first sample, its slots and its modulation.
    previous: Option<(u64, i64, usize, Modulation)>,
    /// The number of the first frame whose modulation differs from its predecessor's.
    change: Option<u64>,
    /// Statistics of the gaps between good frames: their number, their total length in slots, and how many
    /// exceed [`PAUSE_SLOTS`].
    gaps: u64,
    idle_slots: f64,
    long_gaps: u64,
    /// The longest gap's length in slots, and the number of the frame after it.
    longest: (f64, u64),
}

impl JoinDetector {
    /// Takes a good frame and its number, from a stream with `sps` samples per slot.
    pub fn add(&mut self, number: u64, frame: &Frame, sps: f64) {
        let previous = self.previous.replace((number, frame.start, frame.slots, frame.modulation));
        let Some((previous_number, start, slots, modulation)) = previous else { return };
        if frame.modulation != modulation {
            self.change.get_or_insert(number);
        }
        // Divide by the number of frames spanned, so that lost frames do not look like a pause.
        let period = (frame.start - start) as f64 / sps / (number - previous_number) as f64;
        let gap = (period - slots as f64).max(0.0);
        self.gaps += 1;
        self.idle_slots += gap;
        self.long_gaps += u64::from(gap > PAUSE_SLOTS);
        if gap > self.longest.0 {
            self.longest = (gap, number);
        }
    }

    /// Returns the number of the frame at which a second transfer may begin: the first after a change of
    /// modulation, or after an unusually long gap.
    pub fn join(&self) -> Option<u64> {
        let (slots, frame) = self.longest;
        let usual = (self.idle_slots - slots) / (self.gaps.max(2) - 1) as f64;
        let stands_out = 2 * self.long_gaps <= self.gaps || slots > PAUSE_FACTOR * usual;
        self.change.or((self.long_gaps > 0 && stands_out).then_some(frame))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn join(gaps: &[i64]) -> Option<u64> {
        let (mut detector, mut start) = (JoinDetector::default(), 0);
        for (number, gap) in (0..).zip([0].iter().chain(gaps)) {
            start += 4 * (1000 + gap);
            detector.add(number, &Frame { start, slots: 1000, ..Frame::default() }, 4.0);
        }
        detector.join()
    }

    #[test]
    fn only_a_gap_that_stands_out_is_a_pause() {
        assert_eq!([join(&[]), join(&[0, 1, 0]), join(&[900, 1400, 700])], [None; 3]);
        assert_eq!(
            [join(&[500]), join(&[0, 100, 0, 101, 0]), join(&[900, 90_000, 700])],
            [1, 4, 2].map(Some)
        );
    }
}
