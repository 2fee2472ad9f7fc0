//! Detects overflows and underflows by the wall clock, for a driver that reports none.

use std::time::Instant;

/// A stream counts as having lost samples if it runs this fraction below its nominal sample rate. Crystal
/// errors are far smaller.
const TOLERANCE: f64 = 0.01;
/// The time in seconds over which a stream's throughput is measured.
const WINDOW: f64 = 1.0;

/// Detects lost samples from wall-clock timing. It reports only gaps that are certain, so a stream may have
/// had more.
pub struct GapDetector {
    sample_rate: f64,
    /// The seconds of samples that the radio's and the driver's buffers hold together.
    capacity: f64,
    /// While the stream runs: when the latest driver call returned, when the measuring window began, and the
    /// samples transferred in that window.
    running: Option<(Instant, Instant, usize)>,
}

impl GapDetector {
    pub fn new(sample_rate: f64, buffered_samples: usize) -> Self {
        Self { sample_rate, capacity: buffered_samples as f64 / sample_rate, running: None }
    }

    /// Notes that the stream has stopped on purpose, as between two bursts.
    pub fn pause(&mut self) {
        self.running = None;
    }

    /// Records a driver read or write of `count` samples. Returns true if samples must have been lost: the
    /// pause before the call outlasted the buffers, or the stream has been slower than its sample rate.
    pub fn is_gap(&mut self, [called, returned]: [Instant; 2], count: usize) -> bool {
        let (before, began, moved) = self.running.unwrap_or((called, returned, 0));
        let (elapsed, moved) = ((returned - began).as_secs_f64(), moved + count);
        let slow = elapsed > (1.0 + TOLERANCE) * moved as f64 / self.sample_rate + self.capacity;
        let gap = (called - before).as_secs_f64() > self.capacity || (slow && elapsed >= WINDOW);
        self.running =
            Some(if gap || elapsed >= WINDOW { (returned, returned, 0) } else { (returned, began, moved) });
        gap
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    /// Simulates 3000 driver calls of 1 ms of samples each, and counts the gaps detected. `timing` gives the
    /// pause before each call and the call's duration, in µs.
    fn gaps(timing: impl Fn(u64) -> [u64; 2]) -> usize {
        let (mut detector, mut now) = (GapDetector::new(1e6, 10_000), Instant::now());
        let call = |index: &u64| {
            let times = timing(*index).map(|time| {
                now += Duration::from_micros(time);
                now
            });
            detector.is_gap(times, 1000)
        };
        (0..3000).filter(call).count()
    }

    #[test]
    fn a_long_pause_and_a_slow_link_are_gaps_but_a_pause_that_is_made_up_for_is_not() {
        assert_eq!(gaps(|_| [1, 1000]), 0);
        assert_eq!(gaps(|index| if index % 10 == 0 { [9000, 100] } else { [0, 100] }), 0);
        assert_eq!(gaps(|index| if index == 1500 { [11_000, 0] } else { [0, 1000] }), 1);
        assert_eq!(gaps(|_| [0, 1400]), 4);
    }
}
