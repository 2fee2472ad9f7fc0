//! A radio and its switch as the listener of a sweep.

use super::account;
use crate::cli::{Report, interrupt};
use crate::error::Result;
use crate::flowgraph::Flowgraph;
use crate::rig::Scanner;

pub struct Scanning(pub Scanner);

impl Scanning {
    /// Also says in words what it listens with.
    pub fn open(args: &str, flowgraph: &Flowgraph) -> Result<(Self, String)> {
        let scanner = flowgraph.open_scanner(args, &interrupt::cancel()?)?;
        let source = format!("{}, switch {}", scanner.read_back(), flowgraph.switch_name());
        Ok((Self(scanner), source))
    }

    /// Closes the radio with no tap selected, and adds its account.
    pub fn finish(self, report: &mut Report) {
        account::key_device(self.0.read_back(), report);
        account::report_errors(self.0.errors(), report);
    }
}
