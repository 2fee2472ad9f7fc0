//! `padsm rx`: the receive chain alone.

use std::path::PathBuf;
use std::sync::atomic::Ordering;

use clap::{ArgGroup, Args};

use crate::chain::{Diagnosis, Frame};
use crate::cli::device::{Patience, RadioFlags, account};
use crate::cli::monitor::View;
use crate::cli::reception::Destination;
use crate::cli::replay::{Format, Replay, storage};
use crate::cli::settings::Settings;
use crate::cli::{Global, Report, interrupt};
use crate::error::Result;
use crate::flowgraph::{Flowgraph, Medium};
use crate::jobs::Received;
use crate::jobs::reception::Reception;
use crate::radio::SampleSource;
use crate::recording::{Description, Storage, Writer};
use crate::text::si;

/// Find and decode frames in a stream of samples
#[derive(Args)]
#[command(group = ArgGroup::new("source").arg("device").required(true), after_help = "\
Examples:
  padsm rx --replay heard.sigmf-meta --output photo.jpg
  padsm rx --replay usrp_samples.dat --datatype ci16_le --sps 8 --output photo.jpg
  padsm rx b210-gpio.toml --device driver=uhd --output note.txt")]
pub struct Rx {
    /// Read a SigMF recording, a file of bare samples, or standard input for -
    #[arg(long, value_name = "NAME", group = "source")]
    replay: Option<PathBuf>,
    #[command(flatten)]
    destination: Destination,
    /// Save the samples as a SigMF recording, with the frames as annotations
    #[arg(long, value_name = "NAME")]
    record: Option<PathBuf>,
    /// How to store the recording's samples
    #[arg(long, value_name = "TYPE", default_value = "cf32_le", value_parser = storage(), requires = "record")]
    record_type: Storage,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    radio: RadioFlags,
    #[command(flatten)]
    patience: Patience,
    #[command(flatten)]
    settings: Settings,
}

/// A source of samples, and what is known about it.
struct Stream<'a> {
    source: &'a mut dyn SampleSource,
    flowgraph: &'a Flowgraph,
    symbol_rate: Option<f64>,
    /// The number of samples, if there is an end to them that is known.
    length: Option<u64>,
    /// Where a radio is tuned to. It never ends, so the transfer's last frame ends the stream.
    frequency: Option<f64>,
}

impl Rx {
    pub fn run(&self, global: &Global) -> anyhow::Result<Report> {
        let mut report = Report::new();
        if let Some(path) = &self.replay {
            let mut replay = Replay::open(path, &self.format, &self.settings, global)?;
            let Replay { reader, flowgraph, symbol_rate, length, .. } = &mut replay;
            let stream = Stream {
                source: reader,
                flowgraph,
                symbol_rate: *symbol_rate,
                length: *length,
                frequency: None,
            };
            let interrupted = self.receive(stream, global, &mut report)?;
            report.key("truncated", !interrupted && replay.warn_if_truncated());
        } else if let Some(args) = &self.radio.device {
            let flowgraph = &self.settings.for_device(global, &self.radio.receiving(None))?;
            interrupt::watch()?;
            let mut radio = flowgraph.radio_source(args)?;
            account::report_device(radio.read_back(), &mut report);
            let (symbol_rate, frequency) = (Some(flowgraph.symbol_rate()), Some(radio.read_back().frequency));
            let stream = Stream { source: &mut radio, flowgraph, symbol_rate, length: None, frequency };
            self.receive(stream, global, &mut report)?;
            account::report_errors(radio.errors(), &mut report);
        }
        Ok(report)
    }

