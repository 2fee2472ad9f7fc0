//! `padsm beacon`: the UE's tone, which a sweep measures.

use std::sync::atomic::Ordering;

use clap::Args;

use crate::cli::device::{RadioFlags, Sending};
use crate::cli::progress::Progress;
use crate::cli::settings::{Settings, describe};
use crate::cli::values::within;
use crate::cli::{Global, Report, interrupt};
use crate::flowgraph::Flowgraph;
use crate::radio::FeedSink;
use crate::selection::{beacon, strongest};
use crate::text::si;
use crate::waveform::Feed;

/// The tone goes to the radio in pieces of about this many seconds.
const PIECE_TIME: f64 = 0.02;
const LONGEST_PIECE: usize = 1 << 18;

/// Send the tone that `sweep` measures, from the UE's radio
#[derive(Args)]
#[command(after_help = "\
Without --device it is sent through the emulator, and shows what the base station would hear.

Examples:
  padsm beacon b210-gpio.toml --device driver=uhd --gain 40
  padsm beacon --env canyon --power-dbm -10")]
pub struct Beacon {
    /// Stop after this many seconds [default: at Ctrl-C]
    #[arg(long, value_name = "S", requires = "device", value_parser = |text: &str| within(text, 0.001, 1e7))]
    duration: Option<f64>,
    #[command(flatten)]
    radio: RadioFlags,
    #[command(flatten)]
    settings: Settings,
}

impl Beacon {
    pub fn run(&self, global: &Global) -> anyhow::Result<Report> {
        let Some(args) = &self.radio.device else { return Ok(emulate(&self.settings.flowgraph(global)?)) };
        let (flowgraph, mut report) =
            (self.settings.for_device(global, &self.radio.sending(None))?, Report::new());
        let (rate, waveform, stop) = (flowgraph.symbol_rate(), flowgraph.waveform(), interrupt::watch()?);
        let mut radio = Sending::open(args, &flowgraph, &[], &mut report)?;

        let slots =
            ((PIECE_TIME * rate) as usize).clamp(1, LONGEST_PIECE / waveform.sps()).next_multiple_of(2);
        let (feed, period) =
            (Feed { samples: beacon(waveform, slots), codes: vec![0; slots] }, slots as f64 / rate);
        let pieces = self.duration.map(|seconds| (seconds / period).ceil() as u64);
        let (mut progress, mut sent) = (Progress::new(pieces), 0);
        while pieces.is_none_or(|pieces| sent < pieces) && !stop.load(Ordering::Relaxed) {
            radio.send(&feed)?;
            sent += 1;
            progress.update(sent, || format!("beacon on for {:.0} s; Ctrl-C ends it", sent as f64 * period));
        }
        drop(progress);
        let seconds = sent as f64 * period;
        report.line(
            "Beacon",
            format!("a tone {} above the carrier, for {}", si(rate / 2.0, "Hz"), si(seconds, "s")),
        );
        report.key("air_time_s", seconds);
        radio.finish(&mut report)?;
        Ok(report)
    }
}

fn emulate(flowgraph: &Flowgraph) -> Report {
    let (mut report, sweep, full_scale) =
        (describe(flowgraph), flowgraph.sweep(), flowgraph.uplink().full_scale_dbm());
    let best = strongest(&sweep.rssi_db, 1)[0];
    let level = sweep.rssi_db[best] + full_scale;
    let heard = sweep.beacon_offset.is_some();
    report.line(
        "Beacon",
        match heard {
            true => format!(
                "heard at {level:.1} dBm through tap {best}, the strongest; `padsm sweep` shows every tap"
            ),
            false => "lost in the noise; raise --power-dbm, or use `padsm sweep --narrowband`".into(),
        },
    );
    report.key("heard", heard);
    report.key("strongest_tap", heard.then_some(best));
    report.key("received_dbm", heard.then_some(level));
    report
}
