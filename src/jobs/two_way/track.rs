//! The plot of `link --track`: the chosen taps and the frame loss along the UE's path, compared with a fixed
//! tap set.

use serde::Serialize;

use super::report::{ModeReport, Moment, first_user, timeline, total, usual};
use crate::flowgraph::Flowgraph;
use crate::jobs::{Control, RunResult};
use crate::text::{list, si};
use padsm_common::error::Result;
use padsm_mac::application::{FileReceiver, LoadGenerator};
use padsm_mac::{Station, TapPolicy};
use padsm_plot::{Axis, Figure, Mark, Panel, Series};

/// The largest number of time bins over which the frame loss is counted.
const BINS: usize = 40;
/// The number of time steps into which a one-way run is divided.
const ONE_WAY_STEPS: u64 = 4000;
/// The number of moments at which the taps are drawn.
const MOMENTS: usize = 70;

/// The frame loss with taps that follow the UE, and with fixed taps.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Tracking {
    /// The share of frames that were lost before retransmission, averaged over time.
    pub frame_loss: f64,
    /// The frame loss on the same channel, with the initial taps held fixed.
    pub frame_loss_fixed: f64,
    #[serde(skip)]
    pub(crate) figure: Figure,
}

/// The history of a run: its frame counts and its tap sets over time.
#[derive(Default)]
pub struct Track {
    /// For each step: the air time in seconds at its end, the frames whose outcome was known by then, and the
    /// lost frames among them.
    counts: Vec<(f64, u64, u64)>,
    /// Each set of taps, with the air time from which it was in use.
    sets: Vec<(f64, Vec<usize>)>,
}

impl Track {
    /// Records a step of a two-way run that ended at `time`.
    pub fn add(&mut self, time: f64, station: &Station) {
        let taps = first_user(station).map_or(&[][..], |user| &user.sent_through);
        if !taps.is_empty() && self.sets.last().is_none_or(|(_, latest)| latest != taps) {
            self.sets.push((self.duration(), taps.into()));
        }
        let settled = total(station, |user| user.endpoint.outbound().settled);
        self.counts.push((time, settled, total(station, |user| user.endpoint.outbound().lost)));
    }

    /// Builds the history of a one-way run, whose frames are evenly spread over its air time.
    fn of_one_way(result: &RunResult) -> Self {
        let (frames, steps) = (result.sent.frames_sent, result.sent.frames_sent.min(ONE_WAY_STEPS));
        let count = |step: u64| {
            let end = frames * step / steps;
            let runs = result.received.lost_frames.iter();
            let lost = runs.map(|run| end.min(run.end() + 1).saturating_sub(*run.start())).sum();
            (result.sent.air_time_s * end as f64 / frames as f64, end, lost)
        };
        let changes = result.following.iter().flat_map(|following| &following.tap_changes);
        let changes = changes.map(|change| (change.time_s, change.taps.clone()));
        Self {
            counts: (1..=steps).map(count).collect(),
            sets: [(0.0, result.first_taps.taps.clone())].into_iter().chain(changes).collect(),
        }
    }

    fn duration(&self) -> f64 {
        self.counts.last().map_or(0.0, |count| count.0)
    }

    /// The share of frames lost in each time bin. A bin in which no frame's outcome became known counts as
    /// all lost.
    fn losses(&self, duration: f64, bins: usize) -> Vec<f64> {
        let at = |bin: usize| {
            let steps = self.counts.partition_point(|step| step.0 <= duration * bin as f64 / bins as f64);
            self.counts[..steps].last().filter(|_| bin > 0).map_or((0, 0), |step| (step.1, step.2))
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

    /// Runs the two-way link again with the `first` taps held, and draws both runs, unless the job is cancelled.
    pub fn compare_with_held_taps(
        &self,
        flowgraph: &Flowgraph,
        station: &Station,
        first: &[usize],
        control: &mut Control,
    ) -> Result<Option<Tracking>> {
        let held = Self::held(flowgraph, first, self.duration(), control)?;
        let steps = first_user(station).map(timeline).unwrap_or_default();
        let mode =
            usual(station).map_or(flowgraph.modulation.to_string(), |used| format!("mostly {}", used.mode));
        Ok((!control.is_cancelled()).then(|| self.draw(&held, flowgraph, first, (&mode, &steps))))
    }

    /// Draws a test pattern whose taps `followed` the UE, beside the same frames with the first taps `held`.
    pub fn compare_one_way(flowgraph: &Flowgraph, followed: &RunResult, held: &RunResult) -> Tracking {
        let (track, mode) = (Self::of_one_way(followed), flowgraph.downlink_mode());
        let (bins, duration) = (track.bins(), track.duration());
        let step = |(loss, bin): (f64, usize)| Moment {
            time_s: duration * bin as f64 / bins as f64,
            goodput_bps: (1.0 - loss) * 8.0 * followed.sent.bytes_sent as f64 / duration,
            mode: ModeReport::of(mode),
        };
        let steps = Vec::from_iter(track.losses(duration, bins).into_iter().zip(1..).map(step));
        let first = &followed.first_taps.taps;
        track.draw(&Self::of_one_way(held), flowgraph, first, (&mode.to_string(), &steps))
    }

    /// The number of time bins. Each bin spans a few steps, because an empty bin would be taken for an
    /// outage.
    fn bins(&self) -> usize {
        (self.counts.len() / 4).clamp(1, BINS)
    }

    fn draw(
        &self,
        held: &Self,
        flowgraph: &Flowgraph,
        first: &[usize],
        (mode, steps): (&str, &[Moment]),
    ) -> Tracking {
        let (bins, duration) = (self.bins(), self.duration());
        let losses = [self, held].map(|track| track.losses(duration, bins));
        let [tracked, fixed] = losses.each_ref().map(|losses| losses.iter().sum::<f64>() / bins as f64);

        let (moving, propagation) = (flowgraph.two_way.moving, &flowgraph.propagation);
        let place = |time: f64| if moving { propagation.position(time) } else { time };
        let moments = || (0..=MOMENTS).map(|moment| duration * moment as f64 / MOMENTS as f64);
        let label = if moving { "UE position (m)" } else { "Time (s)" };
        let x = || Axis::linear(label).with_span(moments().map(place));
        let in_use = moments().flat_map(|time| {
            let latest = self.sets[..self.sets.partition_point(|set| set.0 <= time)].last();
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
        let rates = |name: &str, mark, rate: &dyn Fn(&Moment) -> f64| {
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
            mode,
            propagation.speed,
            si(duration, "s"),
            list(first)
        );
        Tracking { frame_loss: tracked, frame_loss_fixed: fixed, figure: Figure::new(panels, note) }
    }
}
