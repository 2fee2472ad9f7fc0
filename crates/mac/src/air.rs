//! What the link layer needs from a radio, real or emulated.

use num_complex::Complex32;
use padsm_common::error::Result;
use padsm_phy::selection::Listener;
use padsm_phy::waveform::Feed;

/// What a base station knows of its own radio. Times are in samples.
#[derive(Clone, Copy, Debug)]
pub struct Timing {
    /// The time to select a tap for listening.
    pub switching: u64,
    /// The delay that the two hosts are allowed to add to an answer. The base station waits longer once an answer
    /// has come late.
    pub latency: u64,
    /// The share of the air time that one user's periodic sweeps may take.
    pub sweep_share: f64,
    /// Whether air time passes while the base station waits for its input.
    pub real_time: bool,
}

/// The taps that a sweep listens through, in order.
pub struct Visits<'a> {
    pub taps: &'a [usize],
    /// The samples that each visit skips while the switch settles.
    pub discard: usize,
    /// The samples that each visit measures.
    pub dwell: usize,
    /// Whether the sweep compares phases, so that the visits have to follow each other closely.
    pub coherent: bool,
}

/// A half-duplex radio, with the switch if it is the base station's.
pub trait Air: Listener {
    fn timing(&self) -> Timing;

    /// The samples that have passed.
    fn now(&self) -> u64;

    /// Names the user that the next frames are for, or 0 for all. The emulator then skips the other users' channels.
    fn address(&mut self, _user: u8) {}

    /// Sends a whole frame.
    fn send(&mut self, frame: &Feed) -> Result<()>;

    /// Ends a run of frames, and selects the tap to listen through.
    fn turn(&mut self, tap: usize) -> Result<()>;

    /// Ends a run of frames at an end that has no switch. The radio listens again at once, while the frames leave.
    fn release(&mut self) -> Result<()> {
        self.turn(0)
    }

    /// Replaces `samples` with the next samples that came through the selected tap.
    fn hear(&mut self, samples: &mut Vec<Complex32>) -> Result<()>;

    /// The share of the radio's buffer that holds samples which have yet to be heard. It is 0 unless the radio runs in
    /// real time.
    fn backlog(&self) -> f64 {
        0.0
    }

    /// Lets time pass, at least until `time`.
    fn rest_until(&mut self, time: u64) -> Result<()>;

    /// The samples of beacon that a sweep needs.
    fn sweep_time(&self, visits: &Visits) -> u64 {
        visits.taps.len() as u64 * ((visits.discard + visits.dwell) as u64 + self.timing().switching)
    }

    /// Prepares a sweep of a beacon that lasts `until` a time. Returns false if the samples could not be lined up
    /// with the switch.
    fn line_up(&mut self, _visits: &Visits, _until: u64) -> Result<bool> {
        Ok(true)
    }

    /// Whether the skew between the switch and the RF has yet to be measured. Until then only frames through one tap
    /// are sure to arrive.
    fn needs_calibration(&self) -> bool {
        false
    }

    /// Sends a frame through one tap, straight after test bursts from which a UE can [measure](Self::measure_skew) the
    /// skew.
    fn send_after_skew_test(&mut self, frame: &Feed) -> Result<()> {
        self.send(frame)
    }

    /// At a UE: the slots by which the base station's switch was late in the test bursts that have just been heard.
    fn measure_skew(&mut self) -> Option<f64> {
        None
    }

    /// Moves the switch this many slots earlier, which ends the calibration.
    fn cancel_skew(&mut self, _slots: f64) -> Result<()> {
        Ok(())
    }
}
