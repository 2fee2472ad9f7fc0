//! The receiver's side of link adaptation: it measures the link quality that is reported back to the sender.

use padsm_phy::chain::Frame;

use crate::message::Quality;

/// Collects the SNR and the CRC failures of the peer's frames, for this end's next report.
#[derive(Default)]
pub struct Meter(Quality);

impl Meter {
    /// Records the SNR and the frame format of an authentic poll or answer.
    pub fn note_control(&mut self, frame: &Frame) {
        self.0.snr = Some((frame.snr_db / Quality::SNR_STEP).round() as i8);
        self.0.wideband = frame.responses.is_some();
    }

    /// Counts a data frame that failed its CRC, and records the receiver's diagnosis.
    pub fn note_failure(&mut self, frame: &Frame) {
        self.0.failed = self.0.failed.wrapping_add(1);
        let key = frame.diagnosis().map(|(key, _)| key);
        let index = Quality::CAUSES.iter().position(|&cause| Some(cause) == key);
        self.0.cause =
            index.map_or(0, |index| index as u8 + 1) | if frame.taps_alike { Quality::TAPS_ALIKE } else { 0 };
    }

    pub fn quality(&self) -> Quality {
        self.0
    }
}
