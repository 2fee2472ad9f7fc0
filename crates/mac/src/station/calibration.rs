//! Calibrates the switch's timing: some polls follow test bursts, and the UE's answer says how late the switch was.

use padsm_common::error::Result;

use super::User;
use crate::Air;
use crate::message::Answer;

/// The number of failed skew tests after which the link goes on without a calibration.
const TESTS: u32 = 5;
/// The largest skew that a test can measure, in slots. A larger value from a UE is ignored.
const LARGEST_SKEW: f64 = 64.0;

#[derive(Default)]
pub(super) struct Calibration {
    tests: u32,
}

impl Calibration {
    /// Whether this turn of `user` should send a skew test in place of data. The test waits for the first
    /// sweep, so that it goes through the strongest tap.
    pub fn begin_test(&mut self, air: &dyn Air, user: &User) -> bool {
        let is_due = air.needs_calibration() && user.is_connected() && !user.sweeper.taps().is_empty();
        self.tests += u32::from(is_due && self.tests <= TESTS + 1);
        if is_due && self.tests == TESTS + 1 {
            log::warn!(
                "the UE could not measure the switch's timing, so switch.advance stays at 0; raise --gain, and check \
                 that the switch moves"
            );
        }
        is_due && self.tests <= TESTS
    }

    /// Applies the skew in `user`'s latest answer, if there is one and it is still needed.
    pub fn take_answer(&self, air: &mut dyn Air, user: &User) -> Result<()> {
        let steps = user.connection.as_ref().and_then(|connection| connection.answer.as_ref()?.skew);
        match steps.map(|steps| f64::from(steps) * Answer::SKEW_STEP) {
            Some(slots) if air.needs_calibration() && slots.abs() <= LARGEST_SKEW => air.cancel_skew(slots),
            _ => Ok(()),
        }
    }
}
