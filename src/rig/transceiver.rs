//! One radio that sends and listens by turns, on one thread.
//!
//! A radio with a clock sends timed bursts, and its timestamps tell old samples from fresh ones.
//! One without, or with its tap code in the samples, never stops either stream. It writes a fixed
//! way ahead of what it has read, so the two counts of samples bound what the buffers hold.

use std::sync::atomic::AtomicBool;

use num_complex::Complex32;

use super::Sender;
use crate::error::Result;
use crate::radio::soapy::{Device, Input, Output, Settings};
use crate::radio::{ReadBack, StreamErrors};
use crate::switch::Switch;
use crate::waveform::Feed;

/// The samples in one write of a stream that never stops.
const PIECE: usize = 4096;
/// The seconds that a write takes to reach the pins.
const SETTLING: f64 = 0.002;
/// Between bursts, the reading catches up to this many seconds ago, each time that four times as many were sent.
const BACKLOG: f64 = 0.03;

enum Outlet {
    Bursts(Sender),
    Stream { output: Output, switch: Box<dyn Switch>, idle: Complex32 },
}

pub struct Transceiver {
    outlet: Outlet,
    input: Input,
    device: Device,
    rate: f64,
    /// The device's time at sample 0.
    origin: i64,
    /// The sample after the last that was read, and the most in one read.
    read: u64,
    largest_read: u64,
    /// The samples written: in all for a stream, and since the reading last caught up for bursts.
    written: u64,
    sending: bool,
    scratch: Vec<Complex32>,
    pub read_back: ReadBack,
}

impl Transceiver {
    pub fn open(
        device: &Device,
        settings: &Settings,
        mut switch: Box<dyn Switch>,
        stop: &'static AtomicBool,
    ) -> Result<Self> {
        let (output, mut input) = device.duplex(settings)?;
        let (read_back, held, mut origin) = (output.read_back.clone(), switch.hold(0)?, 0);
        let outlet = if device.is_timed() && held.is_none() {
            origin = input.read(&mut Vec::new())?;
            Outlet::Bursts(Sender::new(output, switch, settings, stop)?)
        } else {
            Outlet::Stream { output, switch, idle: held.unwrap_or_default() }
        };
        Ok(Self {
            outlet,
            input,
            device: device.clone(),
            rate: settings.sample_rate(),
            origin,
            read: 0,
            largest_read: 0,
            written: 0,
            sending: false,
            scratch: Vec::new(),
            read_back,
        })
    }

    pub fn has_timestamps(&self) -> bool {
        matches!(self.outlet, Outlet::Bursts(_))
    }

    /// The sample after the last that was read.
    pub fn now(&self) -> u64 {
        self.read
    }

    /// The samples that pass between selecting a tap and the first that is known to be through it.
    pub fn switching(&self) -> u64 {
        match &self.outlet {
            Outlet::Bursts(_) => (2.0 * SETTLING * self.rate) as u64 + self.largest_read,
            Outlet::Stream { output, .. } => self.ahead() + (output.depth() + 2 * PIECE) as u64,
        }
    }

    fn ahead(&self) -> u64 {
        2 * self.largest_read.max(PIECE as u64) + PIECE as u64
    }

    fn sample_at(&self, time: i64) -> u64 {
        ((time - self.origin) as f64 * self.rate / 1e9).round() as u64
    }

    /// Replaces `samples` with the next ones, with the antennas interleaved.
    pub fn read(&mut self, samples: &mut Vec<Complex32>) -> Result<()> {
        let due = self.read + self.ahead();
        if let Outlet::Stream { output, idle, .. } = &mut self.outlet {
            while self.written < due {
                write(output, &[*idle; PIECE])?;
                self.written += PIECE as u64;
            }
        }
        samples.clear();
        let (time, count) = (self.input.read(samples)?, (samples.len() / self.input.channels) as u64);
        let start = if self.has_timestamps() { self.read.max(self.sample_at(time)) } else { self.read };
        (self.read, self.largest_read) = (start + count, self.largest_read.max(count));
        Ok(())
    }

