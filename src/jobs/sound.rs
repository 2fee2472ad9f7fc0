//! The `sound` job: measures every tap's gain, phase and delay at every antenna, through the radios or the
//! emulator.

use std::path::PathBuf;

use num_complex::Complex32;
use serde::Serialize;

use super::{ChosenTaps, Conditions, Control, MeasuredChannel, RadioReport};
use crate::files::{Guard, Output};
use crate::flowgraph::{Flowgraph, Medium};
use crate::run::{Loopback, downlink_sweep, taps::check_listen};
use crate::text::list;
use padsm_common::error::{Error, Result, require};
use padsm_common::math::{from_db, to_db};
use padsm_hardware::radio::ReadBack;
#[cfg(not(feature = "soapy"))]
use padsm_hardware::radio::SampleSource;
use padsm_phy::samples::Samples;
use padsm_phy::selection::{most_separated, strongest};
use padsm_phy::sounding::{Design, Sounder};
use padsm_phy::waveform::{Feed, Resampler};

/// A tap gets no more bursts once its gain's relative standard error is below `ENOUGH` (0.03 dB and 0.2°). An
/// error above `DOUBTFUL` (0.2 dB and 1.2°) gives a warning.
const ENOUGH: f64 = 0.005;
const DOUBTFUL: f64 = 0.03;
/// Slots of silence sent after a burst, to flush its last frame through the emulator and the receiver.
const FLUSH_SLOTS: usize = 8192;

/// Sounds the channel with phases that are coherent across taps, as `padsm sound` does.
/// `docs/internals/measurement.md` gives the method.
///
/// ```
/// # use padsm::Flowgraph;
/// # use padsm::jobs::{Control, Sound};
/// let result = Sound::new(Flowgraph::shipped("office")?).run(&mut Control::new())?;
/// assert_eq!((result.channel.phase_deg.len(), result.best.taps.len()), (16, 4));
/// # Ok::<(), padsm::Error>(())
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Sound {
    /// The flowgraph that gives the waveguide, the waveform, the radio and the switch. If it lists taps, only
    /// those are measured.
    pub flowgraph: Flowgraph,
    /// A SoapySDR device to send with, in place of the emulator.
    pub device: Option<String>,
    /// A second SoapySDR device to receive with. Without one, `device` must receive its own transmission.
    pub listen: Option<String>,
    /// The most bursts through one tap, 1 to 1000. A strong tap needs one. Default 16.
    pub bursts: usize,
    /// On radios, a calibration offset in dB that is added to the measured ratio of received to sent samples.
    /// By default it is chosen so that the gains, with the flowgraph's `radio.power` and
    /// `radio.noise_figure`, reproduce the measured SNR.
    pub offset_db: Option<f64>,
    /// The channel file to write, or `-` for standard output.
    pub output: Option<PathBuf>,
}

/// The result of a [`Sound`] job.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct SoundResult {
    /// The settings, if the channel was emulated.
    #[serde(flatten)]
    pub conditions: Option<Conditions>,
    /// The radio that sent, with the stream errors of both directions.
    #[serde(flatten)]
    pub radio: Option<RadioReport>,
    /// The settings of the radio that received.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub listener: Option<ReadBack>,
    /// The measured channel. Its phases and delays are relative to those of the `anchor` tap.
    #[serde(flatten)]
    pub channel: MeasuredChannel,
    /// By tap, the standard error of the gain at its weakest antenna. An error of 1 dB corresponds to 6.6° of phase.
    pub error_db: Vec<Option<f64>>,
    /// The calibration offset in dB that was added to the ratio of received to sent samples to give the
    /// gains.
    pub offset_db: f64,
    /// The reference tap, against which every tap's phase and delay were measured.
    pub anchor: usize,
    /// The carrier offset in the last burst.
    pub carrier_offset_hz: f64,
    /// The tap set that the separation rule chooses in this channel. It is empty if too few taps were heard.
    #[serde(flatten)]
    pub best: ChosenTaps,
}

/// Sends bursts through the channel, and returns once the sounder has received them all.
type Carry<'a> = &'a mut dyn FnMut(&mut dyn Iterator<Item = Feed>, &mut Sounder) -> Result<()>;

impl Sound {
    /// Creates a job that sounds the emulated channel and writes no file.
    pub fn new(flowgraph: Flowgraph) -> Self {
        Self { flowgraph, device: None, listen: None, bursts: 16, offset_db: None, output: None }
    }

