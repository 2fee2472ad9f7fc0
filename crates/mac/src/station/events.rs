//! The events that a base station reports to an observer, such as a log.

use padsm_phy::chain::Frame;

use crate::Mode;
use crate::message::BlockAck;

/// An event at the base station, reported at the moment when it happens.
#[derive(Clone, Copy)]
pub enum StationEvent<'a> {
    /// A data frame with `bytes` of packets begins to go out through `taps`.
    Sent { user: u8, number: u64, mode: Mode, taps: &'a [usize], bytes: usize },
    /// A user's answer has arrived, with a block ACK that covers every frame sent to that user.
    Acknowledged { user: u8, ack: &'a BlockAck },
    /// A frame from a UE has ended. It has not been authenticated or decrypted.
    Heard(&'a Frame<'a>),
    /// A sweep has ended, and the user now has these `taps`.
    Swept { user: u8, levels_dbfs: &'a [f64], found_beacon: bool, taps: &'a [usize] },
}

type Callback = Box<dyn FnMut(f64, StationEvent) + Send>;

/// A callback that takes the air time in seconds and an event. By default there is none.
#[derive(Default)]
pub(super) struct Observer(pub Option<Callback>);

impl Observer {
    pub fn tell(&mut self, time: f64, event: StationEvent) {
        self.0.iter_mut().for_each(|callback| callback(time, event));
    }
}
