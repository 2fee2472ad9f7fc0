//! The `link` job: sweeps the taps, selects the best, and sends and receives a payload, all in one process.

use std::time::Instant;

use padsm_common::error::{Error, Result, require};
use padsm_phy::chain::Receiver;

use super::two_way::{ModeReport, Track, Workload, emulate_link, run_loopback};
use super::{ChosenTaps, Control, Destination, Payload, Scheduling, View};
use crate::files::Guard;
use crate::flowgraph::Flowgraph;
use crate::run::taps::{self, RadioBench, check_listen};
use crate::run::{
    Content, Decoder, EmulatedLink, EmulatorThread, Ending, Follower, Framer, InlineEmulator, LoggedSweep,
    Medium, Reception, RunResult, Sent, Source, run,
};

/// Sweeps a waveguide, picks its taps and sends a payload through it, as `padsm link` does.
///
/// ```
/// use padsm::Flowgraph;
/// use padsm::jobs::{Control, Destination, Link, Payload};
///
/// let mut link = Link::new(Flowgraph::shipped("office")?, Payload::Bytes(b"hello"[..].into()));
/// link.destination = Destination::memory();
/// let result = link.run(&mut Control::new())?;
/// assert_eq!(result.received.payload.as_deref(), Some(&b"hello"[..]));
/// # Ok::<(), padsm::Error>(())
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Link {
    /// The flowgraph that describes the link.
    pub flowgraph: Flowgraph,
    /// What to send.
    pub payload: Payload,
    /// Where the received payload is written.
    pub destination: Destination,
    /// Whether lost frames are sent again, which is the default. The test pattern always goes one way. Without `arq`
    /// its taps do not follow a moving UE either.
    pub arq: bool,
    /// With ARQ, the link gives up after this many seconds of air time without progress. 0 means never.
    pub timeout: Option<f64>,
    /// Whether to repeat the run with fixed taps on the same channel, for [`RunResult::tracking`]. It needs
    /// `arq` and the emulator.
    pub track: bool,
    /// How the air time is scheduled between users when the payload is a traffic load.
    pub scheduling: Scheduling,
    /// A SoapySDR device to send with, in place of the emulator.
    pub device: Option<String>,
    /// A second SoapySDR device to receive with. Without one, `device` must receive its own transmission.
    pub listen: Option<String>,
}

/// A payload whose input has been opened. For a one-way link it includes the number of frames, if known.
enum OpenPayload {
    OneWay((Content, Option<u64>)),
    TwoWay(Workload),
}

impl Link {
    /// Creates a job that uses the emulator, with ARQ unless the payload is the test pattern. The received
    /// data is counted but not saved.
    pub fn new(flowgraph: Flowgraph, payload: Payload) -> Self {
        let destination = Destination::default();
        Self {
            flowgraph,
            payload,
            destination,
            arq: true,
            timeout: None,
            track: false,
            scheduling: Scheduling::default(),
            device: None,
            listen: None,
        }
    }

    /// Runs until the payload has been sent or the job is cancelled. Progress is counted in frames on a
    /// one-way link, and in bytes with ARQ.
    ///
    /// # Errors
    /// If a setting cannot be used, a file cannot be read or written, a radio fails, or a sweep through
    /// radios does not show which taps are the strongest.
    pub fn run(&self, control: &mut Control) -> Result<RunResult, Error> {
        let _guard = Guard::enter(self.flowgraph.files())?;
        require!(
            !(matches!(self.payload, Payload::TestPattern(_) | Payload::Load(_))
                && self.destination.wants_payload()),
            "--output needs something to carry, and the test pattern is not saved; add --input FILE, or \
             --input - for a pipe"
        );
        check_listen(self.device.as_deref(), self.listen.as_deref())?;
        if self.track && self.device.is_some() {
            log::warn!(
                "--track has no effect on radios: it repeats the UE's journey with fixed taps, which only \
                 the emulator can do"
            );
        }
        if let Some(device) = &self.device {
            return self.run_on_radios(device, control);
        }
        self.flowgraph.check_emulation()?;
        if self.is_two_way() { emulate_link(self, control) } else { self.emulate_one_way(control) }
    }

    fn is_two_way(&self) -> bool {
        self.arq && !self.payload.is_test_pattern()
    }

