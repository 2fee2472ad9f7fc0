//! A radio as the end of the transmit chain. It has a thread, so that it can go quiet between two
//! frames when the input pauses.

use std::time::Duration;

use crossbeam::channel::{self, bounded};

use super::account;
use crate::cli::{Report, interrupt};
use crate::error::Result;
use crate::flowgraph::{Flowgraph, Hardware};
use crate::radio::FeedSink;
use crate::radio::StreamErrors;
use crate::radio::soapy::Device;
use crate::rig::{Sender, Worker};
use crate::switch::{Control, Job};
use crate::waveform::{Feed, tap_code};

/// How long a radio without a clock is kept waiting for the next frame. Its buffers are short.
const SHORT_WAIT: Duration = Duration::from_millis(2);

pub struct Sending {
    frame: Feed,
    frames: Option<channel::Sender<Feed>>,
    thread: Worker<Result<(u64, StreamErrors)>>,
}

impl Sending {
    /// Opens the radio, and the flowgraph's switch unless there are no `taps` to select.
    pub fn open(
        args: &str,
        flowgraph: &Flowgraph,
        taps: &[usize],
        report: &mut Report,
    ) -> anyhow::Result<Self> {
        let (Hardware { device: settings, switch, .. }, stop) = (&flowgraph.hardware, interrupt::watch()?);
        let mut wiring = switch.clone();
        if taps.is_empty() {
            wiring.control = Control::None;
        } else if wiring.control == Control::None && taps.len() > 1 {
            log::warn!("without a switch the taps cannot carry index bits; add --switch, or use --nt 1");
        }
        let (device, codes) = (Device::open(args)?, Vec::from_iter(taps.iter().map(|&tap| tap_code(tap))));
        let switch = wiring.open(&device, Job::Data, &codes)?;
        let output = device.transmitter(settings)?;
        account::report_device(&output.read_back, report);
        if settings.tx.gain.is_none() {
            log::warn!(
                "sending at the radio's lowest gain; raise it with --gain once the output is safely connected"
            );
        }
        if !taps.is_empty() {
            account::report_switch(wiring.control, report);
        }

        let patience =
            if device.is_timed() { Duration::from_secs_f64(settings.lead_time / 4.0) } else { SHORT_WAIT };
        let (sender, (frames, queued)) = (Sender::new(output, switch, settings, stop)?, bounded(2));
        let thread = Worker::start("radio", move || run(sender, &queued, patience))?;
        Ok(Self { frame: Feed::default(), frames: Some(frames), thread })
    }

    /// Waits until everything has left the antenna, turns the radio off, and adds its account.
    /// Returns the frames that went out whole.
    pub fn finish(mut self, report: &mut Report) -> Result<u64> {
        let (whole, errors) = self.join()?;
        account::report_errors(errors, report);
        Ok(whole)
    }

    fn join(&mut self) -> Result<(u64, StreamErrors)> {
        self.frames = None;
        self.thread.join().unwrap_or(Ok(Default::default()))
    }
}

fn run(
    mut sender: Sender,
    frames: &channel::Receiver<Feed>,
    patience: Duration,
) -> Result<(u64, StreamErrors)> {
    for frame in frames {
        sender.send(frame)?;
        while let Ok(frame) = frames.recv_timeout(patience) {
            sender.send(frame)?;
        }
        sender.flush()?;
    }
    Ok((sender.frames(), sender.errors()))
}

impl FeedSink for Sending {
    fn send(&mut self, feed: &Feed) -> Result<()> {
        self.frame.append(feed);
        if feed.ends_frame() {
            let frame = std::mem::take(&mut self.frame);
            if self.frames.as_ref().is_none_or(|frames| frames.send(frame).is_err()) {
                self.join()?;
            }
        }
        Ok(())
    }
}

impl Drop for Sending {
    /// After an error elsewhere, the radio is still turned off before the process ends.
    fn drop(&mut self) {
        if let Err(error) = self.join() {
            log::warn!("{error}");
        }
    }
}