    /// Decodes a stream into the outputs, and says whether Ctrl-C ended it.
    fn receive(&self, stream: Stream, global: &Global, report: &mut Report) -> anyhow::Result<bool> {
        let Stream { source, flowgraph, symbol_rate, frequency, .. } = stream;
        let (nr, waveform, stop) = (source.antennas(), flowgraph.waveform(), interrupt::watch()?);
        let rate = symbol_rate.map_or(String::new(), |rate| si(rate, "sym/s") + ", ");
        report.line("Receiver", format!("Nr={nr}, {rate}{waveform}"));
        report.key("nr", nr);

        let description = Description {
            text: "What a PA-DSM receiver heard".into(),
            storage: self.record_type,
            channels: nr,
            waveform,
            sample_rate: symbol_rate.map(|rate| rate * waveform.sps() as f64),
            frequency,
        };
        let (destination, plot) = self.destination.open(global)?;
        let mut listeners = Listeners {
            recorder: self.record.as_ref().map(|name| Writer::create(name, description)).transpose()?,
            reception: Reception::open(&destination, symbol_rate)?,
            outcome: Ok(()),
        };

        let (on_air, mut countdown) = (frequency.is_some(), self.patience.start(flowgraph));
        let mut receiver = flowgraph
            .receiver_on(if on_air { Medium::Radio } else { Medium::Recording }, nr)?
            .with_constellation(destination.constellation);
        let mut live = self
            .destination
            .watch
            .start(View::new(format!("padsm rx: Nr={nr}, {rate}{waveform}")), stream.length)?;
        let (mut diagnosis, mut samples) = (Diagnosis::new(nr), 0);
        let mut failure = Ok(());
        while !(stop.load(Ordering::Relaxed) || on_air && listeners.reception.ended()) {
            let values = match source.read() {
                Ok(Some(values)) => values,
                Ok(None) => break,
                // What arrived before a source failed is kept.
                Err(error) => {
                    failure = Err(error);
                    break;
                }
            };
            samples += (values.len() / nr) as u64;
            listeners.recorder.iter_mut().try_for_each(|recorder| recorder.put(values))?;
            receiver.take(values, &mut |frame| listeners.accept(frame));
            std::mem::replace(&mut listeners.outcome, Ok(()))?;
            let counts = &listeners.reception.statistics;
            if on_air && countdown.expired(counts.headers(), samples) {
                break;
            }
            if counts.frames_ok == 0 {
                diagnosis.add(values);
            }
            live.update(samples, |view| listeners.show(source.overflows(), view));
        }
        receiver.finish(|frame| listeners.accept(frame));
        live.finish(|view| listeners.show(source.overflows(), view))?;

        let interrupted = stop.load(Ordering::Relaxed);
        let received = listeners.finish(&diagnosis, !interrupted && failure.is_ok(), report)?;
        self.destination.report(&received, plot, report)?;
        report.key("interrupted", interrupted);
        report.key("overflows", source.overflows());
        failure?;
        Ok(interrupted)
    }
}

/// Everything that hears of each frame, and the first error that any of them had.
struct Listeners {
    reception: Reception,
    recorder: Option<Writer>,
    outcome: Result<()>,
}

impl Listeners {
    fn accept(&mut self, frame: &Frame) {
        if self.outcome.is_ok() {
            let annotated = self.recorder.iter_mut().try_for_each(|recorder| recorder.annotate(frame));
            self.outcome = annotated.and_then(|()| self.reception.accept(frame));
        }
    }

    fn show(&self, overflows: u64, view: &mut View) {
        self.reception.show(view);
        view.readings.push(("Overflows", overflows.to_string()));
        // The receiver never learns the taps' numbers, only their order in the frame.
        let gains =
            self.reception.statistics.latest.iter().flat_map(|latest| latest.gains_db).flatten().collect();
        view.set_levels("Taps in use, in the frame's order", "dBFS", gains, &[0, 1, 2, 3, 4, 5]);
    }

    /// `undisturbed` says that the stream came to its own end.
    fn finish(self, diagnosis: &Diagnosis, undisturbed: bool, report: &mut Report) -> Result<Received> {
        self.outcome?;
        let ((frames, bytes), ended) = (self.reception.extent(), self.reception.ended());
        let (good, headers) = (self.reception.statistics.frames_ok, self.reception.statistics.headers());
        if headers == 0 || (good == 0 && diagnosis.clipping()) {
            let (key, sentence) = diagnosis.verdict();
            log::warn!("nothing decoded. The input shows {sentence}");
            report.key("diagnosis", key);
        } else if !ended && undisturbed {
            log::warn!(
                "the input ends before the transfer's last frame, so it is truncated or that frame was lost"
            );
        }
        let (received, _) = self.reception.finish(frames, bytes, good > 0 && (ended || undisturbed))?;
        report.keys(&received);
        report.key("last_frame_seen", ended);
        report.data_missing |= !ended;
        if let Some(recorder) = self.recorder {
            let recorded = recorder.close(ended || undisturbed)?;
            report.line("Recording", &recorded);
            report.keys(&recorded);
        }
        Ok(received)
    }
}