    /// Whether the test pattern's taps follow the UE: if the UE or a blocker moves, or if sweeps were asked for.
    fn follows(&self) -> bool {
        let (flowgraph, two_way) = (&self.flowgraph, &self.flowgraph.two_way);
        let is_wanted = two_way.moving || two_way.has_blocker || two_way.sweep_period.is_some() || self.track;
        self.arq && is_wanted && taps::needs_sweep(flowgraph)
    }

    fn emulate_one_way(&self, control: &mut Control) -> Result<RunResult> {
        let (content, frames) = self.payload.open(self.flowgraph.frame_bytes)?;
        let mut reception = Reception::open(&self.destination, Some(self.flowgraph.symbol_rate()))?;
        reception.log.describe(&self.flowgraph);
        let sweep = self.flowgraph.sweep();
        let taps = taps::explain(&self.flowgraph, &sweep, &self.flowgraph.choose_taps(&sweep));
        // Each test burst runs through a separate emulator, so that it changes neither the main run's noise
        // nor its clock.
        let (flowgraph, dispersion) =
            &self.flowgraph.with_measured_format(&taps.tap_order, false, |burst| {
                let receiver = self.flowgraph.receiver(self.flowgraph.nr)?;
                burst.send(&mut InlineEmulator::new(self.flowgraph.emulator()), receiver)
            })?;
        reception.begin_emulated(&self.destination, std::slice::from_ref(flowgraph))?;
        reception.log.sweep(LoggedSweep::opening(0, &sweep, &taps.tap_order))?;
        reception.log.sends(flowgraph, &taps.tap_order);
        let (link, emulator) = (EmulatedLink::new(flowgraph, &sweep, &taps.tap_order), flowgraph.emulator());
        let (full_scale_dbm, mut medium) = (emulator.full_scale_dbm(), EmulatorThread::start(emulator)?);
        let sweep_scale_dbm = flowgraph.uplink().full_scale_dbm();
        let show = |source: &Follower, _: &EmulatorThread, reception: &Reception, view: &mut View| {
            let latest = Vec::from_iter(source.levels.iter().map(|level| level + sweep_scale_dbm));
            let levels = if latest.is_empty() { link.rssi_dbm.clone() } else { latest };
            view.title = link.title();
            view.set_levels("RSSI by tap", "dBm", levels, &source.taps);
            reception.show(view);
            view.readings.push(("Overflows", "0, as the emulator waits for the receiver".into()));
        };
        let framer = Framer::new(content, flowgraph, &taps.tap_order)?;
        let mut source =
            Follower::new(framer, flowgraph, &taps.tap_order, self.follows(), reception.log.clone());
        let (started, receiving) = (Instant::now(), (flowgraph.receiver(flowgraph.nr)?, reception));
        let reception = send((&mut source, frames), &mut medium, receiving, control, show)?;
        let (sent, elapsed) = (source.framer.sent(), started.elapsed().as_secs_f64());
        let (received, statistics) = reception.finish((sent.frames_sent, sent.bytes_sent), ending(sent))?;
        if statistics.headers() == 0 && sent.frames_sent > 0 && link.warnings.is_empty() {
            log::warn!("no header decoded; `padsm check` with the same settings shows the link budget");
        }
        // Report the receiver's mean tap gains only if the tap set never changed, since they would otherwise
        // mix different taps.
        let link = if source.has_held {
            link.with_gains(&taps.tap_order, &statistics, full_scale_dbm)
        } else {
            link
        };
        let mut result = RunResult {
            emulated: Some(link),
            mode: Some(ModeReport::of(flowgraph.downlink_mode())),
            dispersion: *dispersion,
            taps: ChosenTaps::new(&source.taps, &taps.reason),
            following: source.report(),
            ..RunResult::new(taps, received, sent, elapsed)
        };
        if self.track && self.arq && !control.is_cancelled() {
            let payload = Payload::TestPattern(Some(sent.frames_sent));
            let held = Self { arq: false, ..Self::new(self.flowgraph.clone(), payload) };
            let held = held.emulate_one_way(control)?;
            result.tracking =
                (!control.is_cancelled()).then(|| Track::compare_one_way(flowgraph, &result, &held));
        }
        Ok(result)
    }