    /// Sends one burst through each tap, and more through the weak ones. Progress is counted in bursts.
    ///
    /// # Errors
    /// If a setting cannot be used, a radio fails, the bursts are not heard or clip, or the job is cancelled.
    pub fn run(&self, control: &mut Control) -> Result<SoundResult, Error> {
        let _guard = Guard::enter(self.flowgraph.files())?;
        require!(
            (1..=1000).contains(&self.bursts),
            "{} bursts is out of range for a sounding; ask for 1 to 1000",
            self.bursts
        );
        require!(
            self.offset_db.is_none_or(|db| db.abs() <= 300.0),
            "the offset has to be within ±300 dB; correct --offset-db"
        );
        check_listen(self.device.as_deref(), self.listen.as_deref())?;
        let output = self.output.as_deref().map(Output::create).transpose()?;
        match &self.device {
            Some(device) => self.on_radios(device, output, control),
            None => self.emulated(output, control),
        }
    }

    fn taps(&self) -> Vec<usize> {
        let all = || (0..self.flowgraph.propagation.environment.taps).collect();
        self.flowgraph.listed_taps.clone().unwrap_or_else(all)
    }

    /// Returns the parameters of the sounding bursts, with the strongest of the taps to be measured as the
    /// anchor (reference) tap.
    fn design(&self, level: impl Fn(usize) -> f64, has_off_state: bool) -> Design {
        let taps = self.taps();
        let anchor = taps[strongest(&Vec::from_iter(taps.iter().map(|&tap| level(tap))), 1)[0]];
        Design::new(self.flowgraph.waveform(), self.flowgraph.symbol_rate(), anchor, has_off_state)
    }

    fn emulated(&self, output: Option<Output>, control: &mut Control) -> Result<SoundResult> {
        let flowgraph = &self.flowgraph;
        flowgraph.check_emulation()?;
        let levels = flowgraph.sweep().rssi_db;
        let (design, mut emulator) = (self.design(|tap| levels[tap], true), flowgraph.emulator());
        let sounder = Sounder::new(design, levels.len(), flowgraph.receiver(flowgraph.nr)?, flowgraph.nr);
        // The emulator's full-scale level is known, so compute the exact calibration offset from it.
        let offset_db =
            emulator.full_scale_dbm() - flowgraph.setup.power_dbm + to_db(design.waveform.mean_power());
        let slots = FLUSH_SLOTS + emulator.longest_delay() / design.waveform.sps();
        let silence =
            Feed { samples: vec![Complex32::ZERO; slots * design.waveform.sps()], codes: vec![0; slots] };
        let mut carry = |bursts: &mut dyn Iterator<Item = Feed>, sounder: &mut Sounder| {
            for feed in bursts.chain([silence.clone()]) {
                let mut received = Vec::new();
                emulator.process(&feed, &mut received);
                sounder.push(&received);
            }
            Ok(())
        };
        let sounder = self.measure(design, sounder, &mut carry, control)?;
        let result = self.conclude(design, &sounder, offset_db, output)?;
        Ok(SoundResult { conditions: Some(Conditions::of(flowgraph)), ..result })
    }

    fn on_radios(&self, device: &str, output: Option<Output>, control: &mut Control) -> Result<SoundResult> {
        let (flowgraph, taps) = (&self.flowgraph, self.taps());
        require!(
            flowgraph.has_switch(),
            "sounding has to move the switch, and none is set; add --switch gpio, sequencer or in-band"
        );
        let streams = flowgraph.open_loop((device, self.listen.as_deref()), &taps, &control.cancel)?;
        let mut radios = Loopback::new(streams, &control.cancel)?;
        let levels = downlink_sweep::sweep(flowgraph, (&taps, 1), &mut radios, control)?;
        let design = self.design(|tap| levels[tap].unwrap_or(f64::MIN), radios.sink.has_off_state());
        let nr = radios.source.antennas();
        let sounder = Sounder::new(design, levels.len(), flowgraph.receiver_on(Medium::Radio, nr)?, nr);
        let ratio = radios.source.read_back().sample_rate / flowgraph.setup.sample_rate();
        let mut resampler =
            ((ratio - 1.0).abs() > 1e-6).then(|| Resampler::new(flowgraph.backend, nr, ratio));
        let (mut floats, mut resampled) = (Vec::new(), Vec::new());
        let mut hear = |samples: Samples, sounder: &mut Sounder| {
            let samples = samples.floats(flowgraph.backend, &mut floats);
            resampled.clear();
            resampler.iter_mut().for_each(|resampler| resampler.process(samples, &mut resampled));
            sounder.push(if resampler.is_some() { &resampled } else { samples });
            sounder.bursts
        };
        let mut carry = |bursts: &mut dyn Iterator<Item = Feed>, sounder: &mut Sounder| {
            let mut due = sounder.bursts;
            for burst in bursts {
                radios.make_room(&mut |samples: Samples| Ok(hear(samples, sounder) <= due))?;
                radios.sink.send_whole(burst)?;
                due += 1;
            }
            radios.drain(&mut |samples: Samples| Ok(hear(samples, sounder) < due))
        };
        let sounder = self.measure(design, sounder, &mut carry, control)?;
        radios.close()?;

        let by_snr =
            || Some(to_db(sounder.unit_snr()) + flowgraph.setup.noise_dbm()? - flowgraph.setup.power_dbm);
        let offset_db = self.offset_db.or_else(by_snr).filter(|db| db.is_finite()).unwrap_or(0.0);
        let Loopback { sink, source, .. } = &radios;
        let radio = RadioReport::new(sink.read_back(), Some(flowgraph.switch_name()), radios.errors());
        let result = self.conclude(design, &sounder, offset_db, output)?;
        Ok(SoundResult { radio: Some(radio), listener: Some(source.read_back().clone()), ..result })
    }

