//! Tests of rate adaptation, through the emulator.

use num_complex::Complex32;
use padsm_common::error::Result;
use padsm_mac::application::{FileReceiver, LoadGenerator};
use padsm_mac::{Air, Mode, Timing};
use padsm_phy::selection::Listener;
use padsm_phy::waveform::Feed;

use crate::air::EmulatedAir;
use crate::flowgraph::{Channel, Flowgraph};
use crate::jobs::{Cancel, Control, Link, Payload, RunResult, UserReport};

fn office(settings: &[&str]) -> Flowgraph {
    Flowgraph::shipped("office").unwrap().with(settings).unwrap()
}

/// Runs full-buffer downlink traffic in the office for about a million slots, and returns the user's report.
fn run(settings: &[&str]) -> RunResult {
    let flowgraph = office(settings);
    let load = Payload::Load(1.2e6 / flowgraph.symbol_rate());
    Link::new(flowgraph, load).run(&mut Control::new()).unwrap()
}

fn load(settings: &[&str]) -> UserReport {
    run(settings).two_way.unwrap().goodput.users.remove(0)
}

fn send_file(flowgraph: Flowgraph, bytes: usize) -> RunResult {
    Link::new(flowgraph, Payload::Bytes(vec![7; bytes].into())).run(&mut Control::new()).unwrap()
}

#[test]
fn a_clean_link_beats_the_papers_mode_and_a_weak_one_takes_a_code() {
    let (fixed, clean, weak) = (load(&super::FIXED_MODE), load(&[]), load(&["radio.power=-38"]));
    assert!(clean.goodput_bps > 1.15 * fixed.goodput_bps && clean.mode.unwrap().psk == 16);
    assert!(weak.goodput_bps > 1.5e6 && weak.mode.as_ref().unwrap().fec != "none", "{:?}", weak.mode);
}

#[test]
fn what_is_set_stays_fixed() {
    let user = load(&["radio.power=-30", "modem.nt=2", "modem.wideband=false", "modem.frame_bytes=700"]);
    assert!(
        user.timeline
            .iter()
            .all(|step| (step.mode.nt, step.mode.wideband, step.mode.frame_bytes) == (2, false, 700))
    );
    assert!(user.goodput_bps > 2e6);
}

#[test]
fn echoes_call_for_wideband_frames_and_a_dead_switch_for_one_tap() {
    let echoing = load(&["waveform.symbol_rate=50M", "channel.echoes=auto", "switch.settling=2ns"]);
    assert!(echoing.goodput_bps > 130e6 && echoing.mode.unwrap().wideband, "{}", echoing.goodput_bps);
    let stuck = load(&["switch.stuck_at=7"]);
    assert!(stuck.goodput_bps > 6e6 && stuck.mode.unwrap().nt == 1, "{}", stuck.goodput_bps);
}

#[test]
fn random_loss_does_not_slow_the_mode_down() {
    let user = load(&["channel.frame_loss=0.2"]);
    assert!(user.mode.as_ref().is_some_and(|mode| (mode.psk, mode.fec) == (16, "none")), "{:?}", user.mode);
}

#[test]
fn data_flows_again_within_50_ms_of_a_sudden_fade() {
    for start in [0.2, 0.21, 0.22] {
        let user = load(&["radio.power=-18.4", &format!("channel.events={start} s to 9 s by 15 dB")]);
        // A timeline entry is stamped when its turn is acknowledged. So look for the first entry whose
        // predecessor already lies after the fade's start.
        let recovers = |pair: &&[crate::jobs::Moment]| pair[0].time_s > start && pair[1].goodput_bps > 0.0;
        let began = user.timeline.windows(2).find(recovers).unwrap()[0].time_s;
        assert!(began < start + 0.04, "{start}: {began}");
    }
}

#[test]
fn the_taps_step_aside_as_a_blocker_walks_past() {
    let user = load(&["radio.power=-25", "channel.blocker=20 m/s", "channel.blocker_loss=40 dB"]);
    // The blocker shades tap 9, the strongest, from 0.45 s to 0.6 s.
    assert!(
        user.tap_changes.iter().any(|change| change.time_s > 0.45 && !change.taps.contains(&9)),
        "{:?}",
        user.tap_changes
    );
    assert!(
        user.timeline.windows(2).all(|pair| pair[1].time_s < pair[0].time_s + 0.1) && user.goodput_bps > 4e6
    );
}

#[test]
fn every_list_of_taps_in_a_report_has_the_reported_nt() {
    let cases: [&[&str]; 4] = [
        &[],
        &["radio.power=-42"],
        &["waveform.symbol_rate=20M"],
        &["selection.rule=separation", "radio.power=-42"],
    ];
    let nts = cases.map(|settings| {
        let result = run(settings);
        let (link, mode) = (result.emulated.unwrap(), result.mode.unwrap());
        let user = &result.two_way.unwrap().goodput.users[0];
        let lists = [&result.first_taps.taps, &result.taps.tap_order, &user.taps].map(Vec::len);
        assert_eq!(
            (lists, link.conditions.nt, link.tap_received_dbm.len()),
            ([mode.nt; 3], mode.nt, mode.nt)
        );
        assert_eq!(
            result.received.tap_delay_slots.map(|delays| delays.len()),
            mode.wideband.then_some(mode.nt)
        );
        mode.nt
    });
    assert!(nts[0] > 4 && nts[1] < 4 && nts[3] < 4, "{nts:?}");
}

