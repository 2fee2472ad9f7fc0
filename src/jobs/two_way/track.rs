//! The picture of `link --track`: the taps and the frame loss along the UE's way, beside a fixed set.

use serde::Serialize;

use super::report::{first_user, timeline, total};
use crate::flowgraph::Flowgraph;
use crate::jobs::Control;
use crate::text::{list, si};
use padsm_common::error::Result;
use padsm_mac::application::{FileReceiver, LoadGenerator};
use padsm_mac::{Station, TapPolicy};
use padsm_plot::{Axis, Figure, Mark, Panel, Series};

/// The stretches of time that the loss is counted over.
const BINS: usize = 40;
/// The moments at which the taps are drawn.
const MOMENTS: usize = 70;

/// What following the UE with the taps gained.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Tracking {
    /// The share of frames that was lost before repeats, as a mean over the time.
    pub frame_loss: f64,
    /// The frame loss on the same channel, with the first taps held.
    pub frame_loss_fixed: f64,
    #[serde(skip)]
    pub(crate) figure: Figure,
}

/// The frames that had been settled, and lost, at the end of each step.
#[derive(Default)]
pub struct Track(Vec<(f64, u64, u64)>);

impl Track {
    pub fn add(&mut self, time: f64, station: &Station) {
        let settled = total(station, |user| user.endpoint.outbound().settled);
        self.0.push((time, settled, total(station, |user| user.endpoint.outbound().lost)));
    }

    /// The share of frames lost in each stretch. A stretch in which no frame's fate was told has lost all.
    fn losses(&self, duration: f64, bins: usize) -> Vec<f64> {
        let at = |bin: usize| {
            let cycles = self.0.partition_point(|cycle| cycle.0 <= duration * bin as f64 / bins as f64);
            cycles.checked_sub(1).filter(|_| bin > 0).map_or((0, 0), |last| (self.0[last].1, self.0[last].2))
        };
        let loss = |(before, after): ((u64, u64), (u64, u64))| match after.0 - before.0 {
            0 => 1.0,
            sent => (after.1 - before.1) as f64 / sent as f64,
        };
        (0..bins).map(|bin| loss((at(bin), at(bin + 1)))).collect()
    }

    /// Runs the channel again for `duration` seconds, with the taps held.
    fn held(flowgraph: &Flowgraph, taps: &[usize], duration: f64, control: &mut Control) -> Result<Self> {
        let mut settings = flowgraph.station_settings(Some(0.0), false)?;
        settings.policy = TapPolicy::Hold(taps.to_vec());
        let applications = (Box::new(LoadGenerator) as _, vec![Box::new(FileReceiver::default()) as _]);
        let (mut station, mut air) = flowgraph.emulated_cell(settings, applications, (Vec::new(), false))?;
        let mut track = Self::default();
        station.run(&mut air, &control.cancel.clone(), |station, air| {
            track.add(air.time().min(duration), station);
            let done = (1000.0 * air.time() / duration) as u64;
            control.status(done, Some(1000), || "the same way with fixed taps".into());
            air.time() < duration
        })?;
        Ok(track)
    }

    /// Runs the comparison with the `first` taps held, and draws both, unless it is cancelled.
    pub fn compare(
        &self,
        flowgraph: &Flowgraph,
        (station, first): (&Station, &[usize]),
        control: &mut Control,
    ) -> Result<Option<Tracking>> {
        let duration = self.0.last().map_or(0.0, |cycle| cycle.0);
        let held = Self::held(flowgraph, first, duration, control)?;
        if control.is_cancelled() {
            return Ok(None);
        }
        // A stretch holds a few cycles, or an empty one would be taken for an outage.
        let bins = (self.0.len() / 4).clamp(1, BINS);
        let losses = [self, &held].map(|track| track.losses(duration, bins));
        let [tracked, fixed] = losses.each_ref().map(|losses| losses.iter().sum::<f64>() / bins as f64);

        let (moving, propagation) = (flowgraph.two_way.moving, &flowgraph.propagation);
        let place = |time: f64| if moving { propagation.position(time) } else { time };
        let moments = || (0..=MOMENTS).map(|moment| duration * moment as f64 / MOMENTS as f64);
        let label = if moving { "UE position (m)" } else { "Time (s)" };
        let x = || Axis::linear(label).with_span(moments().map(place));
        let changes = first_user(station).map_or(&[][..], |user| &user.sweeper.changes);
        let in_use = moments().flat_map(|time| {
            let latest = changes[..changes.partition_point(|change| change.0 <= time)].last();
            latest.map_or(first, |change| &change.1).iter().map(move |&tap| (place(time), tap as f64))
        });
        let line =
            |tap: usize| moments().map(move |time| (place(time), tap as f64)).chain([(f64::NAN, f64::NAN)]);
        let curve = |name: &str, losses: &[f64]| {
            let middle = |bin: usize| place(duration * (bin as f64 + 0.5) / bins as f64);
            Series::new(
                name,
                Mark::Curve,
                losses.iter().enumerate().map(|(bin, loss)| (middle(bin), 100.0 * loss)),
            )
        };
        let steps = first_user(station).map(timeline).unwrap_or_default();
        let rates = |name: &str, mark, rate: &dyn Fn(&super::Moment) -> f64| {
            Series::new(name, mark, steps.iter().map(|step| (place(step.time_s), rate(step) / 1e6)))
        };
        let panels = vec![
            Panel {
                title: "Taps in use".into(),
                x: x(),
                y: Axis::linear("Tap").with_range(-1.0, propagation.environment.taps as f64),
                series: vec![
                    Series::new("tracking", Mark::Markers, in_use),
                    Series::new("fixed set", Mark::Line, first.iter().flat_map(|&tap| line(tap))),
                ],
            },
            Panel {
                title: "Frames lost, before repeats".into(),
                x: x(),
                y: Axis::linear("Frame loss (%)").with_range(-3.0, 103.0),
                series: vec![curve("tracking", &losses[0]), curve("fixed set", &losses[1])],
            },
            Panel {
                title: "Mode and goodput".into(),
                x: x(),
                y: Axis::linear("Mbit/s"),
                series: vec![
                    rates("goodput", Mark::Line, &|step| step.goodput_bps),
                    rates("the mode's net rate", Mark::Line, &|step| {
                        step.mode.mode.net_bits_per_slot() * flowgraph.symbol_rate()
                    }),
                ],
            },
        ];
        let note = format!(
            "Emulated {}, seed {}, {} dBm, {}, {} m/s, {} on the air. The fixed set is the one chosen at the start: {}.",
            flowgraph.environment_name,
            flowgraph.setup.seed,
            flowgraph.setup.power_dbm,
            first_user(station)
                .and_then(|user| user.timeline.usual_mode())
                .map_or(flowgraph.modulation.to_string(), |mode| format!("mostly {mode}")),
            propagation.speed,
            si(duration, "s"),
            list(first)
        );
        Ok(Some(Tracking { frame_loss: tracked, frame_loss_fixed: fixed, figure: Figure::new(panels, note) }))
    }
}
