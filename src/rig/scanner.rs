//! Listens through one tap at a time, for a sweep.

use crossbeam::channel::{self, TryRecvError, bounded};
use num_complex::Complex32;

use super::Worker;
use crate::error::Result;
use crate::radio::soapy::{Device, Input, Output, Settings};
use crate::radio::{ReadBack, StreamErrors};
use crate::switch::{self, Job, Switch};

/// The seconds that a write takes to reach the pins, and a restarted stream to settle.
const SETTLING: f64 = 0.002;

pub struct Scanner {
    input: Input,
    carrier: Option<Carrier>,
    switch: Box<dyn Switch>,
    settling: f64,
}

impl Scanner {
    /// Gets ready to select each of `codes`.
    pub fn open(
        device: &Device,
        settings: &Settings,
        wiring: &switch::Settings,
        codes: &[u8],
    ) -> Result<Self> {
        let mut switch = wiring.open(device, Job::Sweep, codes)?;
        let (input, carrier) = match switch.hold(0)? {
            None => (device.receiver(settings)?, None),
            Some(_) => {
                // The transmitter only carries the code, so it stays at its lowest gain.
                let mut settings = settings.clone();
                settings.tx.gain = None;
                let (output, input) = device.duplex(&settings)?;
                (input, Some(Carrier::start(output, settings.lead_time)?))
            }
        };
        Ok(Self { input, carrier, switch, settling: SETTLING + wiring.advance.abs() / settings.symbol_rate })
    }

    pub fn read_back(&self) -> &ReadBack {
        &self.input.read_back
    }

    pub fn errors(&self) -> StreamErrors {
        self.input.errors
    }

    /// Replaces `samples` with `count` that came through the tap with this code, after `discard` more.
    pub fn listen(
        &mut self,
        code: u8,
        discard: usize,
        count: usize,
        samples: &mut Vec<Complex32>,
    ) -> Result<()> {
        if let (Some(sample), Some(carrier)) = (self.switch.hold(code)?, &mut self.carrier) {
            carrier.change(sample)?;
        }
        self.input.read_fresh(self.settling, discard, count, samples)
    }
}

/// A thread that keeps sending one sample, because in-band pins fall to zero without a stream.
struct Carrier {
    orders: Option<channel::Sender<Complex32>>,
    done: channel::Receiver<()>,
    thread: Worker<Result<()>>,
}

impl Carrier {
    /// A radio with a clock is kept `lead` seconds ahead, so that the delay to its pins is known.
    fn start(mut output: Output, lead: f64) -> Result<Self> {
        let ((orders, ordered), (confirm, done)) = (bounded(1), bounded(1));
        let (timed, ahead) = (output.device().is_timed(), (lead * 1e9) as i64);
        let depth = output.depth() + if timed { (lead * output.read_back.sample_rate) as usize } else { 0 };
        let work = move || {
            let mut block = [Complex32::ZERO; 4096];
            loop {
                let order = match ordered.try_recv() {
                    Err(TryRecvError::Disconnected) => return output.flush(),
                    order => order.ok(),
                };
                if let Some(sample) = order {
                    block.fill(sample);
                }
                for _ in 0..order.map_or(1, |_| depth.div_ceil(block.len())) {
                    let now = (timed && !output.in_burst()).then(|| output.device().now()).transpose()?;
                    output.write(&block, now.map(|now| now + ahead))?;
                    output.pace(ahead)?;
                    if output.is_broken() {
                        output.end_burst()?;
                    }
                }
                order.map(|_| confirm.send(()));
            }
        };
        let thread = Worker::start("carrier", work)?;
        Ok(Self { orders: Some(orders), done, thread })
    }

    /// Returns once the new sample has come through the radio's buffers.
    fn change(&mut self, sample: Complex32) -> Result<()> {
        let sent = self.orders.as_ref().is_some_and(|orders| orders.send(sample).is_ok());
        if sent && self.done.recv().is_ok() { Ok(()) } else { self.join() }
    }

    fn join(&mut self) -> Result<()> {
        self.orders = None;
        self.thread.join().unwrap_or(Ok(()))
    }
}

impl Drop for Carrier {
    fn drop(&mut self) {
        if let Err(error) = self.join() {
            log::warn!("{error}");
        }
    }
}