    /// Sends rounds of bursts, each round through the taps whose gains are not yet accurate enough.
    fn measure(
        &self,
        design: Design,
        mut sounder: Sounder,
        carry: Carry,
        control: &mut Control,
    ) -> Result<Sounder> {
        let (mut taps, mut sent) = (self.taps(), 0);
        for round in 1..=self.bursts {
            let (count, cancel) = (taps.len(), control.cancel.clone());
            let mut bursts = taps.iter().take_while(|_| !cancel.is_cancelled()).map(|&tap| {
                sent += 1;
                control.status(sent, None, || format!("sounding, round {round}: tap {tap}, one of {count}"));
                design.burst(tap)
            });
            carry(&mut bursts, &mut sounder)?;
            if control.is_cancelled() {
                return Err(Error::Unfinished("interrupted before the channel was measured".into()));
            }
            taps.retain(|&tap| sounder.error(tap).is_none_or(|error| error > ENOUGH));
            if taps.is_empty() || round > 1 && sounder.bursts == 0 {
                break;
            }
        }
        control.finish(sent, |_| {});
        taps.retain(|&tap| sounder.error(tap).is_none());
        if !taps.is_empty() {
            return Err(Error::Device(format!(
                "only {} of {sent} bursts were heard whole, and none for tap {}; raise the power or --bursts, or \
                 lower the sample rate in case the streams have gaps",
                sounder.bursts,
                list(&taps)
            )));
        }
        Ok(sounder)
    }

    fn conclude(
        &self,
        design: Design,
        sounder: &Sounder,
        offset_db: f64,
        output: Option<Output>,
    ) -> Result<SoundResult> {
        let paths = sounder.paths(from_db(offset_db / 2.0));
        let errors = Vec::from_iter((0..paths.taps()).map(|tap| sounder.error(tap)));
        let weak = list((0..paths.taps()).filter(|&tap| errors[tap] > Some(DOUBTFUL)));
        if !weak.is_empty() {
            log::warn!(
                "tap {weak}: the gain at an antenna is not known to 0.2 dB, because the signal is weak or \
                 changing; raise the power or --bursts, and keep the channel still"
            );
        }
        if sounder.clipped && output.is_some() {
            return Err(Error::Device(
                "the receiver clips, so the channel file would be wrong; lower the power or the receiver's gain".into(),
            ));
        } else if sounder.clipped {
            log::warn!("the receiver clips, so the strongest taps read low; lower the power or its gain");
        }
        let best = most_separated(self.flowgraph.modulation, &paths.sweep().sounded);
        let in_db = |error: f64| 2.0 * to_db(1.0 + error / 2f64.sqrt());
        Ok(SoundResult {
            conditions: None,
            radio: None,
            listener: None,
            channel: MeasuredChannel::save(paths, output)?,
            error_db: errors.into_iter().map(|error| error.map(in_db)).collect(),
            offset_db,
            anchor: design.anchor,
            carrier_offset_hz: sounder.carrier_offset * design.symbol_rate,
            best: ChosenTaps::new(&best, "the best by separation, marked *"),
        })
    }
}

#[cfg(test)]
mod tests;
