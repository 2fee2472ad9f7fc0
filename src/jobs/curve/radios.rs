//! The points of a curve on radios. The channel is sounded once, for the taps and for the model.

use num_complex::Complex32;

use super::emulated::model;
use super::tally::{Budget, Counter, Tally};
use super::{Curve, CurvePoint};
use crate::flowgraph::{Flowgraph, Variable};
use crate::jobs::link::Loopback;
use crate::jobs::{Control, Sound};
use crate::measurement::Paths;
use padsm_common::cancel::Cancel;
use padsm_common::error::{Result, require};
use padsm_common::math::{narrow, to_db};
use padsm_hardware::radio::FeedSink;
use padsm_phy::frame::frame_slots;
use padsm_phy::samples::Samples;
use padsm_phy::waveform::Feed;

/// The most bursts through one tap in the sounding.
const BURSTS: usize = 2;
/// The fewest frames that the model is run for.
const MODEL_FRAMES: u64 = 256;

pub struct Bench<'a> {
    devices: (&'a str, Option<&'a str>),
    /// There are none without a switch.
    paths: Option<Paths>,
}

impl<'a> Bench<'a> {
    /// Sounds the channel: at the highest gain, if the curve steps the transmitter's.
    pub fn prepare(
        curve: &'a Curve,
        device: &'a str,
        variable: Variable,
        values: &[f64],
        control: &mut Control,
    ) -> Result<Self> {
        let highest = values.iter().copied().fold(f64::MIN, f64::max);
        let flowgraph = curve
            .flowgraph
            .at(variable, if variable.key == "device.tx_gain" { highest } else { values[0] })?;
        let mut sound = Sound { bursts: BURSTS, ..Sound::new(flowgraph) };
        (sound.device, sound.listen) = (Some(device.into()), curve.listen.clone());
        let result = sound.flowgraph.has_switch().then(|| sound.run(control)).transpose()?;
        Ok(Self {
            devices: (device, curve.listen.as_deref()),
            paths: result.map(|result| result.channel.paths),
        })
    }

    fn taps(&self, flowgraph: &Flowgraph) -> Result<Vec<usize>> {
        let (nt, available) = (flowgraph.modulation.nt(), flowgraph.available_taps()?);
        let Some(paths) = &self.paths else {
            return Ok(flowgraph.listed_taps.clone().unwrap_or_else(|| (0..nt).collect()));
        };
        require!(
            paths.taps() >= available,
            "the taps cannot change along a curve on radios; vary another key"
        );
        Ok(flowgraph.choose_taps(&paths.sweep()))
    }

    /// The point, unless it is cancelled. The radios are opened for it, with its settings.
    pub fn point(
        &self,
        flowgraph: &Flowgraph,
        value: f64,
        budget: Budget,
        cancel: &Cancel,
        mut show: impl FnMut(f64, &dyn Fn() -> String),
    ) -> Result<Option<CurvePoint>> {
        let taps = self.taps(flowgraph)?;
        let mut radios = Loopback::new(flowgraph.open_loop(self.devices, &taps, cancel)?, cancel)?;
        let (mut transmitter, mut receiver) =
            (flowgraph.transmitter(&taps)?, flowgraph.radio_receiver(&radios.source)?.with_gmi(true));
        let (mut counter, mut feed) = (Counter::new(flowgraph, 0), Feed::default());
        let mut hear = |samples: Samples, counter: &mut Counter| {
            receiver.take(samples, &mut |frame| counter.add(frame));
            Ok(!counter.due.is_empty())
        };
        while counter.due.end < budget.frames && budget.spent(&counter.tally) < 1.0 && !cancel.is_cancelled()
        {
            radios.make_room(&mut |samples: Samples| hear(samples, &mut counter).map(|_| true))?;
            transmitter.load_test_pattern(flowgraph.frame_bytes, false)?;
            while transmitter.read(&mut feed) {
                FeedSink::send(&mut radios.sink, &feed)?;
            }
            counter.due.end += 1;
            counter.give_up_on_old_frames(frame_slots(&flowgraph.header()) * flowgraph.waveform().sps());
            show(budget.spent(&counter.tally), &|| counter.tally.status());
        }
        radios.drain(&mut |samples: Samples| hear(samples, &mut counter))?;
        radios.close()?;
        if cancel.is_cancelled() {
            return Ok(None);
        }
        radios.errors().warn();
        let tally = counter.finish();
        let tally = Tally { model: self.model(flowgraph, &taps, &tally).unwrap_or_default(), ..tally };
        let mut point = CurvePoint::new(value, super::Pool::new(flowgraph, &[tally], false));
        point.goodput_bps *= radios.sink.mean_rate().map_or(1.0, |rate| rate / flowgraph.symbol_rate());
        Ok(Some(point))
    }

    /// The model on the sounded gains, at the SNR that the receiver measured.
    fn model(&self, flowgraph: &Flowgraph, taps: &[usize], tally: &Tally) -> Option<[u64; 2]> {
        let (paths, snr) = (self.paths.as_ref()?, tally.mean_snr()?);
        let mut flowgraph = flowgraph.clone();
        flowgraph.nr = flowgraph.nr.min(paths.antennas());
        let links = taps
            .iter()
            .flat_map(|&tap| (0..flowgraph.nr).map(move |antenna| narrow(paths.gain(tap, antenna))));
        let gains = Vec::from_iter(links);
        let power = gains.iter().map(Complex32::norm_sqr).map(f64::from).sum::<f64>() / gains.len() as f64;
        Some(model(&flowgraph, gains, to_db(snr / power), tally.frames.max(MODEL_FRAMES), 1))
    }
}
