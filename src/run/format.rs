//! How a one-way run chooses between plain and wideband frames when `modem.wideband` is `auto`.
//!
//! `link` sends a few short wideband frames through its taps. Their training gives each tap's impulse response, and
//! so the intersymbol interference (ISI) that plain frames would suffer. Doppler and a mistimed switch also smear the
//! responses, so a trial of both formats has to confirm that wideband frames do better. `tx` has no receiver to ask,
//! and goes by the delays in the flowgraph's geometry.

use std::f64::consts::PI;

use num_complex::Complex32;
use padsm_common::error::Result;
use padsm_common::math::{from_db, median, to_db};
use padsm_phy::chain::{Frame, Receiver, TapResponses};
use padsm_phy::samples::Samples;
use padsm_phy::waveform::{Waveform, sinc};
use serde::Serialize;

use super::{Content, Framer, Medium, Sink, run};
use crate::flowgraph::Flowgraph;

/// The number of sounding frames, and the payload bytes of each.
const SOUNDING: (u64, usize) = (5, 32);
/// The number of test frames sent in each frame format when plain and wideband frames are compared.
const TRIAL_FRAMES: u64 = 16;
/// The number of timing offsets per slot at which the matched filter's output is evaluated.
const TIMINGS: usize = 24;
/// The ISI threshold for BPSK, in dB relative to the weakest tap, above which both frame formats are tried.
/// Frames begin to fail some 4 dB higher. For a higher PSK order the threshold falls with the square of the
/// decision distance.
const SUSPECT_DB: f64 = -24.0;
/// Plain frames are kept if the ISI is at most this many dB relative to the noise, because such ISI costs
/// less than the training overhead of wideband frames.
const UNDER_NOISE_DB: f64 = -3.0;
/// The delay spread, in slots, up to which a channel counts as flat when the two frame formats cannot be
/// tried.
const FLAT_SLOTS: f64 = 0.25;

/// The delay spread and ISI that `link` measured through its taps, to choose the frame format of a one-way
/// run.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Dispersion {
    /// The slots from the earliest tap's strongest path to the latest tap's, as `link` measured them to choose the
    /// frame format.
    pub measured_spread_slots: f64,
    /// The intersymbol interference that those delays and any echoes cause in plain frames, in dB against the weakest
    /// tap.
    pub measured_isi_db: f64,
    /// The noise power, in dB relative to the weakest tap.
    #[serde(skip)]
    noise_db: f64,
}

impl Dispersion {
    /// Measures the channel through `taps`, and returns whether the run should send wideband frames. `send` passes
    /// a [`Burst`] through the link. There is no measurement if no sounding frame is heard.
    fn measure(
        flowgraph: &Flowgraph,
        taps: &[usize],
        mut send: impl FnMut(Burst) -> Result<Heard>,
    ) -> Result<(bool, Option<Self>)> {
        let mut burst = |wideband: bool, (frames, frame_bytes): (u64, usize)| {
            let mut flowgraph = flowgraph.with_format(wideband);
            flowgraph.frame_bytes = frame_bytes;
            let content = Content::TestPattern { frames: Some(frames), repeats: false };
            send(Burst { source: Framer::new(content, &flowgraph, taps)?, waveform: flowgraph.waveform() })
        };
        let Some(measured) = Self::median_of(&burst(true, SOUNDING)?.readings) else {
            return Ok((false, None));
        };
        let suspect_db = SUSPECT_DB + to_db((PI / flowgraph.modulation.psk() as f64).sin().powi(2));
        if measured.measured_isi_db < suspect_db.max(measured.noise_db + UNDER_NOISE_DB) {
            return Ok((false, Some(measured)));
        }
        let trial = (TRIAL_FRAMES, flowgraph.frame_bytes);
        let wideband = match burst(false, trial)?.good {
            TRIAL_FRAMES => false,
            plain => match burst(true, trial)?.good {
                0 if plain == 0 => measured.measured_spread_slots > FLAT_SLOTS,
                wideband => wideband > plain,
            },
        };
        Ok((wideband, Some(measured)))
    }

    fn median_of(readings: &[Self]) -> Option<Self> {
        let middle = |value: fn(&Self) -> f64| median(readings.iter().map(value));
        Some(Self {
            measured_spread_slots: middle(|reading| reading.measured_spread_slots)?,
            measured_isi_db: middle(|reading| reading.measured_isi_db)?,
            noise_db: middle(|reading| reading.noise_db)?,
        })
    }

