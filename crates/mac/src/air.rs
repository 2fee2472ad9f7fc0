//! The interface between the link layer and a radio, real or emulated.

use num_complex::Complex32;
use padsm_common::error::Result;
use padsm_phy::selection::Listener;
use padsm_phy::waveform::Feed;

/// The timing properties of the base station's radio. Times are in samples.
#[derive(Clone, Copy, Debug)]
pub struct Timing {
    /// The time that it takes to switch to a tap for listening.
    pub switching: u64,
    /// The processing latency that the two hosts may add before a UE's answer arrives. The base station waits
    /// longer once an answer has come late.
    pub latency: u64,
    /// The share of the air time that one user's periodic sweeps may take.
    pub sweep_share: f64,
    /// Whether the radio's clock keeps running while the base station waits for its input, as it does on real
    /// hardware.
    pub real_time: bool,
}

/// The plan of a sweep: the taps to listen through, in order, and the timing of each visit to a tap.
pub struct Visits<'a> {
    pub taps: &'a [usize],
    /// The samples discarded at the start of each visit, while the switch settles.
    pub discard: usize,
    /// The samples measured in each visit.
    pub dwell: usize,
    /// Whether the sweep compares phases, so that the visits have to follow each other closely.
    pub coherent: bool,
}

/// A half-duplex radio, with the switch if it is the base station's.
pub trait Air: Listener {
    fn timing(&self) -> Timing;

    /// The current time, in samples since the start.
    fn now(&self) -> u64;

    /// Sets the user that the next frames are for, or 0 for all. The emulator then skips the other users'
    /// channels.
    fn address(&mut self, _user: u8) {}

    /// Sends a whole frame.
    fn send(&mut self, frame: &Feed) -> Result<()>;

    /// Turns around from sending to receiving: ends the burst of frames, and selects the tap to listen
    /// through.
    fn turn(&mut self, tap: usize) -> Result<()>;

    /// Ends the burst of frames at an end that has no switch. The radio resumes listening at once, while the
    /// frames are still going out.
    fn release(&mut self) -> Result<()> {
        self.turn(0)
    }

    /// Replaces `samples` with the next samples that came through the selected tap.
    fn hear(&mut self, samples: &mut Vec<Complex32>) -> Result<()>;

    /// The fraction of the radio's receive buffer that holds unread samples. It is 0 unless the radio runs in
    /// real time.
    fn backlog(&self) -> f64 {
        0.0
    }

    /// Stays idle at least until the sample `time`.
    fn rest_until(&mut self, time: u64) -> Result<()>;

    /// The length of beacon, in samples, that this sweep needs.
    fn sweep_time(&self, visits: &Visits) -> u64 {
        visits.taps.len() as u64 * ((visits.discard + visits.dwell) as u64 + self.timing().switching)
    }

    /// Aligns the received samples with the switch's schedule, for a sweep of a beacon that ends at the
    /// sample `until`. Returns false if the alignment failed.
    fn line_up(&mut self, _visits: &Visits, _until: u64) -> Result<bool> {
        Ok(true)
    }

    /// Whether the skew between the switch and the RF has yet to be measured. Until it has, only frames sent
    /// through a single tap are sure to arrive.
    fn needs_calibration(&self) -> bool {
        false
    }

    /// Sends a frame through one tap, straight after test bursts from which a UE can [measure](Self::measure_skew) the
    /// skew.
    fn send_after_skew_test(&mut self, frame: &Feed) -> Result<()> {
        self.send(frame)
    }

    /// At a UE: measures how many slots late the base station's switch was in the test bursts just received.
    fn measure_skew(&mut self) -> Option<f64> {
        None
    }

    /// Advances the switch's timing by `slots` to cancel the measured skew. This ends the calibration.
    fn cancel_skew(&mut self, _slots: f64) -> Result<()> {
        Ok(())
    }
}
