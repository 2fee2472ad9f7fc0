//! Runs a base station and its UEs through the emulator, on one thread.

use std::collections::BTreeMap;
use std::time::Instant;

use super::dashboard::{Dashboard, spell_speed};
use super::report::{ModeReport, StationRun, first_taps, total, usual};
use super::track::Track;
use super::{Workload, conclude};
use crate::air::{EmulatedAir, Pacer};
use crate::flowgraph::Flowgraph;
use crate::jobs::{Control, Destination, EmulatedLink, Link, Received, RunResult, View};
use crate::run::Ending;
use crate::run::{LoggedSweep, Reception};
use padsm_common::error::{Result, require};
use padsm_common::math::{from_db, to_db};
use padsm_mac::application::{Client, FileReceiver};
use padsm_mac::message::ServiceKind;
use padsm_mac::{Adapts, Air, Station, User};
use padsm_phy::chain::Statistics;
use padsm_phy::fec::{Fec, LdpcRate};
use padsm_phy::modem::Modulation;
use padsm_phy::selection::Sweep;

/// The state of a finished emulated run.
pub(super) struct EmulatedRun {
    pub run: StationRun,
    /// The first user's channel, its opening sweep, and the first taps of the mode that carried most of its data.
    pub link: EmulatedLink,
    pub sweep: Sweep,
    pub first_taps: Vec<usize>,
    /// The downlink's frames, as all UEs together heard them.
    pub received: Received,
    pub board: Dashboard,
    /// The frames that any end rejected.
    pub rejected: u64,
    /// The emulated seconds per second of wall clock, if the run was paced to the wall clock.
    pub real_time_factor: Option<f64>,
}

/// The mean power that a UE received through each tap since the latest change of taps.
#[derive(Default)]
struct TapGains {
    /// The sum of the frames' powers and the number of frames, by tap and by whether the frames were
    /// wideband. The two formats are kept apart because a plain frame underestimates the power of a delayed
    /// tap.
    sums: BTreeMap<(usize, bool), (f64, f64)>,
    headers: u64,
    change_count: u64,
}

impl TapGains {
    /// Moves the latest turn's tap gains from `statistics`, where they are indexed by position in the tap
    /// set, into these sums, which are indexed by tap number.
    fn add(&mut self, user: &User, statistics: &mut Statistics) {
        let frames =
            (statistics.headers() - std::mem::replace(&mut self.headers, statistics.headers())) as f64;
        let has_changed = frames > 0.0 && self.change_count != user.sweeper.change_count;
        for (member, &tap) in user.sent_through.iter().enumerate() {
            let Some(gain_db) = statistics.gain_db(member) else { break };
            let key = (tap, user.adapter.mode.wideband);
            let (sum, count) = self.sums.get(&key).copied().filter(|_| !has_changed).unwrap_or_default();
            self.sums.insert(key, (sum + frames * from_db(gain_db), count + frames));
        }
        if has_changed && user.sent_through == user.sweeper.taps() {
            self.change_count = user.sweeper.change_count;
        }
        statistics.forget_gains();
    }

    /// The mean received power through each of `taps`, in dBm. The list is empty if any of those taps carried
    /// no frame.
    fn received_dbm(&self, taps: &[usize], wideband: bool, full_scale_dbm: f64) -> Vec<f64> {
        let mean =
            |&tap| self.sums.get(&(tap, wideband)).map(|(sum, count)| to_db(sum / count) + full_scale_dbm);
        taps.iter().map(mean).collect::<Option<_>>().unwrap_or_default()
    }
}

/// Warns of the impairments that defeat even the most robust mode that link adaptation may choose, and
/// returns those warnings.
fn explain_failure(
    flowgraph: &Flowgraph,
    adapts: Adapts,
    sweep: &Sweep,
    taps: &[usize],
) -> Result<Vec<String>> {
    let (mut sturdiest, set) = (flowgraph.clone(), flowgraph.modulation);
    if adapts.nt.is_some() || adapts.psk {
        let nt = if adapts.nt.is_some() { 1 } else { set.nt() };
        sturdiest.modulation = Modulation::new(nt, if adapts.psk { 2 } else { set.psk() })?;
    }
    if adapts.fec {
        sturdiest.fec = Fec::Ldpc(LdpcRate::OneThird);
    }
    let taps = &taps[..sturdiest.modulation.nt().min(taps.len())];
    Ok(EmulatedLink::new(&sturdiest.with_planned_format(taps, false), sweep, taps).warnings)
}

