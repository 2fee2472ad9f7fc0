//! The switch's skew against the RF, measured with test bursts.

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

/// The most values that are captured: 512 MB.
const LONGEST_CAPTURE: usize = 1 << 26;
/// The samples that the receiver's DC is taken from.
const DC_SAMPLES: usize = 8192;
/// The seconds that the receiver gets to settle before its DC is taken.
const START_UP: f64 = 0.01;
/// The bursts with which a link calibrates itself.
const LINK_BURSTS: usize = 4;

/// Measures how late the switch moves against the RF, as `padsm calibrate` does.
///
/// It sends tone bursts through the first of the flowgraph's `selection.taps`, or else through tap 0.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Calibrate {
    /// The waveform, the radio and the switch.
    pub flowgraph: Flowgraph,
    /// The SoapySDR device that sends, such as `driver=uhd`.
    pub device: String,
    /// A second device to receive with. Without one, `device` has to hear itself.
    pub listen: Option<String>,
    /// The bursts to measure, 2 to 100.
    pub bursts: usize,
}

/// What [`Calibrate`] measured.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct CalibrateResult {
    /// The transmitter's settings.
    pub device: ReadBack,
    /// The stream errors of both directions.
    #[serde(flatten)]
    pub errors: StreamErrors,
    /// How long after the RF the switch moves.
    pub skew_slots: f64,
    /// The standard deviation over the bursts that agree.
    pub spread_slots: f64,
    /// The number of those bursts.
    pub bursts_used: usize,
    /// The setting that cancels the skew, for [`Flowgraph::with`].
    pub setting: String,
    /// The receiver's settings.
    pub listener: ReadBack,
    /// The tap that the bursts went through.
    pub tap: usize,
}

impl Calibrate {
    /// With 16 bursts, on a radio that hears itself.
    pub fn new(flowgraph: Flowgraph, device: impl Into<String>) -> Self {
        Self { flowgraph, device: device.into(), listen: None, bursts: 16 }
    }

    /// Sends the bursts, which are its steps.
    ///
    /// # Errors
    /// If a radio or the switch fails, too few bursts are heard, they disagree, or the job is cancelled.
    pub fn run(&self, control: &mut Control) -> Result<CalibrateResult, Error> {
        let (mut flowgraph, bursts) = (self.flowgraph.clone(), self.bursts);
        require!((2..=100).contains(&bursts), "{bursts} bursts cannot be measured; ask for 2 to 100");
        require!(
            flowgraph.has_switch(),
            "there is no switch to calibrate; add --switch gpio, sequencer or in-band"
        );
        // Whole slots are applied exactly by every switch, and they let a second run reach further.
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

/// Sends test bursts through a tap, and returns the skew of each that was heard, in slots.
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

/// What the receiver hears, less its DC, at the waveform's sample rate.
struct Capture {
    sps: usize,
    dc: Vec<Complex32>,
    resampler: Option<Resampler>,
    samples: Vec<Complex32>,
    scratch: Vec<Complex32>,
    /// The length at which the bursts were last counted.
    counted: usize,
}

impl Capture {
    /// Takes the receiver's DC while nothing is sent, as the tone may land right on it.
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

    /// False once it is full.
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

    /// Whether this many bursts have been seen. It only looks once the capture has grown by half.
    fn holds(&mut self, bursts: usize) -> bool {
        let is_due = self.samples.len() > self.counted + self.counted / 2;
        self.counted = if is_due { self.samples.len() } else { self.counted };
        is_due && self.readings().len() >= bursts
    }

    fn readings(&self) -> Vec<f64> {
        skew::measure(&self.samples, self.dc.len(), self.sps)
    }
}

/// The readings near the median, if those are of most of the bursts.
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
