//! The `calibrate` job: measures the switch's timing skew against the RF with test bursts.

use num_complex::Complex32;
use serde::Serialize;

use super::Control;
use crate::flowgraph::Flowgraph;
use crate::run::Loopback;
use padsm_common::error::{Error, Result, require};
use padsm_hardware::radio::{ReadBack, StreamErrors};
use padsm_hardware::switch::skew;
use padsm_phy::modem::MAX_NR;
use padsm_phy::samples::Samples;
use padsm_phy::simd::Backend;
use padsm_phy::waveform::{Resampler, tap_code};

/// The longest capture, in complex values over all antennas: 512 MB.
const LONGEST_CAPTURE: usize = 1 << 26;
/// Number of samples averaged to estimate the receiver's DC offset.
const DC_SAMPLES: usize = 8192;
/// Time in seconds for the receiver to settle before its DC offset is measured.
const START_UP: f64 = 0.01;
/// Number of test bursts sent when a link run calibrates the switch timing by itself.
const LINK_BURSTS: usize = 4;

/// Measures how late the switch moves against the RF, as `padsm calibrate` does.
///
/// It sends tone bursts through the first of the flowgraph's `selection.taps`, or else through tap 0.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Calibrate {
    /// The flowgraph that gives the waveform, the radio's settings and the switch.
    pub flowgraph: Flowgraph,
    /// The SoapySDR device that sends, such as `driver=uhd`.
    pub device: String,
    /// A second SoapySDR device to receive with. Without one, `device` must receive its own transmission.
    pub listen: Option<String>,
    /// The bursts to measure, 2 to 100.
    pub bursts: usize,
}

/// The result of a [`Calibrate`] job.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct CalibrateResult {
    /// The transmitter's settings, as read back from the driver.
    pub device: ReadBack,
    /// The stream errors of both directions.
    #[serde(flatten)]
    pub errors: StreamErrors,
    /// The switch's skew: how late it moves relative to the RF signal, in slots.
    pub skew_slots: f64,
    /// The standard deviation of the skew, in slots, over the bursts that are not outliers.
    pub spread_slots: f64,
    /// The number of bursts whose skew was averaged, after outliers were dropped.
    pub bursts_used: usize,
    /// The setting that cancels the skew, for [`Flowgraph::with`].
    pub setting: String,
    /// The receiver's settings, as read back from the driver.
    pub listener: ReadBack,
    /// The tap that the bursts went through.
    pub tap: usize,
}

impl Calibrate {
    /// Creates a calibration job with 16 bursts, on one radio that receives its own transmission.
    pub fn new(flowgraph: Flowgraph, device: impl Into<String>) -> Self {
        Self { flowgraph, device: device.into(), listen: None, bursts: 16 }
    }

    /// Sends the test bursts and measures the skew. Progress is counted in bursts.
    ///
    /// # Errors
    /// If a radio or the switch fails, too few bursts are heard, they disagree, or the job is cancelled.
    pub fn run(&self, control: &mut Control) -> Result<CalibrateResult, Error> {
        let (mut flowgraph, bursts) = (self.flowgraph.clone(), self.bursts);
        require!(
            (2..=100).contains(&bursts),
            "{bursts} bursts is out of range for a calibration; ask for 2 to 100"
        );
        require!(
            flowgraph.has_switch(),
            "there is no switch to calibrate; add --switch gpio, sequencer or in-band"
        );
        // Start from the current advance, rounded to whole slots, which every switch applies exactly. That
        // lets a second run measure a skew beyond the range of the first.
        let advance = flowgraph.hardware.switch.advance.round();
        flowgraph.hardware.switch.advance = advance;
        let (tap, cancel) =
            (flowgraph.listed_taps.as_ref().map_or(0, |taps| taps[0]), control.cancel.clone());
        let streams = flowgraph.open_loop((&self.device, self.listen.as_deref()), &[tap], &cancel)?;
        let mut radios = Loopback::new(streams, &cancel)?;

        let readings = send_bursts(&mut radios, &flowgraph, (tap, bursts), control)?;
        radios.close()?;
        control.finish(bursts as u64, |_| {});
        if cancel.is_cancelled() {
            return Err(Error::Unfinished("interrupted before the skew was measured".into()));
        }

        let errors = radios.errors();
        errors.warn();
        let readings = agreeing(readings, bursts, tap)?;
        let mean = readings.iter().sum::<f64>() / readings.len() as f64;
        let squares: f64 = readings.iter().map(|reading| (reading - mean).powi(2)).sum();
        // Adding zero turns -0 into 0.
        let skew_slots = ((mean + advance) * 100.0).round() / 100.0 + 0.0;
        Ok(CalibrateResult {
            device: radios.sink.read_back().clone(),
            errors,
            skew_slots,
            spread_slots: (squares / readings.len() as f64).sqrt(),
            bursts_used: readings.len(),
            setting: format!("switch.advance={skew_slots:.2}"),
            listener: radios.source.read_back().clone(),
            tap,
        })
    }
}

