//! Finds the flags and `--set`s that a run would ignore.
//!
//! A file describes a whole set-up, of which most runs use a part, so its keys are never reported.

use padsm_phy::selection::Rule;

use super::Flowgraph;
use crate::settings::keys;
use crate::settings::parts::{self, CHOICE, Parts, SEPARATION};

impl Flowgraph {
    /// One warning for each flag or `--set` that has no effect on a run with these parts.
    pub(crate) fn unused(&self, parts: Parts) -> Vec<String> {
        self.builder.unused(|key| self.why_unused(key.name, parts))
    }

    /// The reason why a key has no effect on a run with these parts, or `None` if the key may have one.
    pub(crate) fn why_unused(&self, key: &str, mut parts: Parts) -> Option<String> {
        let key = keys::find(key)?;
        if parts & CHOICE != 0 && self.rule == Rule::Separation {
            parts |= SEPARATION;
        }
        if key.parts & parts == 0 {
            return Some(format!("it is for {}", parts::describe(key.parts)));
        }
        key.conditions.iter().find(|condition| !condition.0(self)).map(|condition| condition.1.into())
    }
}