    /// Throws away what is heard up to this sample, and a little more.
    pub fn skip_to(&mut self, sample: u64) -> Result<()> {
        let mut unwanted = std::mem::take(&mut self.scratch);
        while self.read < sample {
            self.read(&mut unwanted)?;
        }
        self.scratch = unwanted;
        Ok(())
    }

    fn catch_up(&mut self) -> Result<()> {
        self.written = 0;
        self.skip_to(self.sample_at(self.device.now()? - (BACKLOG * 1e9) as i64))
    }

    /// Writes into the stream, and keeps the reading in step.
    fn stream(&mut self, samples: &[Complex32]) -> Result<()> {
        for piece in samples.chunks(PIECE) {
            if let Outlet::Stream { output, .. } = &mut self.outlet {
                write(output, piece)?;
            }
            self.written += piece.len() as u64;
            self.skip_to(self.written.saturating_sub(self.ahead()))?;
        }
        Ok(())
    }

    fn hold(&mut self, code: u8) -> Result<()> {
        match &mut self.outlet {
            Outlet::Bursts(sender) => sender.hold(code)?,
            Outlet::Stream { switch, idle, .. } => *idle = switch.hold(code)?.unwrap_or_default(),
        }
        Ok(())
    }

    /// Sends a whole frame.
    pub fn send(&mut self, frame: &Feed) -> Result<()> {
        if !std::mem::replace(&mut self.sending, true) {
            self.hold(0)?;
        }
        match &mut self.outlet {
            Outlet::Bursts(sender) => {
                sender.send(frame.clone())?;
                self.written += frame.samples.len() as u64;
                if self.written as f64 > 4.0 * BACKLOG * self.rate { self.catch_up() } else { Ok(()) }
            }
            Outlet::Stream { switch, .. } => {
                let mut burst = Vec::new();
                switch.stage(&frame.codes)?;
                switch.embed_codes(frame, &mut burst)?;
                self.stream(&burst)
            }
        }
    }

    /// Lets the frames leave, and selects a code to listen through.
    pub fn turn(&mut self, code: u8) -> Result<()> {
        self.sending = false;
        match &mut self.outlet {
            Outlet::Bursts(sender) => {
                sender.flush()?;
                sender.hold(code)?;
                return self.catch_up();
            }
            Outlet::Stream { output, switch, .. } if switch.keeps_time() => {
                let silence = vec![Complex32::ZERO; output.depth()];
                self.stream(&silence)?;
            }
            Outlet::Stream { .. } => {}
        }
        self.hold(code)
    }

    /// Fills `samples` from a single antenna through this code, and gives the sample after them.
    pub fn listen(&mut self, code: u8, discard: usize, samples: &mut [Complex32]) -> Result<u64> {
        self.hold(code)?;
        let fresh = match &self.outlet {
            Outlet::Bursts(_) => self.sample_at(self.device.now()? + (SETTLING * 1e9) as i64),
            Outlet::Stream { output, .. } => self.written + output.depth() as u64,
        };
        let (first, mut filled, mut piece) = (fresh + discard as u64, 0, std::mem::take(&mut self.scratch));
        let mut end = first;
        while filled < samples.len() {
            self.read(&mut piece)?;
            let wanted = &piece[piece.len().saturating_sub(self.read.saturating_sub(first) as usize)..];
            let count = wanted.len().min(samples.len() - filled);
            samples[filled..][..count].copy_from_slice(&wanted[..count]);
            (filled, end) = (filled + count, self.read - (wanted.len() - count) as u64);
        }
        self.scratch = piece;
        Ok(end)
    }

    /// Turns the radio off with no tap selected, and gives the stream errors of sending and of receiving.
    pub fn close(mut self) -> Result<[StreamErrors; 2]> {
        self.turn(0)?;
        let sending = match &mut self.outlet {
            Outlet::Bursts(sender) => sender.errors(),
            Outlet::Stream { output, .. } => output.flush().map(|()| output.errors)?,
        };
        Ok([sending, self.input.errors])
    }
}

fn write(output: &mut Output, samples: &[Complex32]) -> Result<()> {
    output.write(samples, None)?;
    if output.is_broken() { output.end_burst() } else { Ok(()) }
}