/// Measures the skew through `tap` on radios that a link has opened, and cancels it for the rest of their run. If the
/// bursts are not heard, the link goes on without a calibration.
pub(crate) fn calibrate_link(
    radios: &mut Loopback,
    flowgraph: &Flowgraph,
    tap: usize,
    control: &mut Control,
) -> Result<()> {
    let readings = send_bursts(radios, flowgraph, (tap, LINK_BURSTS), control)?;
    match agreeing(readings, LINK_BURSTS, tap) {
        Ok(readings) => return radios.sink.calibrate(readings.iter().sum::<f64>() / readings.len() as f64),
        Err(_) if control.is_cancelled() => {}
        Err(cause) => {
            log::warn!("the switch's timing could not be measured, so switch.advance stays at 0: {cause}")
        }
    }
    Ok(())
}

/// Sends test bursts through a tap. Returns the switch's skew in slots for each burst that was received.
fn send_bursts(
    radios: &mut Loopback,
    flowgraph: &Flowgraph,
    (tap, bursts): (usize, usize),
    control: &mut Control,
) -> Result<Vec<f64>> {
    let mut capture = Capture::start(radios, flowgraph)?;
    let burst = skew::burst(tap_code(tap), capture.sps);
    for sent in 1..=bursts as u64 {
        radios.make_room(&mut |samples: Samples| Ok(capture.add(samples)))?;
        radios.sink.send_whole(burst.clone())?;
        control.status(sent, Some(bursts as u64), || format!("calibrating, {sent} bursts sent"));
    }
    radios.flush(&mut |samples: Samples| Ok(capture.add(samples)))?;
    radios.drain(&mut |samples: Samples| Ok(capture.add(samples) && !capture.holds(bursts)))?;
    Ok(capture.readings())
}

/// The received samples of a calibration, with DC removed and resampled to the waveform's sample rate.
struct Capture {
    sps: usize,
    dc: Vec<Complex32>,
    resampler: Option<Resampler>,
    samples: Vec<Complex32>,
    scratch: Vec<Complex32>,
    /// The capture's length when it was last searched for bursts.
    counted: usize,
}

impl Capture {
    /// Starts a capture. It measures the receiver's DC first, while nothing is sent, because the test tone
    /// may land on DC.
    fn start(radios: &mut Loopback, flowgraph: &Flowgraph) -> Result<Self> {
        let (source, mut quiet) = (&mut radios.source, Vec::new());
        let (nr, rate, asked) =
            (source.antennas(), source.read_back().sample_rate, &flowgraph.hardware.device);
        source.skip_to(source.present() + (START_UP * rate) as u64)?;
        while quiet.len() < DC_SAMPLES * nr {
            quiet.extend_from_slice(source.receive()?);
        }
        let resampler = || Resampler::new(flowgraph.backend, nr, rate / asked.sample_rate());
        Ok(Self {
            sps: asked.sps,
            dc: Samples::Floats(&quiet).means::<MAX_NR>(nr)[..nr].into(),
            resampler: (!asked.is_sample_rate(rate)).then(resampler),
            samples: Vec::new(),
            scratch: Vec::new(),
            counted: 0,
        })
    }

    /// Appends samples to the capture. Returns `false` if the capture is already full.
    fn add(&mut self, samples: Samples) -> bool {
        let first = self.samples.len();
        if first >= LONGEST_CAPTURE {
            return false;
        }
        let samples = samples.floats(Backend::default(), &mut self.scratch);
        match &mut self.resampler {
            Some(resampler) => resampler.process(samples, &mut self.samples),
            None => self.samples.extend_from_slice(samples),
        }
        self.samples[first..].iter_mut().zip(self.dc.iter().cycle()).for_each(|(sample, dc)| *sample -= dc);
        true
    }

    /// Whether the capture contains at least `bursts` bursts. To save time it searches only after the capture
    /// has grown by half, and otherwise returns `false`.
    fn holds(&mut self, bursts: usize) -> bool {
        let is_due = self.samples.len() > self.counted + self.counted / 2;
        self.counted = if is_due { self.samples.len() } else { self.counted };
        is_due && self.readings().len() >= bursts
    }

    fn readings(&self) -> Vec<f64> {
        skew::measure(&self.samples, self.dc.len(), self.sps)
    }
}

/// Returns the skew readings that lie near their median. Fails unless they make up over half of the bursts
/// sent.
fn agreeing(readings: Vec<f64>, bursts: usize, tap: usize) -> Result<Vec<f64>> {
    let heard = readings.len();
    if 2 * heard <= bursts {
        return Err(Error::Device(format!(
            "only {heard} of {bursts} bursts were heard with the switch's pattern in them; check that the receiver \
             hears tap {tap}, raise --gain, and check that the switch moves. A skew past ±{} slots needs a \
             first guess in switch.advance",
            skew::RANGE
        )));
    }
    let unsteady = "the skew changes from burst to burst, so no setting cancels it; lower --symbol-rate, or check the trigger";
    skew::agreeing(readings, bursts).ok_or_else(|| Error::Device(unsteady.into()))
}
