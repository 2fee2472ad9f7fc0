//! Parts of a link that a program brings: its own code, detector, scheme, selection rule or channel.
//!
//! Each takes the place of one key's value, and lasts through later changes of other keys. Saved results name such a
//! part and do not hold it, so `padsm verify` cannot repeat them.

use padsm_common::error::Error;
use padsm_phy::selection::OwnRule;

use super::{Builder, Channel, Flowgraph};
use crate::measurement::Measured;
use crate::settings::keys::*;

impl Builder {
    pub fn attach_rule(&mut self, rule: OwnRule) -> Result<(), Error> {
        self.attach(SELECTION_RULE.entry.name, &rule.name.clone(), super::Attached::Rule(rule))
    }

    pub fn attach_channel(&mut self, channel: &Channel) -> Result<(), Error> {
        self.attach(
            CHANNEL_MEASURED.entry.name,
            &channel.name(),
            super::Attached::Measured(Measured::Channel(channel.0.clone())),
        )
    }
}

impl Flowgraph {
    /// This flowgraph with your own rule for choosing the taps.
    ///
    /// # Errors
    /// If a file that the flowgraph names can no longer be read.
    pub fn with_selection_rule(&self, rule: OwnRule) -> Result<Self, Error> {
        self.changed(|builder| builder.attach_rule(rule))
    }

    /// This flowgraph with your own channel in place of the propagation model.
    ///
    /// # Errors
    /// If the channel has too few taps or antennas for the flowgraph's keys.
    pub fn with_channel(&self, channel: &Channel) -> Result<Self, Error> {
        self.changed(|builder| builder.attach_channel(channel))
    }
}
