//! One radio as one end of the two-way (TDD) link. It alternates between sending and listening, but its
//! receive stream runs all the time.

use std::collections::VecDeque;

use num_complex::Complex32;

use super::marks::DwellSize;
use super::{RadioSink, RadioSource, Scanner};
use crate::radio::{ReadBack, StreamErrors};
use crate::switch::{SwitchSettings, skew};
use padsm_common::cancel::Cancel;
use padsm_common::error::{Error, Result};
use padsm_mac::{Air, Timing, Visits};
use padsm_phy::modem::MAX_NR;
use padsm_phy::samples::Samples;
use padsm_phy::selection::Listener;
use padsm_phy::waveform::{Feed, tap_code};

/// The seconds that the two hosts may take to turn a poll into an answer, on top of the radio's lead time.
const HOST_LATENCY: f64 = 0.1;
/// The largest fraction of air time that periodic sweeps may take: `[radio with timestamps, radio without]`.
const SWEEP_SHARES: [f64; 2] = [0.005, 0.03];
/// Number of switch commands needed to turn from sending to listening. A sequencer needs three: read its
/// status, select a tap, and read its status again.
const TURN_COMMANDS: u64 = 3;
/// The most zero samples written after the last frame to flush it out of a radio without a hardware clock.
const FLUSH_SAMPLES: u64 = 3 * 4096;
/// Number of bursts in one test of the switch's skew.
const TEST_BURSTS: usize = 4;
/// Number of received slots that a UE keeps. They cover a skew test, the longest poll after it, and the delay
/// in decoding that poll.
const HISTORY_SLOTS: usize = TEST_BURSTS * skew::SLOTS + 7168;

pub struct Transceiver {
    scanner: Scanner<RadioSink>,
    timing: Timing,
    sending: bool,
    sps: usize,
    /// Whether this end measures `switch.advance` by itself.
    calibrates: bool,
    /// At a UE: the latest samples received since it last transmitted, from which it measures the switch's
    /// skew.
    history: Option<VecDeque<Complex32>>,
    cancel: Cancel,
}

impl Transceiver {
    /// `codes` are the tap codes that the switch may select, and empty without a switch. `lead_time` is in seconds.
    pub fn new(
        (sink, source): (RadioSink, RadioSource),
        codes: &[u8],
        switch: &SwitchSettings,
        lead_time: f64,
        cancel: &Cancel,
    ) -> Result<Self> {
        let scanner = Scanner::new(Box::new(sink), source, codes, switch.advance / switch.symbol_rate)?;
        let flush = if scanner.is_timed() || scanner.selector.in_band { 0 } else { FLUSH_SAMPLES };
        let timing = Timing {
            switching: TURN_COMMANDS * scanner.switching + flush,
            latency: ((HOST_LATENCY + lead_time) * scanner.read_back().sample_rate) as u64,
            sweep_share: SWEEP_SHARES[usize::from(!scanner.is_timed())],
            real_time: true,
        };
        let (calibrates, history) =
            (switch.calibrates && !codes.is_empty(), codes.is_empty().then(VecDeque::new));
        Ok(Self {
            scanner,
            timing,
            sending: false,
            sps: switch.sps,
            calibrates,
            history,
            cancel: cancel.clone(),
        })
    }

    /// The transmitter's settings.
    pub fn read_back(&self) -> &ReadBack {
        self.scanner.selector.read_back()
    }

    pub fn antennas(&self) -> usize {
        self.scanner.source.antennas()
    }

    /// Returns the `switch.advance` in slots that this run measured, if it calibrated itself.
    pub fn calibrated_advance(&self) -> Option<f64> {
        self.scanner.selector.calibrated_advance()
    }

    fn send_whole(&mut self, frame: Feed) -> Result<()> {
        if self.cancel.is_cancelled() {
            return Err(Error::interrupted());
        } else if !std::mem::replace(&mut self.sending, true) {
            self.scanner.source.mute();
        }
        self.history.iter_mut().for_each(VecDeque::clear);
        self.scanner.selector.send_whole(frame)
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
        let guard = if self.needs_calibration() { skew::GUARD_SLOTS * self.sps } else { 0 };
        Timing { switching: self.timing.switching + guard as u64, ..self.timing }
    }

    fn now(&self) -> u64 {
        self.scanner.source.position()
    }

    fn send(&mut self, frame: &Feed) -> Result<()> {
        self.send_whole(if self.needs_calibration() { skew::guard(frame, self.sps) } else { frame.clone() })
    }

    fn needs_calibration(&self) -> bool {
        self.calibrates && self.calibrated_advance().is_none()
    }

    fn send_after_skew_test(&mut self, frame: &Feed) -> Result<()> {
        // Send the test bursts and the frame as one radio burst, so that there is no pause between them.
        let (frame, mut test) = (skew::guard(frame, self.sps), Feed::default());
        let burst = skew::burst(frame.codes[0], self.sps);
        (0..TEST_BURSTS).for_each(|_| test.append(&burst));
        test.append(&frame);
        self.send_whole(test)
    }

    fn measure_skew(&mut self) -> Option<f64> {
        let (antennas, samples) = (self.antennas(), self.history.as_mut()?.make_contiguous());
        let dc = Samples::Floats(samples).means::<MAX_NR>(antennas);
        samples.iter_mut().zip(dc[..antennas].iter().cycle()).for_each(|(sample, dc)| *sample -= dc);
        let readings = skew::agreeing(skew::measure(samples, antennas, self.sps), TEST_BURSTS)?;
        Some(readings.iter().sum::<f64>() / readings.len() as f64)
    }

    fn cancel_skew(&mut self, slots: f64) -> Result<()> {
        self.scanner.selector.calibrate(slots)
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
        samples.extend_from_slice(self.scanner.source.receive()?);
        let kept = HISTORY_SLOTS * self.sps * self.antennas();
        if let Some(history) = &mut self.history {
            history.drain(..history.len().saturating_sub(kept));
            history.extend(samples.iter());
        }
        Ok(())
    }

    fn backlog(&self) -> f64 {
        self.scanner.source.backlog()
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