/// Runs a workload to one UE for each of the `clients`, and calls `watch` with the air time after each step. Packets
/// come from real programs, so they are carried at the pace of the wall clock.
pub(super) fn run(
    (flowgraph, destination): (&Flowgraph, &Destination),
    (workload, clients): (Workload, Vec<Box<dyn Client>>),
    interfaces: Vec<String>,
    control: &mut Control,
    mut watch: impl FnMut(f64, &Station),
) -> Result<EmulatedRun> {
    let (settings, cancel) = (workload.settings(flowgraph, false)?, control.cancel.clone());
    let adapts = settings.adapts;
    let (sample_rate, expected_users) = (settings.link.sample_rate, clients.len() as u8);
    let mut reception = Reception::open(destination, Some(flowgraph.symbol_rate()))?;
    reception.log.describe(flowgraph);
    reception.begin_emulated(destination, &flowgraph.each_user()[..clients.len()])?;
    let (mut station, mut air) = flowgraph.emulated_cell(
        settings,
        (workload.service, clients),
        (reception, destination.wants_detail()),
    )?;
    station.set_scheduler(workload.scheduling.scheduler());
    station = air.sink.log.observe(station, true);

    // A single user starts from the same initial sweep that every other job makes of this channel. With
    // several users, each is swept during the run instead.
    let first = flowgraph.each_user().swap_remove(0);
    let sweep = first.sweep();
    let mut taps = first.choose_taps(&sweep);
    if expected_users == 1 {
        station.start_from(1, &sweep.rssi_db, &taps);
        taps = first_taps(&station).tap_order;
        air.sink.log.sweep(LoggedSweep::opening(1, &sweep, &taps))?;
    }
    // The link budget applies to a single mode, so its warnings are left out when the link adapts its mode.
    let mut link = if adapts == Adapts::default() {
        EmulatedLink::new(&first, &sweep, &taps)
    } else {
        EmulatedLink::swept(&first, &sweep)
    };
    let mut board = Dashboard::new(link.title());
    (board.interfaces, board.level_unit) = (interfaces, ("dBm", first.uplink().full_scale_dbm()));
    (board.size, board.duration) = (workload.size, workload.duration);
    air.pacer = (station.service.kind() == ServiceKind::Packets).then(|| Pacer::new(&cancel));

    let mut tell = |station: &Station, air: &EmulatedAir<Reception>, is_last| {
        board.update(
            air.time(),
            Some(station),
            &Vec::from_iter(air.ues.iter().map(|ue| ue.terminal.endpoint())),
        );
        board.tell(station, (air.now(), is_last), control, |view: &mut View| {
            air.sink.show(view);
            view.readings.extend(air.pacer.iter().map(|pacer| ("Emulator", spell_speed(pacer.speed()))));
        });
    };
    let mut gains = TapGains::default();
    let exit = station.run(&mut air, &cancel, |station, air| {
        // Collect tap gains only with a single user, since the statistics of several users would be mixed up.
        if let Some(user) = station.users.get(1).filter(|_| expected_users == 1) {
            gains.add(user, &mut air.sink.statistics);
        }
        watch(air.time(), station);
        tell(station, air, false);
        !air.sink.log.has_failed()
    })?;
    air.ues.iter_mut().for_each(|ue| ue.terminal.count_input_drops());
    tell(&station, &air, true);

    let (exit, ending) = conclude(&station, exit, &air.ues[0].terminal);
    if ending == Ending::Failed && adapts != Adapts::default() {
        link.warnings = explain_failure(&first, adapts, &sweep, &taps)?;
    }
    let (air_time, running_time) = (air.time(), station.running_time(air.now()));
    let rejected = station.rejected + air.ues.iter().map(|ue| ue.terminal.rejected()).sum::<u64>();
    let frames = total(&station, |user| user.endpoint.outbound().frames);
    air.sink.expects_failures = ending == Ending::Whole && adapts != Default::default();
    if let Some(used) = usual(&station) {
        air.sink.report_on(used.mode);
        link.conditions.set_mode(used.mode);
        taps.clone_from(&used.first_taps);
    }
    let (received, _) = air.sink.finish_in_order(Some(frames), ending)?;
    link.tap_received_dbm = gains.received_dbm(
        &first_taps(&station).taps,
        link.conditions.wideband,
        first.emulator().full_scale_dbm(),
    );
    Ok(EmulatedRun {
        run: StationRun { station, exit, air_time, running_time, sample_rate, expected_users },
        link,
        sweep,
        first_taps: taps,
        received,
        board,
        rejected,
        real_time_factor: air.pacer.as_ref().map(Pacer::speed),
    })
}

/// `padsm link` with a file, which goes to user 1, or with a load, which goes to every user.
pub fn emulate_link(link: &Link, control: &mut Control) -> Result<RunResult> {
    let (flowgraph, workload) =
        (&link.flowgraph, Workload::open(&link.payload, link.timeout, &link.scheduling)?);
    let users = flowgraph.each_user();
    let served = if workload.service.kind() == ServiceKind::File { 1 } else { users.len() };
    if served < users.len() {
        log::warn!(
            "a file goes to user 1 alone; --duration, --tun and --udp serve every user of geometry.users"
        );
    }
    require!(!link.track || served == 1, "--track follows one user; leave out geometry.users");
    let clients = (0..served).map(|_| Box::new(FileReceiver::default()) as _).collect();
    let (started, mut track) = (Instant::now(), link.track.then(Track::default));
    let watch = |time, station: &Station| track.iter_mut().for_each(|track| track.add(time, station));
    let EmulatedRun { run, link: emulated, sweep, first_taps: opening_taps, received, rejected, .. } =
        run((flowgraph, &link.destination), (workload, clients), Vec::new(), control, watch)?;
    let (elapsed, (sent, mut two_way)) = (started.elapsed().as_secs_f64(), run.summary());
    two_way.frames_rejected = rejected;

    let opening = crate::run::taps::explain(flowgraph, &sweep, &opening_taps);
    let compare =
        |track: Track| track.compare_with_held_taps(&users[0], &run.station, &opening_taps, control);
    Ok(RunResult {
        emulated: Some(emulated),
        mode: usual(&run.station).map(|used| ModeReport::of(used.mode)),
        taps: first_taps(&run.station),
        two_way: Some(two_way),
        tracking: track.map(compare).transpose()?.flatten(),
        ..RunResult::new(opening, received, sent, elapsed)
    })
}
