//! `link --device` with a file or a load: the downlink goes through radios, and the uplink through memory.

use num_complex::Complex32;

use super::dashboard::Dashboard;
use super::report::{ModeReport, StationRun, usual};
use super::{Workload, conclude};
use crate::flowgraph::{Flowgraph, Medium};
use crate::jobs::{ChosenTaps, Control, RunResult, View};
use crate::run::Ending;
use crate::run::Reception;
use crate::run::loopback::{Hear, Loopback, WAIT};
use padsm_common::error::{Error, Result};
use padsm_mac::application::FileReceiver;
use padsm_mac::{Air, Credentials, Entropy, Key, Station, TapPolicy, Terminal, Timing};
use padsm_phy::samples::Samples;
use padsm_phy::selection::Listener;
use padsm_phy::simd::Backend;
use padsm_phy::waveform::Feed;

/// The initial allowance, in seconds, for the radios' latency before a poll is heard. The base station waits
/// longer after a late answer.
const LATENCY: f64 = 0.1;
/// The minimum default timeout of a file transfer, in seconds without progress.
const TIMEOUT: f64 = 10.0;
/// The slots of silence on each side of a reply, in which the base station's receiver settles and decodes.
const MARGIN: usize = 1024;

/// Runs a workload through `radios` on fixed `taps`. `show` fills the live view from the reception and the count of
/// overflows. With `constellation`, the frames include their blocks and constellation points.
pub(in crate::jobs) fn run_loopback(
    (flowgraph, taps): (&Flowgraph, &ChosenTaps),
    (radios, workload): (&mut Loopback, Workload),
    (reception, constellation): (Reception, bool),
    control: &mut Control,
    show: impl Fn(&Reception, u64, &mut View),
) -> Result<RunResult> {
    let (mut settings, sample_rate) =
        (workload.settings(flowgraph, false)?, radios.source.read_back().sample_rate);
    (settings.policy, settings.link.sample_rate) = (TapPolicy::Hold(taps.tap_order.clone()), sample_rate);
    settings.adapts = flowgraph.adapts(true)?;
    settings.timeout = if settings.timeout.is_finite() && workload.timeout.is_none() {
        settings.timeout.max(TIMEOUT)
    } else {
        settings.timeout
    };
    // These frames go out on real radios, so the throwaway key comes from the system's randomness and not
    // from the seed.
    let key = Key::generate(&mut Entropy::System)?;
    let credentials =
        || Credentials { key: Some(key.clone()), key_file: String::new(), entropy: Entropy::System };
    let mut station = flowgraph.station(settings, workload.service, credentials(), Medium::Emulator)?;
    station = reception.log.observe(station, true);
    let receiver = flowgraph
        .radio_receiver(&radios.source)?
        .with_constellation(constellation)
        .with_blocks(constellation)
        .with_threads(padsm_common::parallel::threads(None)?);
    let terminal =
        flowgraph.terminal((Box::new(FileReceiver::default()), Some(1)), credentials(), (receiver, 1))?;
    let mut air = LoopbackAir {
        radios,
        terminal,
        sink: reception,
        sps: flowgraph.waveform().sps(),
        scratch: Vec::new(),
    };

    let (mut board, began, cancel) =
        (Dashboard::new("padsm link: on the air".into()), air.now(), control.cancel.clone());
    (board.size, board.duration) = (workload.size, workload.duration);
    let seconds = |air: &LoopbackAir| (air.now() - began) as f64 / sample_rate;
    let mut tell = |station: &Station, air: &LoopbackAir, is_last| {
        board.update(seconds(air), Some(station), &[air.terminal.endpoint()]);
        let overflows = air.radios.source.errors().overflows;
        board.tell(station, (air.now(), is_last), control, |view| show(&air.sink, overflows, view));
    };
    let exit = station.run(&mut air, &cancel, |station, air| {
        tell(station, air, false);
        !air.sink.log.has_failed()
    })?;
    tell(&station, &air, true);
    let ((exit, ending), running_time) =
        (conclude(&station, exit, &air.terminal), station.running_time(air.now()));
    let run =
        StationRun { station, exit, air_time: seconds(&air), running_time, sample_rate, expected_users: 1 };
    let (sent, mut two_way) = run.summary();
    two_way.frames_rejected += air.terminal.rejected();
    air.sink.expects_failures = ending == Ending::Whole && flowgraph.adapts(true)? != Default::default();
    let used = usual(&run.station);
    used.iter().for_each(|used| air.sink.report_on(used.mode));
    let taps = used.map_or(taps.clone(), |used| ChosenTaps::new(&used.latest_taps, &taps.reason));
    let (received, _) = air.sink.finish_in_order(Some(sent.frames_sent), ending)?;
    let mode = used.map(|used| ModeReport::of(used.mode));
    Ok(RunResult { mode, two_way: Some(two_way), ..RunResult::new(taps, received, sent, 0.0) })
}

/// The air of a two-way link whose downlink is real. The UE's replies go back through memory.
struct LoopbackAir<'a> {
    radios: &'a mut Loopback,
    terminal: Terminal,
    sink: Reception,
    sps: usize,
    scratch: Vec<Complex32>,
}

impl LoopbackAir<'_> {
    /// Runs a step of the radios with the UE listening.
    fn step<T>(&mut self, step: impl FnOnce(&mut Loopback, &mut &mut dyn Hear) -> Result<T>) -> Result<()> {
        let mut hear = |samples: Samples| {
            let samples = samples.floats(Backend::default(), &mut self.scratch);
            self.terminal.push(samples, &mut self.sink).map(|()| true)
        };
        step(self.radios, &mut (&mut hear as &mut dyn Hear))?;
        if self.radios.cancel.is_cancelled() { Err(Error::interrupted()) } else { Ok(()) }
    }
}

impl Air for LoopbackAir<'_> {
    fn timing(&self) -> Timing {
        let latency = (LATENCY * self.radios.source.read_back().sample_rate) as u64;
        Timing { switching: 0, latency, sweep_share: 1.0, real_time: true }
    }

    fn now(&self) -> u64 {
        self.radios.source.position()
    }

    fn send(&mut self, frame: &Feed) -> Result<()> {
        self.step(|radios, hear| radios.make_room(hear))?;
        self.radios.sink.send_whole(frame.clone())
    }

    fn turn(&mut self, _tap: usize) -> Result<()> {
        self.step(|radios, hear| radios.flush(hear))
    }

    fn hear(&mut self, samples: &mut Vec<Complex32>) -> Result<()> {
        samples.clear();
        let Some(reply) = self.terminal.reply(self.now())? else {
            return self.step(|radios, hear| hear(radios.source.read_within(WAIT)?));
        };
        let silence = std::iter::repeat_n(Complex32::ZERO, MARGIN * self.sps);
        samples.extend(
            silence.clone().chain(reply.frames.into_iter().flat_map(|frame| frame.samples)).chain(silence),
        );
        Ok(())
    }

    fn rest_until(&mut self, time: u64) -> Result<()> {
        let time = time.max(self.radios.source.present());
        self.step(|radios, hear| radios.receive_while(hear, |radios| radios.source.position() < time))
    }
}

impl Listener for LoopbackAir<'_> {
    fn listen(&mut self, _: Option<usize>, _: usize, _: &mut [Complex32]) -> Result<()> {
        Err(Error::Invalid(
            "a link in one process has no beacon to sweep; use `padsm bs` and `padsm ue` to sweep during a \
             run"
            .into(),
        ))
    }

    fn position(&self) -> u64 {
        self.radios.source.position()
    }
}
