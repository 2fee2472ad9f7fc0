//! One radio as one end of the two-way link. It sends and listens by turns, and reads all the time.

use num_complex::Complex32;

use super::marks::DwellSize;
use super::{RadioSink, RadioSource, Scanner};
use crate::radio::{ReadBack, StreamErrors};
use padsm_common::cancel::Cancel;
use padsm_common::error::{Error, Result};
use padsm_mac::{Air, Timing, Visits};
use padsm_phy::selection::Listener;
use padsm_phy::waveform::{Feed, tap_code};

/// The seconds that the two hosts may take to turn a poll into an answer, on top of the radio's lead time.
const HOST_LATENCY: f64 = 0.1;
/// The share of air time that periodic sweeps may take: on a radio with timestamps, and on one without.
const SWEEP_SHARES: [f64; 2] = [0.005, 0.03];
/// The commands that it takes to turn from sending to listening: a sequencer reports, holds and reports.
const TURN_COMMANDS: u64 = 3;
/// The zeros that may follow the last frame before a radio without a clock is known to have sent it.
const FLUSH_SAMPLES: u64 = 3 * 4096;

pub struct Transceiver {
    scanner: Scanner<RadioSink>,
    timing: Timing,
    sending: bool,
    cancel: Cancel,
}

impl Transceiver {
    /// `codes` are the tap codes that the switch may select, and empty without a switch. The times are in seconds.
    pub fn new(
        (sink, source): (RadioSink, RadioSource),
        codes: &[u8],
        [advance, lead_time]: [f64; 2],
        cancel: &Cancel,
    ) -> Result<Self> {
        let scanner = Scanner::new(Box::new(sink), source, codes, advance)?;
        let flush = if scanner.is_timed() || scanner.selector.in_band { 0 } else { FLUSH_SAMPLES };
        let timing = Timing {
            switching: TURN_COMMANDS * scanner.switching + flush,
            latency: ((HOST_LATENCY + lead_time) * scanner.read_back().sample_rate) as u64,
            sweep_share: SWEEP_SHARES[usize::from(!scanner.is_timed())],
            real_time: true,
        };
        Ok(Self { scanner, timing, sending: false, cancel: cancel.clone() })
    }

    /// The transmitter's settings.
    pub fn read_back(&self) -> &ReadBack {
        self.scanner.selector.read_back()
    }

    pub fn antennas(&self) -> usize {
        self.scanner.source.antennas()
    }

    /// Turns the radio off with no tap selected, and gives the stream errors of both directions.
    pub fn close(mut self) -> Result<StreamErrors> {
        self.scanner.source.mute();
        self.scanner.selector.close().map(|()| self.scanner.errors())
    }
}

fn route(visits: &Visits) -> (Vec<u8>, DwellSize) {
    let codes = visits.taps.iter().map(|&tap| tap_code(tap)).collect();
    (codes, DwellSize { length: visits.dwell, discard: visits.discard })
}

impl Air for Transceiver {
    fn timing(&self) -> Timing {
        self.timing
    }

    fn now(&self) -> u64 {
        self.scanner.source.position()
    }

    fn send(&mut self, frame: &Feed) -> Result<()> {
        if self.cancel.is_cancelled() {
            return Err(Error::interrupted());
        } else if !std::mem::replace(&mut self.sending, true) {
            self.scanner.source.mute();
        }
        self.scanner.selector.send_whole(frame.clone())
    }

    fn turn(&mut self, tap: usize) -> Result<()> {
        self.scanner.selector.hold(tap_code(tap))?;
        self.scanner.selector.await_hold()?;
        self.sending = false;
        self.scanner.source.unmute();
        Ok(())
    }

    fn release(&mut self) -> Result<()> {
        self.sending = false;
        self.scanner.source.unmute();
        self.scanner.selector.hold(0)
    }

    fn hear(&mut self, samples: &mut Vec<Complex32>) -> Result<()> {
        samples.clear();
        self.scanner.source.receive().map(|heard| samples.extend_from_slice(heard))
    }

    fn rest_until(&mut self, time: u64) -> Result<()> {
        let source = &mut self.scanner.source;
        source.unmute();
        self.sending = false;
        source.skip_to(time)
    }

    fn sweep_time(&self, visits: &Visits) -> u64 {
        let (codes, shape) = route(visits);
        self.scanner.duration(&codes, shape)
    }

    fn line_up(&mut self, visits: &Visits, until: u64) -> Result<bool> {
        let (codes, shape) = route(visits);
        self.scanner.line_up(&codes, shape, visits.coherent, until)
    }
}

impl Listener for Transceiver {
    fn listen(&mut self, tap: Option<usize>, discard: usize, samples: &mut [Complex32]) -> Result<()> {
        self.scanner.listen(tap, discard, samples)
    }

    fn position(&self) -> u64 {
        self.scanner.position()
    }
}
