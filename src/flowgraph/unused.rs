//! Finds the flags and `--set`s that a run would ignore.
//!
//! Keys from a flowgraph file are never reported: a file describes a whole set-up, and most runs use only
//! part of it.

use padsm_phy::selection::Rule;

use super::Flowgraph;
use crate::settings::keys;
use crate::settings::parts::{self, CHOICE, FRAMING, Parts, SEPARATION, STATION};

impl Flowgraph {
    /// Returns one warning for each flag or `--set` that has no effect on a run. `parts` are the parts of the
    /// flowgraph that this run reads.
    pub(crate) fn unused(&self, parts: Parts) -> Vec<String> {
        self.builder.unused(|key| self.why_unused(key.name, parts))
    }

    /// Returns why `key` has no effect on a run that reads only `parts` of the flowgraph, or `None` if it may
    /// have an effect.
    pub(crate) fn why_unused(&self, key: &str, mut parts: Parts) -> Option<String> {
        let key = keys::find(key)?;
        if parts & CHOICE != 0 && self.rule == Rule::Separation {
            parts |= SEPARATION;
        }
        if key.parts & parts == 0 {
            return Some(format!("it is for {}", parts::describe(key.parts)));
        }
        // A receiver learns the scheme from each header, so only a run that also sends can tell that a
        // scheme's key is unused. An uplink is always PA-DSM.
        let (sends, has_pilots) = (parts & FRAMING != 0, self.modem.pilots().is_some());
        if sends && !has_pilots && key.name == keys::MODEM_ESTIMATOR.entry.name {
            return Some("it is for the schemes sm and qam".into());
        } else if sends && has_pilots && parts & STATION == 0 && key.name == keys::MODEM_DETECTOR.entry.name {
            return Some("it is for the scheme dsm".into());
        }
        key.conditions.iter().find(|condition| !condition.0(self)).map(|condition| condition.1.into())
    }
}
