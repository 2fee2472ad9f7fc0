//! Runs one end of the two-way link, a base station or a UE, on a radio.

use super::dashboard::Dashboard;
use super::report::StationRun;
use super::{Security, Workload};
use crate::flowgraph::{Flowgraph, Medium};
use crate::jobs::{Control, Destination, RadioReport, Received, View};
use crate::run::{Ending, Reception, RunLog};
use crate::text::si;
use padsm_common::error::{Error, Result, require};
use padsm_mac::application::{Client, FileState};
use padsm_mac::message::ServiceKind;
use padsm_mac::{Air, MAX_USERS, TapPolicy, Terminal};

/// How long a UE keeps answering after it has verified its file, in case its last answer was lost, as a share
/// of the default timeout.
const LINGER: f64 = 0.1;
/// The seconds without a poll after which a UE's live view reports the silence.
const SILENCE: f64 = 1.0;
const CORRUPT: &str = "what arrived fails the whole-file check (its CRC-32 differs from the input's); make sure that the \
     input does not change while it is sent, and start both ends again";
const NO_FILE: &str =
    "the base station sent generated data and no file; give it --input, or leave --output out";

/// Runs a base station until its workload is over, its timeout passes or it is cancelled.
pub(super) fn run_station(
    flowgraph: &Flowgraph,
    (device, security, destination): (&str, &Security, &Destination),
    workload: Workload,
    board: &mut Dashboard,
    control: &mut Control,
) -> Result<(StationRun, RadioReport)> {
    let (mut settings, cancel) = (workload.settings(flowgraph, true)?, control.cancel.clone());
    let log = RunLog::open(destination, Some(flowgraph.symbol_rate()))?;
    log.describe(flowgraph);
    let (available, sample_rate) = (flowgraph.available_taps()?, settings.link.sample_rate);
    let taps =
        if let TapPolicy::Hold(taps) = &settings.policy { taps.clone() } else { (0..available).collect() };
    if !flowgraph.has_switch() {
        (settings.policy, settings.adapts.nt) = (TapPolicy::Hold(vec![taps[0]]), None);
    }
    let mut radio = flowgraph.open_transceiver(device, &taps, &cancel)?;
    let mut station =
        flowgraph.station(settings, workload.service, security.credentials()?, Medium::Radio)?;
    station.set_scheduler(workload.scheduling.scheduler());
    station = log.observe(station, false);
    (board.size, board.duration) = (workload.size, workload.duration);

    let mut tell = |station: &_, now: u64, is_last| {
        board.update(now as f64 / sample_rate, Some(station), &[]);
        board.tell(station, (now, is_last), control, |_| {});
    };
    let exit = station.run(&mut radio, &cancel, |station, radio| {
        tell(station, radio.now(), false);
        !log.has_failed()
    });
    // A packet link has no natural end, so Ctrl-C counts as finishing it.
    log.finish(
        exit.as_ref().is_ok_and(|exit| exit.is_some() || station.service.kind() == ServiceKind::Packets),
    )?;
    let exit = exit?;
    let (now, device) = (radio.now(), radio.read_back().clone());
    tell(&station, now, true);
    let (air_time, running_time) = (now as f64 / sample_rate, station.running_time(now));
    let run = StationRun { station, exit, air_time, running_time, sample_rate, expected_users: 0 };
    let calibrated_advance_slots = radio.calibrated_advance();
    let report = RadioReport::new(&device, Some(flowgraph.switch_name()), radio.close()?);
    Ok((run, RadioReport { calibrated_advance_slots, ..report }))
}

/// The settings of a UE on a radio.
pub(super) struct UeSetup<'a> {
    pub flowgraph: &'a Flowgraph,
    pub device: &'a str,
    pub security: &'a Security,
    pub id: Option<u8>,
    pub threads: Option<usize>,
    pub destination: &'a Destination,
    /// The user's timeout: the seconds without a poll after which the UE gives up.
    pub timeout: Option<f64>,
}

/// The state of a UE after its run.
pub(super) struct UeRun {
    pub terminal: Terminal,
    pub radio: RadioReport,
    pub received: Received,
    pub air_time: f64,
    pub ending: Ending,
    pub error: Option<String>,
}

/// The error message of a UE that has had no poll for `timeout` seconds.
fn no_poll(terminal: &Terminal, timeout: f64) -> String {
    let advice =
        "check that `padsm bs` runs with the same flowgraph and has room for this UE, and check its --gain";
    format!("gave up after {} with no poll; {}", si(timeout, "s"), terminal.objection().unwrap_or(advice))
}

