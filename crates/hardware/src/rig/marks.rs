//! A sweep on a radio without timestamps. The switch plays a known schedule of taps, and
//! [`alignment`](super::alignment) finds that schedule in the received samples.

use super::RadioSource;
use super::alignment::{Alignment, Capture};
use super::selector::Selector;
use padsm_common::error::{Result, require};

/// Each tap is held for this many dwell lengths: three in which the received level must be steady, plus one
/// for the switching transition at each end.
const CELLS: usize = 5;
/// The search for the sweep's tap sequence in the received samples covers driver delays up to a bound. These
/// are the bound's initial value and its minimum, in samples.
const ALLOWANCE: [u64; 2] = [1 << 17, 1 << 14];
/// The longest driver delay that is ever searched: the larger of this many samples and this many seconds.
const LONGEST_DELAY: (u64, f64) = (1 << 21, 3.0);
/// The shortest and the longest time, in samples, for which the host holds each tap during a sweep. The time
/// triples whenever a sweep cannot be aligned with the samples, because the host can time a tap command only
/// to within one driver buffer.
const PERIOD: [usize; 2] = [1 << 11, 3 << 18];
/// The most samples that a capture keeps: 512 MB.
const LARGEST_CAPTURE: usize = 1 << 26;

/// The size of a dwell in samples: its `length`, and the samples discarded before it while the switch
/// settles.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct DwellSize {
    pub length: usize,
    pub discard: usize,
}

pub enum Attempt {
    /// The sweep's tap sequence was found in the received samples. This holds the alignment, and the stream
    /// position at which the capture began.
    Found(Alignment, u64),
    Failed(Capture),
}

/// Runs RSSI sweeps on a radio without timestamps. If a sweep cannot be aligned with the received samples,
/// the next one holds each tap for longer and searches longer delays.
pub struct UntimedSweep {
    allowance: u64,
    longest_delay: u64,
    period: usize,
    /// The extra time, in samples, that each host-timed tap command took beyond its nominal period.
    overhead: u64,
}

impl UntimedSweep {
    /// `in_band` says whether the tap codes travel in the samples. `switching` is a first guess of one tap
    /// command's duration, in samples.
    pub fn new(in_band: bool, sample_rate: f64, switching: u64) -> Self {
        Self {
            allowance: ALLOWANCE[0],
            longest_delay: LONGEST_DELAY.0.max((LONGEST_DELAY.1 * sample_rate) as u64),
            period: if in_band { 0 } else { PERIOD[0] },
            overhead: if in_band { 0 } else { switching },
        }
    }

    /// Makes the next sweep search for its tap sequence in the received samples up to the longest possible
    /// driver delay. That costs nothing if the sequence is found at a shorter delay.
    pub fn allow_any_delay(&mut self) {
        self.allowance = self.longest_delay;
    }

    /// Resets the tap hold time and the searched delay, which grew with each sweep that could not be aligned.
    /// Call it once those failures are known to be due to a missing beacon.
    pub fn reset(&mut self) {
        (self.allowance, self.period) = (ALLOWANCE[0], self.period.min(PERIOD[0]));
    }

    /// Returns two lengths in samples: the spacing of the excerpts that are kept of the received stream, and
    /// the time for which each tap is held.
    fn spacing(&self, shape: DwellSize) -> (usize, usize) {
        let stride = shape.length.max(shape.discard).max(self.period / 8);
        (stride, self.period.max(CELLS * stride))
    }

    /// Returns an upper bound on the duration, in samples, of one sweep with this many visits to taps.
    pub fn duration(&self, visits: usize, shape: DwellSize) -> u64 {
        visits as u64 * (self.spacing(shape).1 as u64 + self.overhead) + self.allowance
    }

    /// Makes one try at a sweep: selects the tap `codes` in turn, and searches for that sequence in the
    /// received samples up to stream position `until`. Pass `None` if the beacon is continuous.
    pub fn attempt(
        &mut self,
        source: &mut RadioSource,
        selector: &mut (impl Selector + ?Sized),
        (codes, shape): (&[u8], DwellSize),
        until: Option<u64>,
    ) -> Result<Attempt> {
        let (stride, period) = self.spacing(shape);
        require!(
            codes.len() * period.div_ceil(stride) * shape.length <= LARGEST_CAPTURE,
            "this sweep is too long to line up with the switch's timing on a radio without timestamps; lower \
             selection.dwell, or sweep fewer taps"
        );
        let (asked_at, start) = (source.position(), source.present().max(source.position()));
        let mut capture = Capture::new(shape.length, stride);
        let take = |source: &mut RadioSource, capture: &mut Capture, until| {
            source.receive_between(start, until).map(|samples| capture.push(samples))
        };
        let mut commands = Vec::new();
        if selector.send_dwells(codes, period)? {
            commands.extend(codes.iter().copied().zip((0..).step_by(period)));
        }
        while commands.len() < codes.len() && until.is_none_or(|until| source.position() < until) {
            let code = codes[commands.len()];
            selector.hold(code)?;
            let at = source.present().max(start);
            commands.push((code, at - start));
            while source.position() < at + period as u64 {
                take(source, &mut capture, at + period as u64)?;
            }
            let each = (source.position() - start) / commands.len() as u64;
            self.overhead = (each + each / 4).saturating_sub(period as u64);
        }
        let played = start + commands.last().map_or(0, |(_, at)| at + period as u64);
        let until = until.unwrap_or(played + self.allowance);
        while commands.len() == codes.len() {
            if let Some(fit) = capture.search(&commands) {
                let needed = start - asked_at + fit.delay;
                self.allowance = (2 * needed).max(self.allowance.min(4 * needed + ALLOWANCE[0]) * 7 / 8);
                self.allowance = self.allowance.clamp(ALLOWANCE[1], self.longest_delay);
                self.period = (self.period * 15 / 16).max(self.period.min(PERIOD[0]));
                return Ok(Attempt::Found(fit, start));
            } else if source.position() >= until {
                if !capture.is_flat() || self.allowance >= 4 * ALLOWANCE[0] {
                    self.period = (3 * self.period).min(PERIOD[1]);
                }
                break;
            }
            take(source, &mut capture, until)?;
        }
        self.allowance = (2 * self.allowance).min(self.longest_delay);
        Ok(Attempt::Failed(capture))
    }
}
