//! The link chooses its own mode, through the emulator.

use crate::flowgraph::Flowgraph;
use crate::jobs::{Control, Link, Payload, UserReport};

/// Keeps the downlink of the office full for about a million slots.
fn load(settings: &[&str]) -> UserReport {
    let flowgraph = Flowgraph::shipped("office").unwrap().with(settings).unwrap();
    let link = Link::new(flowgraph.clone(), Payload::Load(1.2e6 / flowgraph.symbol_rate()));
    link.run(&mut Control::new()).unwrap().two_way.unwrap().goodput.users.remove(0)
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
        // A step ends when its turn is confirmed. The first that is wholly in the fade began at the step before.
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