    fn of_frame(frame: &Frame, waveform: Waveform) -> Option<Self> {
        let responses = frame.responses?;
        let delays = responses.delays();
        let profiles = Vec::from_iter((0..delays.len()).map(|tap| power_profile(responses, tap, waveform)));
        // The plain receiver uses one sampling time for all taps. Take the one at which the taps' total
        // matched-filter output is largest.
        let total = |time: usize| profiles.iter().map(|profile| profile[time]).sum::<f64>();
        let best = (0..profiles[0].len()).max_by(|&a, &b| total(a).total_cmp(&total(b)))?;
        let others = (best % TIMINGS..profiles[0].len()).step_by(TIMINGS).filter(|&time| time != best);
        let (isi, mean) = (others.map(total).sum::<f64>(), total(best));
        let weakest = profiles.iter().map(|profile| profile[best]).fold(f64::MAX, f64::min);
        // Floor both powers to keep the ratio finite: a tap that is a whole slot late has no power at the
        // sampling time, and a flat channel has no ISI.
        let against_weakest =
            |power: f64| to_db(power / (delays.len() as f64 * weakest).max(1e-6 * mean)).max(-99.0);
        (mean > 0.0).then(|| Self {
            measured_spread_slots: delays.iter().copied().fold(0.0, f64::max)
                - delays.iter().copied().fold(0.0, f64::min),
            measured_isi_db: against_weakest(isi),
            noise_db: against_weakest((mean + isi) * from_db(-frame.snr_db)),
        })
    }
}

/// The power of the matched filter's output for one tap's pulse, summed over the antennas, at [`TIMINGS`] times in
/// each slot.
fn power_profile(responses: TapResponses, tap: usize, waveform: Waveform) -> Vec<f64> {
    let reach = (TIMINGS * (2 * waveform.span() + 1) / 2) as i32;
    let pulse = Vec::from_iter((-reach..=reach).map(|step| waveform.shape(f64::from(step) / TIMINGS as f64)));
    let (step, mut profile) = (responses.sps() as f64 / TIMINGS as f64, Vec::new());
    for response in (0..).map_while(|antenna| responses.get(tap, antenna)) {
        let interpolated = |index: usize| {
            let (first, weights) = sinc::weights(index as f64 * step);
            let term = |(at, weight): (i64, &f32)| Some(response.get(usize::try_from(at).ok()?)? * weight);
            (first..).zip(weights).filter_map(term).sum::<Complex32>()
        };
        let fine = Vec::from_iter((0..(response.len() as f64 / step) as usize).map(interpolated));
        profile.resize(fine.len(), 0.0);
        for (power, window) in profile.iter_mut().zip(fine.windows(pulse.len())) {
            let output: Complex32 =
                window.iter().zip(&pulse).map(|(value, &weight)| value * weight as f32).sum();
            *power += f64::from(output.norm_sqr());
        }
    }
    profile
}

/// A few frames of the test pattern that are ready to be sent.
pub struct Burst {
    source: Framer,
    waveform: Waveform,
}

/// The results of receiving a [`Burst`] of test frames.
#[derive(Default)]
pub struct Heard {
    /// The delay spread and ISI measured in each wideband frame.
    readings: Vec<Dispersion>,
    good: u64,
    has_ended: bool,
}

impl Heard {
    fn add(&mut self, frame: &Frame, waveform: Waveform) {
        self.readings.extend(Dispersion::of_frame(frame, waveform));
        self.good += u64::from(frame.payload.is_some());
        self.has_ended |= frame.last;
    }
}

impl Burst {
    pub fn send(mut self, medium: &mut impl Medium, receiver: Receiver) -> Result<Heard> {
        let mut sink = BurstSink { receiver, waveform: self.waveform, heard: Heard::default() };
        run(&mut self.source, medium, &mut sink, |_, _, _| true)?;
        sink.receiver.finish(|frame: &Frame| sink.heard.add(frame, self.waveform));
        Ok(sink.heard)
    }
}

struct BurstSink {
    receiver: Receiver,
    waveform: Waveform,
    heard: Heard,
}

impl Sink for BurstSink {
    fn take(&mut self, samples: Samples) -> Result<()> {
        self.receiver.take(samples, &mut |frame| self.heard.add(frame, self.waveform));
        Ok(())
    }

    fn is_satisfied(&self) -> bool {
        self.heard.has_ended
    }
}

impl Flowgraph {
    /// This flowgraph with wideband frames, or with plain ones.
    fn with_format(&self, wideband: bool) -> Self {
        let mut flowgraph = self.clone();
        flowgraph.setup.wideband = wideband;
        flowgraph
    }

    /// Returns the flowgraph that a one-way `link` sends with. If its frame format is `auto`, the format is
    /// chosen by measuring the channel, and that measurement is returned too.
    pub(crate) fn with_measured_format(
        &self,
        taps: &[usize],
        on_radio: bool,
        send: impl FnMut(Burst) -> Result<Heard>,
    ) -> Result<(Self, Option<Dispersion>)> {
        if !self.chooses_format(on_radio) {
            return Ok((self.clone(), None));
        }
        let (wideband, dispersion) = Dispersion::measure(self, taps, send)?;
        Ok((self.with_format(wideband), dispersion))
    }

    /// The flowgraph that `tx` sends with: `auto` takes wideband frames if the geometry spreads the delays and echoes
    /// of `taps` over more than a quarter of a slot.
    pub(crate) fn with_planned_format(&self, taps: &[usize], on_radio: bool) -> Self {
        if !self.chooses_format(on_radio) {
            return self.clone();
        }
        // On a radio, a listed tap may be one that the geometry does not have.
        let fading = self.fading();
        let placed = Vec::from_iter(taps.iter().copied().filter(|&tap| tap < fading.taps()));
        self.with_format(fading.delay_span(&placed, self.setup.tap_delays) * self.symbol_rate() > FLAT_SLOTS)
    }
}
