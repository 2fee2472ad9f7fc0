//! A radio as one end of the two-way link.

use std::sync::atomic::{AtomicBool, Ordering};

use num_complex::Complex32;

use super::account;
use crate::cli::{Report, interrupt};
use crate::error::{Error, Result};
use crate::flowgraph::Flowgraph;
use crate::mac::{Air, Timing};
use crate::radio::soapy::Device;
use crate::rig::Transceiver;
use crate::selection::Listener;
use crate::switch::{Control, Job};
use crate::waveform::{Feed, tap_code};

/// The seconds that the two hosts may take over an answer, on top of the radio's lead.
const HOST_LATENCY: f64 = 0.1;
/// The shares of the time for periodic sweeps, with timestamps and without.
const SWEEP_SHARES: [f64; 2] = [0.005, 0.03];

pub struct Duplex {
    radio: Transceiver,
    stop: &'static AtomicBool,
    latency: u64,
    /// The end of the latest dwell.
    position: u64,
    antennas: usize,
    switched: bool,
}

impl Duplex {
    /// A base station gives the `taps` that it may select, and a UE none.
    pub fn open(
        args: &str,
        flowgraph: &Flowgraph,
        taps: &[usize],
        report: &mut Report,
    ) -> anyhow::Result<Self> {
        let (mut wiring, stop) = (flowgraph.hardware.switch.clone(), interrupt::watch()?);
        if taps.is_empty() {
            wiring.control = Control::None;
        } else if wiring.control == Control::None && flowgraph.modulation.nt() > 1 {
            let problem = "the base station has to move the switch; add --switch, or use --nt 1";
            return Err(Error::Invalid(problem.into()).into());
        }
        let device = Device::open(args)?;
        let mut settings = flowgraph.fitted_to(&device)?;
        if !taps.is_empty() {
            // The waveguide has one feed.
            settings.rx.channels.truncate(1);
            settings.rx_port = wiring.rx_port();
            account::report_switch(wiring.control, report);
        }
        let switch =
            wiring.open(&device, Job::Data, &Vec::from_iter(taps.iter().map(|&tap| tap_code(tap))))?;
        let radio = Transceiver::open(&device, &settings, switch, stop)?;
        account::report_device(&radio.read_back, report);
        if settings.tx.gain.is_none() {
            log::warn!(
                "both ends send, and this one is at its lowest gain; raise it with --gain once the output \
                 is safely connected"
            );
        }
        Ok(Self {
            radio,
            stop,
            latency: ((HOST_LATENCY + settings.lead_time) * settings.sample_rate()) as u64,
            position: 0,
            antennas: settings.rx.channels.len(),
            switched: wiring.control != Control::None,
        })
    }

    pub fn antennas(&self) -> usize {
        self.antennas
    }

    pub fn has_switch(&self) -> bool {
        self.switched
    }

    pub fn air(&mut self) -> &mut dyn Air {
        self
    }

    /// Turns the radio off, and adds its account.
    pub fn finish(self, report: &mut Report) -> Result<()> {
        let [sending, receiving] = self.radio.close()?;
        account::report_errors(sending + receiving, report);
        Ok(())
    }
}

impl Air for Duplex {
    fn timing(&self) -> Timing {
        let sweep_share = SWEEP_SHARES[usize::from(!self.radio.has_timestamps())];
        Timing { switching: self.radio.switching(), latency: self.latency, sweep_share, real_time: true }
    }

    fn now(&self) -> u64 {
        self.radio.now()
    }

    fn send(&mut self, frame: &Feed) -> Result<()> {
        self.radio.send(frame)
    }

    fn turn(&mut self, tap: usize) -> Result<()> {
        self.radio.turn(tap_code(tap))
    }

    fn hear(&mut self, samples: &mut Vec<Complex32>) -> Result<()> {
        self.radio.read(samples)
    }

    fn rest_until(&mut self, time: u64) -> Result<()> {
        while self.now() < time && !self.stop.load(Ordering::Relaxed) {
            self.radio.skip_to(self.now() + 1)?;
        }
        Ok(())
    }
}

impl Listener for Duplex {
    fn listen(&mut self, tap: Option<usize>, discard: usize, samples: &mut [Complex32]) -> Result<()> {
        self.position = self.radio.listen(tap.map_or(0, tap_code), discard, samples)?;
        Ok(())
    }

    fn position(&self) -> u64 {
        self.position
    }
}
