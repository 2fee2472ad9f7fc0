//! The link through real radios: one that hears itself, or one that sends and one that listens.

use std::time::Instant;

use serde::Serialize;

use super::loopback::Loopback;
use super::{Link, LinkResult, downlink_sweep};
use crate::jobs::payload::Source;
use crate::jobs::reception::Reception;
use crate::jobs::two_way::{Workload, run_loopback};
use crate::jobs::{ChosenTaps, Control, RadioReport, Received, Sent, TwoWay, View};
use padsm_common::error::Result;
use padsm_hardware::radio::{FeedSink, ReadBack};
use padsm_phy::samples::Samples;
use padsm_phy::selection::{Rule, Sweep};

/// The spread of the taps' levels, in dB, under which they show no sign of a switch.
const FLAT_DB: f64 = 0.5;

/// The radios of a [`Link`].
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct RadioLink {
    /// The radio that sent, with the stream errors of both directions.
    #[serde(flatten)]
    pub radio: RadioReport,
    /// The settings of the receiver.
    pub listener: ReadBack,
    /// The level through each tap in dBFS, or `None` for one that was too weak to decode. It is empty
    /// if the taps were not chosen by level.
    pub rssi_db: Vec<Option<f64>>,
}

/// An open payload, with its frames or its bytes if they are known.
enum Opened {
    OneWay((Source, Option<u64>)),
    TwoWay(Workload),
}

/// A link on its chosen taps.
struct Run<'a> {
    link: &'a Link,
    taps: &'a [usize],
    levels: &'a [Option<f64>],
}

impl Link {
    pub(super) fn run_on_radios(&self, device: &str, control: &mut Control) -> Result<LinkResult> {
        let flowgraph = &self.flowgraph;
        let (nt, available) = (flowgraph.modulation.nt(), flowgraph.available_taps()?);
        let payload = match self.is_two_way() {
            true => Opened::TwoWay(Workload::open(&self.payload, self.timeout, &self.scheduling)?),
            false => Opened::OneWay(self.payload.frames(flowgraph.frame_bytes)?),
        };
        let reception = Reception::open(&self.destination, Some(flowgraph.symbol_rate()))?;
        let given = match (self.picks_by_level(), flowgraph.has_switch()) {
            (false, _) => Some(ChosenTaps::new(&flowgraph.choose_taps(&Sweep::default()), self.reason())),
            (true, false) => Some(ChosenTaps::new(&Vec::from_iter(0..nt), "there is no switch to sweep")),
            (true, true) => None,
        };
        let usable = given.as_ref().map_or_else(|| (0..available).collect(), |given| given.tap_order.clone());
        let streams = flowgraph.open_loop((device, self.listen.as_deref()), &usable, &control.cancel)?;
        let (mut radios, started) = (Loopback::new(streams, &control.cancel)?, Instant::now());
        let (chosen, levels) = match given {
            Some(given) => (given, Vec::new()),
            None => downlink_sweep::sweep(flowgraph, (&usable, nt), &mut radios, control)
                .map(|levels| (self.choose(&levels), levels))?,
        };

        let run = Run { link: self, taps: &chosen.tap_order, levels: &levels };
        let (received, sent, two_way) = match payload {
            Opened::OneWay(source) => run.one_way(&mut radios, source, reception, control)?,
            Opened::TwoWay(workload) => {
                let show =
                    |reception: &Reception, overflows, view: &mut View| run.show(reception, overflows, view);
                let (reception, radios) =
                    ((reception, self.destination.constellation), (&mut radios, workload));
                let (received, sent, two_way) =
                    run_loopback((flowgraph, run.taps), radios, reception, control, show)?;
                (received, sent, Some(two_way))
            }
        };
        radios.close()?;
        let Loopback { sink, source, .. } = &radios;
        let radio = RadioReport::new(sink.read_back(), Some(flowgraph.switch_name()), radios.errors());
        let radio = RadioReport { mean_symbol_rate: sink.mean_rate(), ..radio };
        Ok(LinkResult {
            radios: Some(RadioLink { radio, listener: source.read_back().clone(), rssi_db: levels }),
            two_way,
            ..LinkResult::new(chosen, received, sent, started.elapsed().as_secs_f64())
        })
    }