#[test]
fn a_ue_at_the_limit_of_the_sturdiest_mode_joins_and_gets_its_file() {
    // The SNR is -1 dB, at which only frames with a lead-in are heard.
    let settings = ["waveform.symbol_rate=2M", "modem.wideband=auto", "channel.seed=11", "radio.power=-32.2"];
    let result = send_file(Flowgraph::shipped("factory-50").unwrap().with(&settings).unwrap(), 30_000);
    assert!(result.received.whole && result.throughput_bps > 350e3, "{:?}", result.two_way);
}

#[test]
fn a_hopeless_link_gives_up_after_two_seconds_on_the_air_and_names_the_cause() {
    for (settings, cause) in [
        (&["radio.power=-70"][..], "too weak"),
        (&["radio.full_scale=40dBm"], "rounding"),
        (&["switch.stuck_at=7", "modem.nt=4"], "switch"),
    ] {
        let result = send_file(office(settings), 10_000);
        let error = result.two_way.unwrap().error.unwrap();
        let first = result.emulated.unwrap().warnings.into_iter().next().unwrap_or(error);
        assert!(first.contains(cause) && result.sent.air_time_s < 2.2, "{settings:?}: {first}");
    }
}

#[test]
fn taps_that_look_alike_are_not_used_together() {
    // The two strongest taps have the same gains, so no set with both carries index bits.
    let gains = [[1.0, 1.0], [1.0, 1.0], [0.9, -0.9], [0.2, 0.8], [0.8, -0.1]];
    let path = |(tap, antenna): (usize, usize)| (tap, antenna, [1e-3 * gains[tap][antenna], 0.0], 0.0);
    let channel = Channel::new([5, 2], (0..10).map(|link| path((link / 2, link % 2)))).unwrap();
    let link = Link::new(office(&[]).with_channel(&channel).unwrap(), Payload::Load(0.5));
    let user = link.run(&mut Control::new()).unwrap().two_way.unwrap().goodput.users.remove(0);
    assert!(
        user.goodput_bps > 6e6 && !user.taps.starts_with(&[0, 1]),
        "{} {:?}",
        user.goodput_bps,
        user.mode
    );
}

#[test]
fn a_switch_that_settles_too_slowly_is_left_on_one_tap() {
    let user = load(&["switch.settling=900ns"]);
    assert!(user.goodput_bps > 6e6 && user.mode.as_ref().unwrap().nt == 1, "{:?}", user.mode);
}

#[test]
fn frames_get_shorter_when_the_channel_changes_within_one() {
    let settings = [
        "channel.speed=150",
        "channel.seed=2",
        "selection.taps=9,3,7,8",
        "modem.nt=4",
        "modem.psk=8",
        "modem.fec=none",
    ];
    let (free, long) = (load(&settings), load(&[&settings[..], &["modem.frame_bytes=1500"]].concat()));
    assert_eq!(free.mode.unwrap().frame_bytes, 375);
    assert!(free.goodput_bps > 1.2 * long.goodput_bps, "{} {}", free.goodput_bps, long.goodput_bps);
}

/// The emulator as a real-time radio on which some frames take three times their air time.
struct SlowAir {
    air: EmulatedAir<Vec<u8>>,
    is_slow: fn(&Feed) -> bool,
}

impl Air for SlowAir {
    fn timing(&self) -> Timing {
        Timing { real_time: true, ..self.air.timing() }
    }

    fn now(&self) -> u64 {
        self.air.now()
    }

    fn send(&mut self, frame: &Feed) -> Result<()> {
        let pause = if (self.is_slow)(frame) { 2 * frame.samples.len() as u64 } else { 0 };
        self.air.rest_until(self.air.now() + pause)?;
        self.air.send(frame)
    }

    fn turn(&mut self, tap: usize) -> Result<()> {
        self.air.turn(tap)
    }

    fn hear(&mut self, samples: &mut Vec<Complex32>) -> Result<()> {
        self.air.hear(samples)
    }

    fn rest_until(&mut self, time: u64) -> Result<()> {
        self.air.rest_until(time)
    }
}

impl Listener for SlowAir {
    fn listen(&mut self, tap: Option<usize>, discard: usize, samples: &mut [Complex32]) -> Result<()> {
        self.air.listen(tap, discard, samples)
    }

    fn position(&self) -> u64 {
        self.air.position()
    }
}

fn usual_mode_on_slow_air(settings: &[&str], is_slow: fn(&Feed) -> bool) -> Mode {
    let flowgraph = office(settings);
    let mut settings = flowgraph.station_settings(None, false).unwrap();
    settings.duration = 0.5;
    let applications = (Box::new(LoadGenerator) as _, vec![Box::new(FileReceiver::default()) as _]);
    let (mut station, air) = flowgraph.emulated_cell(settings, applications, (Vec::new(), false)).unwrap();
    station.run(&mut SlowAir { air, is_slow }, &Cancel::default(), |_, _| true).unwrap();
    station.users.get(1).unwrap().timeline.usual_mode().unwrap()
}

#[test]
fn a_mode_that_the_sequencer_or_the_far_processor_cannot_keep_up_with_is_left() {
    let moves_switch = |frame: &Feed| frame.codes.windows(2).filter(|pair| pair[0] != pair[1]).count() > 20;
    assert!(usual_mode_on_slow_air(&[], |_| false).modulation.nt() > 1);
    assert_eq!(usual_mode_on_slow_air(&[], moves_switch).modulation.nt(), 1);

    // A wideband frame is silent after its header.
    let needs_equaliser = |frame: &Feed| {
        let slot = padsm_phy::frame::wideband::HEADER.end + 16;
        frame.samples.get(4 * slot..4 * slot + 4).is_some_and(|slot| slot == [Complex32::ZERO; 4])
    };
    assert!(usual_mode_on_slow_air(&["radio.power=-41"], |_| false).wideband);
    assert!(!usual_mode_on_slow_air(&["radio.power=-41"], needs_equaliser).wideband);
}
