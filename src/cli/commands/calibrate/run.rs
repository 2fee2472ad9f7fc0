//! Sends the test bursts on one thread and captures them on another.

use std::sync::atomic::{AtomicBool, Ordering};

use num_complex::Complex32;

use crate::cli::device::account;
use crate::cli::{Report, interrupt};
use crate::error::{Error, Result, require};
use crate::flowgraph::Flowgraph;
use crate::radio::StreamErrors;
use crate::radio::soapy::{Device, Input};
use crate::rig::Sender;
use crate::switch::{self, Control, Job, skew};
use crate::text::si;
use crate::waveform::{Feed, tap_code};

/// The most values that are captured: 512 MB.
const LONGEST_CAPTURE: usize = 1 << 26;
/// The samples that the receiver's DC is taken from, and the seconds before them that are left out.
const DC_SAMPLES: usize = 8192;
const START_UP: f64 = 0.01;
/// Readings this many slots from the median are left out.
const OUTLIER: f64 = 0.5;

pub fn measure(
    args: &str,
    listen: Option<&str>,
    bursts: usize,
    flowgraph: &Flowgraph,
) -> anyhow::Result<Report> {
    let stop = interrupt::watch()?;
    // Whole slots are applied exactly by every switch, and they let a second run reach further.
    let wiring = switch::Settings {
        advance: flowgraph.hardware.switch.advance.round(),
        ..flowgraph.hardware.switch.clone()
    };
    check(&wiring)?;
    let tap = flowgraph.listed_taps.as_ref().map_or(0, |taps| taps[0]);
    let (device, settings) = (Device::open(args)?, &flowgraph.hardware.device);
    let switch = wiring.open(&device, Job::Data, &[tap_code(tap)])?;
    let (output, mut input) = match listen.map(|args| device.open_listener(args)).transpose()?.flatten() {
        Some(other) => (device.transmitter(settings)?, other.receiver(&flowgraph.fitted_to(&other)?)?),
        None => device.duplex(&flowgraph.fitted_to(&device)?)?,
    };
    let mut report = Report::new();
    account::report_device(&output.read_back, &mut report);
    report.line("Listening", input.read_back.to_string());

    let (sender, burst) = (
        Sender::new(output, switch, settings, &interrupt::cancel()?)?,
        skew::burst(tap_code(tap), wiring.sps),
    );
    // However the two radios are buffered, everything has arrived this long after the last burst left.
    let each = burst.samples.len() as f64 + (2.0 * wiring.advance.abs() + 16.0) * wiring.sps as f64;
    let slack =
        bursts as f64 * (each + 4096.0) + (0.1 + settings.lead_time * bursts as f64) * settings.sample_rate();
    let mut capture = Capture::start(&mut input, wiring.sps, stop)?;
    let errors = std::thread::scope(|scope| {
        let sending = scope.spawn(|| send(sender, &burst, bursts));
        let captured = capture.extend_while(|_| !sending.is_finished());
        sending
            .join()
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            .and_then(|errors| captured.map(|()| errors))
    })?;
    let readings = capture.finish(bursts, slack as usize)?;
    account::report_errors(errors, &mut report);
    conclude(readings, bursts, tap, &wiring, &mut report)?;
    Ok(report)
}

fn check(wiring: &switch::Settings) -> Result<()> {
    require!(
        wiring.control != Control::None,
        "there is no switch to calibrate; add --switch gpio, sequencer or in-band"
    );
    Ok(())
}

fn send(mut sender: Sender, burst: &Feed, count: usize) -> Result<StreamErrors> {
    (0..count).try_for_each(|_| sender.send(burst.clone()))?;
    sender.flush().map(|()| sender.errors())
}

struct Capture<'a> {
    input: &'a mut Input,
    sps: usize,
    stop: &'a AtomicBool,
    dc: Vec<Complex32>,
    samples: Vec<Complex32>,
}