    fn choose(&self, levels: &[Option<f64>]) -> ChosenTaps {
        let rssi_db = Vec::from_iter(levels.iter().map(|level| level.unwrap_or(f64::MIN)));
        if self.flowgraph.rule == Rule::Separation {
            log::warn!(
                "this sweep measures no phases, so it picks the strongest taps; `padsm bs` can go by separation"
            );
        }
        if rssi_db.len() > 2 && rssi_db.iter().all(|level| (level - rssi_db[0]).abs() < FLAT_DB) {
            log::warn!(
                "every tap gives the same level; check that the switch moves, and that the receiver hears the taps and not the radio's own leakage"
            );
        }
        ChosenTaps::new(&self.flowgraph.choose_taps(&Sweep { rssi_db, ..Sweep::default() }), "the strongest")
    }
}

impl Run<'_> {
    fn show(&self, reception: &Reception, overflows: u64, view: &mut View) {
        let weakest = self.levels.iter().flatten().copied().fold(0.0, f64::min);
        let levels = self.levels.iter().map(|level| level.unwrap_or(weakest)).collect();
        view.title = "padsm link: on the air".into();
        view.set_levels("Level by tap", "dBFS", levels, self.taps);
        reception.show(view);
        view.readings.push(("Overflows", overflows.to_string()));
    }

    fn one_way(
        &self,
        radios: &mut Loopback,
        (source, frames): (Source, Option<u64>),
        mut reception: Reception,
        control: &mut Control,
    ) -> Result<(Received, Sent, Option<TwoWay>)> {
        let (flowgraph, cancel) = (&self.link.flowgraph, control.cancel.clone());
        let constellation = self.link.destination.constellation;
        let mut receiver = flowgraph.radio_receiver(&radios.source)?.with_constellation(constellation);
        let mut hear = |reception: &mut Reception, samples: Samples| {
            let mut outcome = Ok(());
            receiver.take(samples, &mut |frame| {
                outcome = std::mem::replace(&mut outcome, Ok(())).and_then(|()| reception.accept(frame))
            });
            outcome.map(|()| !reception.ended())
        };
        let (swept, mut outcome) = (radios.sink.frames(), Ok(()));
        let transmitter = flowgraph.transmitter(self.taps)?;
        let framed = source.transmit(
            transmitter,
            flowgraph.frame_bytes,
            || cancel.is_cancelled(),
            |feed| {
                let room =
                    radios.make_room(&mut |samples: Samples| hear(&mut reception, samples).map(|_| true));
                outcome = room.and_then(|_| FeedSink::send(&mut radios.sink, feed));
                let overflows = radios.source.errors().overflows;
                control.show(reception.statistics.headers(), frames, |view| {
                    self.show(&reception, overflows, view)
                });
                outcome.is_ok()
            },
        )?;
        outcome?;
        radios.drain(&mut |samples: Samples| hear(&mut reception, samples))?;
        let overflows = radios.source.errors().overflows;
        control.finish(reception.statistics.headers(), |view| self.show(&reception, overflows, view));

        // The frames that were under way at a cancellation were not listened for, and are not lost.
        let heard = if cancel.is_cancelled() { reception.extent().0 } else { radios.sink.frames() - swept };
        let framed = framed.first(heard, flowgraph.frame_bytes);
        let (received, statistics) = reception.finish(framed.frames, framed.bytes, framed.ending())?;
        if statistics.headers() == 0 && framed.frames > 0 {
            log::warn!("no header decoded; check that the receiver hears the waveguide, and raise --gain");
        }
        Ok((received, framed.sent(flowgraph.symbol_rate()), None))
    }
}