/// Runs a UE until its file or load is over, its timeout passes or it is cancelled.
pub(super) fn run_ue(
    setup: &UeSetup,
    client: Box<dyn Client>,
    board: &mut Dashboard,
    control: &mut Control,
) -> Result<UeRun> {
    let UeSetup { flowgraph, device, security, id, threads, destination, timeout } = *setup;
    require!(
        id.is_none_or(|id| (1..=MAX_USERS).contains(&id)),
        "a UE's id runs from 1 to {MAX_USERS}; correct --id"
    );
    let mut reception = Reception::open(destination, Some(flowgraph.symbol_rate()))?;
    reception.log.describe(flowgraph);
    let mut radio = flowgraph.open_transceiver(device, &[], &control.cancel)?;
    let receiver = flowgraph
        .receiver_on(Medium::Radio, radio.antennas())?
        .with_constellation(destination.constellation)
        .with_blocks(reception.log.has_frames())
        .with_threads(padsm_common::parallel::threads(threads)?);
    let carries_packets = client.kind() == ServiceKind::Packets;
    // On a radio the UE receives on all its antennas, but sends only from the first.
    let mut fitted = flowgraph.clone();
    fitted.nr = radio.antennas();
    let mut terminal = fitted.terminal((client, id), security.credentials()?, (receiver, 1))?;

    let patience = flowgraph.timeout(timeout.or(carries_packets.then_some(0.0)), true);
    let (linger, sample_rate) = (LINGER * flowgraph.timeout(None, true), flowgraph.setup.sample_rate());
    let (mut polls, mut polled_at, mut failure) = (0, 0.0, None);
    let (has_expired, air_time) = loop {
        reception.log.set_clock(radio.now() as f64 / sample_rate);
        match terminal.serve(&mut radio, &mut reception) {
            Err(Error::Unfinished(_)) if control.is_cancelled() => {}
            Err(error @ Error::Device(_)) => failure = Some(error),
            served => served?,
        }
        let time = radio.now() as f64 / sample_rate;
        if std::mem::replace(&mut polls, terminal.polls()) < polls {
            polled_at = time;
        }
        let is_checked = terminal.file() != FileState::Incomplete;
        let is_done = !carries_packets
            && terminal.is_closed()
            && (is_checked || terminal.service() == Some(ServiceKind::Load));
        // Without a stated timeout, the UE waits for its first poll for ever.
        let has_expired =
            (polls > 0 || timeout.is_some()) && time - polled_at > if is_checked { linger } else { patience };
        let is_last = is_done || has_expired || failure.is_some() || control.is_cancelled();
        if is_last {
            terminal.count_input_drops();
        }
        board.update(time, None, &[terminal.endpoint()]);
        let show = |view: &mut View| {
            view.title = "padsm ue".into();
            reception.show(view);
            let silence = (time - polled_at > SILENCE)
                .then(|| format!("no poll for {}", si((time - polled_at).round(), "s")));
            let problem = if polls == 0 { Some("waiting for the base station".into()) } else { silence };
            if carries_packets {
                board.show_packets(
                    problem,
                    &terminal.id().map_or(String::new(), |id| format!(", as user {id}")),
                    view,
                );
            }
        };
        let done = if carries_packets { board.packets() } else { reception.statistics.frames_ok };
        if is_last {
            control.finish(done, show);
            break (has_expired, time);
        }
        control.show(done, None, show);
    };

    let is_load_over =
        terminal.is_closed() && terminal.service() == Some(ServiceKind::Load) && !carries_packets;
    let (ending, error) = match terminal.file() {
        FileState::Verified => (Ending::Whole, None),
        FileState::Corrupt => (Ending::Failed, Some(CORRUPT.into())),
        _ if is_load_over && destination.wants_payload() => (Ending::Failed, Some(NO_FILE.into())),
        _ if has_expired => (Ending::Failed, Some(no_poll(&terminal, patience))),
        _ if failure.is_none() && (is_load_over || carries_packets) => (Ending::Whole, None),
        _ => (Ending::Interrupted, None),
    };
    reception.expects_failures = ending == Ending::Whole;
    let ((received, _), device) = (reception.finish_in_order(None, ending)?, radio.read_back().clone());
    let radio = RadioReport::new(&device, None, failure.map_or_else(|| radio.close(), Err)?);
    Ok(UeRun { terminal, radio, received, air_time, ending, error })
}
