//! One-way runs choose their frame format, and the test pattern follows a moving UE.

use crate::flowgraph::Flowgraph;
use crate::jobs::{Control, Link, Payload, RunResult, Transmit};

fn flowgraph(name: &str, settings: &[&str]) -> Flowgraph {
    Flowgraph::shipped(name).unwrap().with(settings).unwrap()
}

fn pattern(name: &str, settings: &[&str]) -> RunResult {
    Link::new(flowgraph(name, settings), Payload::TestPattern(Some(4))).run(&mut Control::new()).unwrap()
}

/// Whether the frames were wideband ones, and how many arrived.
fn outcome(settings: &[&str]) -> (bool, u64) {
    let result = pattern("office", settings);
    let (mode, conditions) = (result.mode.unwrap(), result.emulated.unwrap().conditions);
    assert_eq!((mode.psk, mode.fec, mode.wideband), (8, "none", conditions.wideband));
    (mode.wideband, result.received.frames_ok)
}

#[test]
fn link_takes_wideband_frames_for_the_taps_delays_and_for_echoes() {
    assert_eq!(outcome(&[]), (false, 4));
    assert_eq!(outcome(&["waveform.symbol_rate=20M"]), (true, 4));
    assert_eq!(outcome(&["waveform.symbol_rate=20M", "channel.tap_delays=false"]), (false, 4));
    assert_eq!(
        outcome(&["waveform.symbol_rate=50M", "modem.nt=1", "channel.echoes=60ns", "channel.seed=4"]),
        (true, 4)
    );
}

#[test]
fn the_measured_spread_is_that_of_the_geometry() {
    let canyon = flowgraph("canyon", &["waveform.symbol_rate=10M"]);
    let result = pattern("canyon", &["waveform.symbol_rate=10M"]);
    let true_slots = canyon.fading().delay_span(&result.taps.taps, true) * 10e6;
    let measured_slots = result.dispersion.unwrap().measured_spread_slots;
    assert!(true_slots > 1.0 && (measured_slots - true_slots).abs() < 0.1, "{measured_slots} {true_slots}");
}

#[test]
fn link_keeps_plain_frames_if_they_are_set_or_if_wideband_frames_would_not_help() {
    for setting in ["modem.wideband=false", "modem.detector=feedback"] {
        assert!(!outcome(&["waveform.symbol_rate=20M", setting]).0, "{setting}");
    }
    for fault in ["channel.speed=100", "switch.skew=0.5", "radio.power=-44", "radio.power=-70"] {
        assert!(!outcome(&[fault]).0, "{fault}");
    }
}

#[test]
fn tx_goes_by_the_geometry_and_the_rate() {
    let folder = tempfile::tempdir().unwrap();
    let is_wideband = |settings: &[&str]| {
        let (payload, name) = (Payload::TestPattern(Some(1)), folder.path().join("sent"));
        let result =
            Transmit::to_recording(flowgraph("office", settings), payload, name).run(&mut Control::new());
        serde_json::to_value(result.unwrap()).unwrap()["wideband"].as_bool().unwrap()
    };
    assert!(!is_wideband(&[]) && is_wideband(&["waveform.symbol_rate=20M"]));
    assert!(!is_wideband(&["waveform.symbol_rate=20M", "modem.wideband=false"]));
    // Neighbouring taps are 1 m apart, and the ends of the waveguide 15 m.
    let two_taps = |taps| is_wideband(&["waveform.symbol_rate=10M", "modem.nt=2", taps]);
    assert!(!two_taps("selection.taps=7,8") && two_taps("selection.taps=0,15"));
}

#[test]
fn the_test_pattern_follows_a_moving_ue_unless_the_taps_are_held() {
    let settings =
        ["channel.moving=true", "channel.speed=20", "geometry.ue=[0,3,1.5]", "selection.period=50ms"];
    let moving =
        flowgraph("office", &[&settings[..], &["radio.power=-10", "modem.frame_bytes=500"]].concat());
    let mut link = Link { track: true, ..Link::new(moving, Payload::TestPattern(Some(1100))) };
    let result = link.run(&mut Control::new()).unwrap();
    let (following, tracking) = (result.following.unwrap(), result.tracking.unwrap());
    assert!(result.first_taps.taps[3] < 8 && result.taps.taps[0] > 7, "{:?}", following.tap_changes);
    assert!(2.0 * tracking.frame_loss < tracking.frame_loss_fixed, "{tracking:?}");
    assert_eq!(result.received.frames_missing + result.received.later_frames, 0);

    (link.arq, link.track, link.payload) = (false, false, Payload::TestPattern(Some(150)));
    assert!(link.run(&mut Control::new()).unwrap().following.is_none());
}
