//! Listens through one tap at a time, for a sweep.
//!
//! Nothing here assumes how much a driver buffers. If both the tap commands and the samples are timed by the
//! radio's clock, timestamps show which samples follow a command. Otherwise [`UntimedSweep`] finds those
//! samples from their levels.

use std::time::Instant;

use num_complex::Complex32;

use super::RadioSource;
use super::alignment::{Dwell, schedule};
use super::marks::{Attempt, DwellSize, UntimedSweep};
use super::selector::Selector;
use crate::radio::{ReadBack, StreamErrors};
use padsm_common::error::{Error, Result};
use padsm_phy::selection::Listener;
use padsm_phy::waveform::tap_code;

/// The time in seconds for a tap command to reach the pins, once the radio has accepted it.
const SETTLING: f64 = 0.002;
/// Number of attempts to align a sweep with the switch before giving up with an error.
const ATTEMPTS: usize = 8;

pub struct Scanner<S: ?Sized = dyn Selector> {
    /// This must be the first field, so that on drop the transmitter closes while the receiver is still being
    /// read.
    pub(super) selector: Box<S>,
    pub(super) source: RadioSource,
    /// The tap codes of all taps. It is empty without a switch, and then the samples need no alignment.
    codes: Vec<u8>,
    /// The duration of one tap command, in samples.
    pub(super) switching: u64,
    settling: u64,
    marks: Option<UntimedSweep>,
    /// The per-tap sample blocks (dwells) of the latest sweep that have not been used yet, and the stream
    /// position at which that sweep's capture started.
    dwells: Vec<Dwell>,
    captured_at: u64,
    /// Whether a sweep that searched up to the longest allowed driver delay has found no beacon.
    silent: bool,
    /// The stream position at the end of the latest dwell.
    position: u64,
}

impl<S: Selector + ?Sized> Scanner<S> {
    /// `advance` is the time in seconds by which the switch's codes lead the samples.
    pub fn new(mut selector: Box<S>, mut source: RadioSource, codes: &[u8], advance: f64) -> Result<Self> {
        let rate = source.read_back().sample_rate;
        selector.hold(0)?;
        let (stamped, in_band) = (source.is_stamped()?, selector.is_in_band());
        // Measure how long one tap command takes, by the radio's clock if it has one.
        let (began, began_on_air) = (Instant::now(), source.on_air()?);
        selector.hold(0)?;
        let command = match (in_band, stamped) {
            (true, _) => 0.0,
            (_, true) => source.on_air()?.saturating_sub(began_on_air) as f64 / rate,
            (_, false) => began.elapsed().as_secs_f64(),
        };
        let switching = ((command + SETTLING) * rate) as u64;
        Ok(Self {
            marks: (!codes.is_empty() && (in_band || !stamped))
                .then(|| UntimedSweep::new(in_band, rate, switching)),
            selector,
            source,
            codes: codes.into(),
            switching,
            settling: ((SETTLING + advance.abs()) * rate) as u64,
            dwells: Vec::new(),
            captured_at: 0,
            silent: false,
            position: 0,
        })
    }

    pub fn read_back(&self) -> &ReadBack {
        self.source.read_back()
    }

    pub fn errors(&self) -> StreamErrors {
        self.source.errors() + self.selector.errors()
    }

    /// Whether timestamps show which samples follow a tap command, so that no alignment search is needed.
    pub(super) fn is_timed(&self) -> bool {
        self.marks.is_none()
    }

    /// Returns an upper bound on the time, in samples, needed to measure the tap codes in `route`.
    pub(super) fn duration(&self, route: &[u8], shape: DwellSize) -> u64 {
        match &self.marks {
            Some(marks) => marks.duration(schedule(route, &[0]).len(), shape),
            None => {
                route.len() as u64
                    * ((shape.discard + shape.length) as u64 + self.settling + 2 * self.switching)
            }
        }
    }

