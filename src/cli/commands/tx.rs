//! `padsm tx`: the transmit chain alone.

use std::path::PathBuf;
use std::sync::atomic::Ordering;

use clap::{ArgGroup, Args};

use crate::cli::device::{RadioFlags, Sending, SwitchFlags};
use crate::cli::origin::{Origin, report_sent};
use crate::cli::progress::Progress;
use crate::cli::settings::{Settings, report_taps};
use crate::cli::{Global, Report, interrupt};
use crate::error::{Result, require};
use crate::flowgraph::Flowgraph;
use crate::jobs::source::{Sent, Source};
use crate::radio::FeedSink;
use crate::recording::{Description, Storage, Writer};
use crate::text::{list, si};

/// Send a file through a radio, or record its samples and tap schedule
#[derive(Args)]
#[command(group = ArgGroup::new("sink").arg("device").required(true), after_help = "\
Examples:
  padsm tx --input photo.jpg --taps 3,4,5,6 --record sent
  padsm tx --input photo.jpg --taps-from sweep.csv --record sent
  padsm tx b210-gpio.toml --device driver=uhd --gain 40 --taps-from sweep.csv --input note.txt")]
pub struct Tx {
    #[command(flatten)]
    origin: Origin,
    /// Write NAME.sigmf-meta, NAME.sigmf-data and NAME.taps
    #[arg(long, value_name = "NAME", group = "sink")]
    record: Option<PathBuf>,
    #[command(flatten)]
    radio: RadioFlags,
    #[command(flatten)]
    switch: SwitchFlags,
    #[command(flatten)]
    settings: Settings,
}

impl Tx {
    pub fn run(&self, global: &Global) -> anyhow::Result<Report> {
        let flowgraph = self.settings.for_device(global, &self.radio.sending(Some(&self.switch)))?;
        let (taps, reason) = taps(&flowgraph, self.radio.device.is_some())?;
        let (source, frames) = self.origin.open(flowgraph.frame_bytes)?;
        let mut report = Report::new();
        let (modulation, rate) = (flowgraph.modulation, si(flowgraph.symbol_rate(), "sym/s"));
        report.line("Modem", format!("{modulation}, {rate}, {}", flowgraph.waveform()));
        report_taps(&taps, reason, &mut report);

        if let Some(name) = &self.record {
            let description = Description {
                text: format!(
                    "The waveguide feed of a PA-DSM transmission: {modulation}, taps {}",
                    list(&taps)
                ),
                storage: Storage::Cf32,
                channels: 1,
                waveform: flowgraph.waveform(),
                sample_rate: Some(flowgraph.setup.sample_rate()),
                frequency: None,
            };
            let mut recorder = Writer::create_feed(name, description)?;
            let sent = send(&flowgraph, &taps, source, frames, &mut recorder, &mut report)?;
            let recorded = recorder.close(!sent.cut_short)?;
            report.line("Recording", &recorded);
            report.keys(&recorded);
        } else if let Some(args) = &self.radio.device {
            let mut radio = Sending::open(args, &flowgraph, &taps, &mut report)?;
            let sent = send(&flowgraph, &taps, source, frames, &mut radio, &mut report)?;
            let whole = radio.finish(&mut report)?;
            report_cut(&sent, whole, &mut report);
        }
        Ok(report)
    }
}

/// Ctrl-C drops the frames that a radio has yet to send.
fn report_cut(sent: &Sent, whole: u64, report: &mut Report) {
    if whole < sent.frames {
        report.line("Cut short", format!("only {whole} of those frames reached the radio whole"));
        report.key("frames_sent", whole);
        report.key("interrupted", true);
        report.data_missing = true;
    }
}

/// The listed taps, or else the first on a real waveguide, or those that `link` would use.
fn taps(flowgraph: &Flowgraph, real: bool) -> Result<(Vec<usize>, &'static str)> {
    if let Some(taps) = &flowgraph.listed_taps {
        return Ok((taps.clone(), "as given"));
    }
    let (nt, available) = (flowgraph.modulation.nt(), flowgraph.propagation.environment.taps);
    if real {
        return Ok(((0..nt).collect(), "the first; --taps or --taps-from chooses others"));
    }
    require!(
        nt <= available,
        "nt is {nt} but the waveguide has {available} taps; lower --nt, or give --taps"
    );
    Ok((flowgraph.choose_taps(&flowgraph.sweep()), "chosen in the emulated channel"))
}

/// Sends `source`, which holds `frames` frames if that is known, until it ends or Ctrl-C.
fn send(
    flowgraph: &Flowgraph,
    taps: &[usize],
    source: Source,
    frames: Option<u64>,
    sink: &mut dyn FeedSink,
    report: &mut Report,
) -> anyhow::Result<Sent> {
    let transmitter = flowgraph.transmitter(taps)?;
    let (stop, mut progress) = (interrupt::watch()?, Progress::new(frames));
    let (mut outcome, mut done) = (Ok(()), 0);
    let sent = source.transmit(
        transmitter,
        flowgraph.frame_bytes,
        || stop.load(Ordering::Relaxed),
        |feed| {
            outcome = sink.send(feed);
            done += u64::from(feed.ends_frame());
            progress.update(done, || format!("{done} frames sent"));
            outcome.is_ok()
        },
    )?;
    outcome?;
    let air_time = si(sent.slots as f64 / flowgraph.symbol_rate(), "s");
    report.line("Sent", format!("{} bytes in {} frames, {air_time} on the air", sent.bytes, sent.frames));
    report_sent(&sent, flowgraph.symbol_rate(), report);
    Ok(sent)
}