    fn run_on_radios(&self, device: &str, control: &mut Control) -> Result<RunResult> {
        let flowgraph = &self.flowgraph;
        let payload = match self.is_two_way() {
            true => OpenPayload::TwoWay(Workload::open(&self.payload, self.timeout, &self.scheduling)?),
            false => OpenPayload::OneWay(self.payload.open(flowgraph.frame_bytes)?),
        };
        let mut reception = Reception::open(&self.destination, Some(flowgraph.symbol_rate()))?;
        reception.log.describe(flowgraph);
        let mut bench = RadioBench::new(device, self.listen.as_deref());
        let ((mut radios, taps), started) = (bench.open(flowgraph, control)?, Instant::now());
        let (heard, nr) =
            (radios.source.read_back(), padsm_hardware::radio::SampleSource::antennas(&radios.source));
        let sps = heard.sample_rate / flowgraph.symbol_rate();
        reception.begin_recording(&self.destination, flowgraph, (nr, sps), Some(heard.frequency))?;
        reception.log.set_sps(sps);
        if !bench.levels.is_empty() {
            let levels_dbfs = &Vec::from_iter(bench.levels.iter().map(|level| level.unwrap_or(f64::NAN)));
            let user = self.is_two_way().into();
            reception.log.sweep(LoggedSweep {
                time: 0.0,
                user,
                levels_dbfs,
                found_beacon: true,
                chosen: &taps.taps,
            })?;
        }
        let show = |reception: &Reception, overflows: u64, view: &mut View| {
            let weakest = bench.levels.iter().flatten().copied().fold(0.0, f64::min);
            let levels = bench.levels.iter().map(|level| level.unwrap_or(weakest)).collect();
            view.title = "padsm link: on the air".into();
            view.set_levels("Level by tap", "dBFS", levels, &taps.tap_order);
            reception.show(view);
            view.readings.push(("Overflows", overflows.to_string()));
        };
        let result = match payload {
            OpenPayload::OneWay((content, frames)) => {
                let (flowgraph, dispersion) =
                    &flowgraph.with_measured_format(&taps.tap_order, true, |burst| {
                        let receiver = flowgraph.radio_receiver(&radios.source)?;
                        burst.send(&mut radios, receiver)
                    })?;
                reception.log.sends(flowgraph, &taps.tap_order);
                let mut source = Framer::new(content, flowgraph, &taps.tap_order)?;
                let (swept, receiving) =
                    (radios.sink.frames(), (flowgraph.radio_receiver(&radios.source)?, reception));
                let reception = send(
                    (&mut source, frames),
                    &mut radios,
                    receiving,
                    control,
                    |_, radios, reception, view| show(reception, radios.source.errors().overflows, view),
                )?;
                // After a cancellation, do not count the frames still in flight as lost: the receiver had
                // stopped listening.
                let sent = source.sent_up_to(match control.is_cancelled() {
                    true => reception.transfers.wanted().extent().0,
                    false => radios.sink.frames() - swept,
                });
                let (received, statistics) =
                    reception.finish((sent.frames_sent, sent.bytes_sent), ending(sent))?;
                if statistics.headers() == 0 && sent.frames_sent > 0 {
                    log::warn!(
                        "no header decoded; check that the receiver hears the waveguide, and raise --gain"
                    );
                }
                let mode = Some(ModeReport::of(flowgraph.downlink_mode()));
                RunResult { mode, dispersion: *dispersion, ..RunResult::new(taps, received, sent, 0.0) }
            }
            OpenPayload::TwoWay(workload) => {
                let reception = (reception, self.destination.wants_detail());
                run_loopback((flowgraph, &taps), (&mut radios, workload), reception, control, show)?
            }
        };
        radios.close()?;
        Ok(RunResult {
            radio: Some(radios.report(flowgraph)),
            listener: Some(radios.source.read_back().clone()),
            rssi_db: bench.levels,
            elapsed: started.elapsed().as_secs_f64(),
            ..result
        })
    }
}

/// Sends the `frames` frames of `source` one way through `medium`. `show` fills the live view.
fn send<S: Source, M: Medium>(
    (source, frames): (&mut S, Option<u64>),
    medium: &mut M,
    (receiver, reception): (Receiver, Reception),
    control: &mut Control,
    show: impl Fn(&S, &M, &Reception, &mut View),
) -> Result<Reception> {
    let mut sink = Decoder::new(receiver, reception);
    run(source, medium, &mut sink, |source, medium, Decoder { reception, .. }| {
        control.show(reception.statistics.headers(), frames, |view| show(source, medium, reception, view));
        !control.is_cancelled()
    })?;
    sink.flush()?;
    control.finish(sink.reception.statistics.headers(), |view| show(source, medium, &sink.reception, view));
    Ok(sink.reception)
}

fn ending(sent: Sent) -> Ending {
    if sent.interrupted { Ending::Interrupted } else { Ending::Whole }
}