    /// Makes one attempt to capture dwells on the tap codes in `route` before stream position `until`.
    /// Returns whether it succeeded. With `in_order` the dwells stay in time order; otherwise each tap's most
    /// typical dwell comes first.
    pub(super) fn line_up(
        &mut self,
        route: &[u8],
        shape: DwellSize,
        in_order: bool,
        until: u64,
    ) -> Result<bool> {
        let codes = schedule(route, &[0]);
        let Some(marks) = &mut self.marks else { return Ok(true) };
        let Attempt::Found(fit, start) =
            marks.attempt(&mut self.source, &mut *self.selector, (&codes, shape), Some(until))?
        else {
            return Ok(false);
        };
        self.dwells = if in_order { fit.in_order() } else { fit.best_first() };
        (self.captured_at, self.position) = (start, start);
        Ok(true)
    }

    /// Captures dwells on every tap while a continuous beacon is on, retrying if they cannot be aligned.
    fn capture(&mut self, shape: DwellSize) -> Result<()> {
        let (codes, mut flat) = (schedule(&self.codes, &[0]), true);
        let Some(marks) = &mut self.marks else { return Ok(()) };
        for attempt in 0..ATTEMPTS {
            if !self.silent || attempt > 0 {
                marks.allow_any_delay();
            }
            let start = self.source.present();
            (self.dwells, self.captured_at) =
                match marks.attempt(&mut self.source, &mut *self.selector, (&codes, shape), None)? {
                    Attempt::Found(fit, start) => {
                        self.silent = false;
                        (fit.best_first(), start)
                    }
                    // Every tap gives only noise, so it does not matter which dwell belongs to which tap.
                    Attempt::Failed(capture) if capture.is_noise() => {
                        marks.reset();
                        self.silent = true;
                        (capture.into_dwells(&codes), start)
                    }
                    Attempt::Failed(capture) if capture.is_flat() && flat && attempt > 0 => break,
                    Attempt::Failed(capture) => {
                        log::info!("the sweep could not be lined up with the switch, and is made again");
                        flat &= capture.is_flat();
                        continue;
                    }
                };
            return Ok(());
        }
        Err(Error::Device(format!(
            "the sweep cannot be lined up with the switch, {}",
            match flat {
                true =>
                    "because the level stays the same whichever tap is selected; check that the switch moves, \
                and that the receiver hears the beacon through the waveguide",
                false =>
                    "because the levels do not repeat from visit to visit; lower the sample rate in case the \
                streams have gaps, keep the beacon steady, and raise its --gain",
            }
        )))
    }
}

impl<S: Selector + ?Sized> Listener for Scanner<S> {
    fn listen(&mut self, tap: Option<usize>, discard: usize, samples: &mut [Complex32]) -> Result<()> {
        let code = tap.map_or(0, tap_code);
        if self.marks.is_some() {
            let length = samples.len();
            let find = |dwells: &[Dwell]| {
                dwells.iter().position(|dwell| dwell.code == code && dwell.samples.len() == length)
            };
            if find(&self.dwells).is_none() {
                self.capture(DwellSize { length, discard })?;
            }
            let missing = || {
                Error::Invalid(format!(
                    "the switch was not set up for tap code {code} (the tap's number plus 1); open it with \
                 that tap"
                ))
            };
            let dwell = self.dwells.remove(find(&self.dwells).ok_or_else(missing)?);
            samples.copy_from_slice(&dwell.samples);
            self.position = self.captured_at + dwell.end;
            return Ok(());
        }
        self.selector.hold(code)?;
        let (mut next, mut filled) = (self.source.on_air()? + self.settling + discard as u64, 0);
        while filled < samples.len() {
            let heard = self.source.receive_between(next, next + (samples.len() - filled) as u64)?;
            let count = heard.len();
            samples[filled..][..count].copy_from_slice(heard);
            // If samples were lost, restart the dwell.
            filled = if self.source.position() == next + count as u64 { filled + count } else { 0 };
            next = self.source.position();
        }
        self.position = next;
        Ok(())
    }

    fn position(&self) -> u64 {
        self.position
    }

    /// Dwells may come from different captures, between which the carrier's phase is unknown.
    fn keeps_phase(&self) -> bool {
        false
    }

    fn has_off_state(&self) -> bool {
        self.selector.has_off_state()
    }

    fn rest(&mut self, samples: u64) -> Result<()> {
        self.dwells.clear();
        self.position += samples;
        self.source.skip_to(self.position)
    }
}