impl<'a> Capture<'a> {
    /// Takes the receiver's DC while nothing is sent, as the tone may land right on it.
    fn start(input: &'a mut Input, sps: usize, stop: &'a AtomicBool) -> Result<Self> {
        let (nr, mut quiet) = (input.channels, Vec::new());
        input.read_fresh(START_UP, 0, DC_SAMPLES, &mut quiet)?;
        let mean = |antenna| quiet[antenna..].iter().step_by(nr).sum::<Complex32>() / DC_SAMPLES as f32;
        Ok(Self { input, sps, stop, dc: (0..nr).map(mean).collect(), samples: Vec::new() })
    }

    /// Reads on while `wanted` says so of the samples so far.
    fn extend_while(&mut self, wanted: impl Fn(usize) -> bool) -> Result<()> {
        while wanted(self.samples.len() / self.dc.len()) && self.samples.len() < LONGEST_CAPTURE {
            if self.stop.load(Ordering::Relaxed) {
                return Err(Error::Device("interrupted before the skew was measured".into()));
            }
            let first = self.samples.len();
            self.input.read(&mut self.samples)?;
            self.samples[first..]
                .iter_mut()
                .zip(self.dc.iter().cycle())
                .for_each(|(sample, dc)| *sample -= dc);
        }
        Ok(())
    }

    /// Reads up to `slack` more samples, until every burst has been seen.
    fn finish(mut self, bursts: usize, slack: usize) -> Result<Vec<f64>> {
        let (sent_at, mut readings) = (self.samples.len() / self.dc.len(), Vec::new());
        for share in [64, 16, 4, 1] {
            self.extend_while(|length| length < sent_at + slack / share)?;
            readings = skew::measure(&self.samples, self.dc.len(), self.sps);
            if readings.len() >= bursts {
                break;
            }
        }
        Ok(readings)
    }
}

fn conclude(
    mut readings: Vec<f64>,
    bursts: usize,
    tap: usize,
    wiring: &switch::Settings,
    report: &mut Report,
) -> Result<()> {
    readings.sort_by(f64::total_cmp);
    let (heard, median) = (readings.len(), readings.get(readings.len() / 2).copied().unwrap_or(0.0));
    readings.retain(|reading| (reading - median).abs() <= OUTLIER);
    if 2 * heard <= bursts {
        return Err(Error::Device(format!(
            "only {heard} of {bursts} bursts were heard with the switch's gap in them; check that the receiver hears \
             tap {tap}, raise --gain, and check that the switch moves. A skew past ±{} slots needs a first guess in switch.advance",
            skew::RANGE
        )));
    }
    if 2 * readings.len() <= bursts {
        return Err(Error::Device(
            "the skew changes from burst to burst, so no setting cancels it; lower --symbol-rate, or check the trigger".into(),
        ));
    }
    let mean = readings.iter().sum::<f64>() / readings.len() as f64;
    let spread =
        (readings.iter().map(|reading| (reading - mean).powi(2)).sum::<f64>() / readings.len() as f64).sqrt();
    // Adding zero turns -0 into 0.
    let skew = ((mean + wiring.advance) * 100.0).round() / 100.0 + 0.0;
    let (time, side) =
        (si(skew.abs() / wiring.symbol_rate, "s"), if skew < 0.0 { "before" } else { "after" });
    report.line(
        "Skew",
        format!(
            "the switch moves {:.2} slot ({time}) {side} the RF\n{} of {bursts} bursts through tap {tap} agree, with a spread of {spread:.3} slot",
            skew.abs(),
            readings.len()
        ),
    );
    let setting = format!("switch.advance={skew:.2}");
    report.line(
        "Setting",
        format!("--set {setting}\nor, under [switch] in the flowgraph: advance = \"{skew:.2} slot\""),
    );
    report.key("skew_slots", skew);
    report.key("spread_slots", spread);
    report.key("bursts_used", readings.len());
    report.key("setting", setting);
    Ok(())
}
