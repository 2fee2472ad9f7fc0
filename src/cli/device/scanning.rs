//! A radio and its switch as the listener of a sweep.

use std::time::Instant;

use num_complex::Complex32;

use super::account;
use crate::cli::Report;
use crate::error::{Error, Result};
use crate::flowgraph::Flowgraph;
use crate::radio::soapy::Device;
use crate::rig::Scanner;
use crate::selection::Listener;
use crate::switch::Control;
use crate::waveform::tap_code;

pub struct Scanning {
    scanner: Scanner,
    began: Instant,
    samples: Vec<Complex32>,
}

impl Scanning {
    /// Also says in words what it listens with.
    pub fn open(args: &str, flowgraph: &Flowgraph) -> Result<(Self, String)> {
        let (wiring, taps) = (&flowgraph.hardware.switch, flowgraph.propagation.environment.taps);
        if wiring.control == Control::None && taps > 1 {
            let problem = "a sweep has to move the switch; add --switch gpio, sequencer or in-band";
            return Err(Error::Invalid(problem.into()));
        }
        // The waveguide has one feed.
        let mut settings = flowgraph.hardware.device.clone();
        settings.rx.channels.truncate(1);
        settings.rx_port = wiring.rx_port();
        let scanner =
            Scanner::open(&Device::open(args)?, &settings, wiring, &Vec::from_iter((0..taps).map(tap_code)))?;
        let source = format!("{}, switch {}", scanner.read_back(), wiring.control.name());
        Ok((Self { scanner, began: Instant::now(), samples: Vec::new() }, source))
    }

    /// Closes the radio with no tap selected, and adds its account.
    pub fn finish(self, report: &mut Report) {
        account::key_device(self.scanner.read_back(), report);
        account::report_errors(self.scanner.errors(), report);
    }
}

impl Listener for Scanning {
    fn listen(&mut self, tap: Option<usize>, discard: usize, samples: &mut [Complex32]) -> Result<()> {
        self.scanner.listen(tap.map_or(0, tap_code), discard, samples.len(), &mut self.samples)?;
        samples.copy_from_slice(&self.samples);
        Ok(())
    }

    /// The stream may stop between two taps, so this goes by the wall clock.
    fn position(&self) -> u64 {
        (self.began.elapsed().as_secs_f64() * self.scanner.read_back().sample_rate) as u64
    }

    fn keeps_phase(&self) -> bool {
        false
    }
}
