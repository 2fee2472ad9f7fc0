//! `bs` and `ue` as two processes.

use std::io::{BufRead, BufReader};

use super::bench::{B210, Background, Bench, PLUTO_IN_BAND, PLUTO_SEQUENCER, Setup, X310};
use crate::packets::{Host, exchange};

fn bs(bench: &Bench) -> Background {
    bench.base_station("bs", "", &format!("--input in --fec none --gain {}", bench.setup.gain))
}

fn ue(bench: &Bench, flags: &str) -> Background {
    let Setup { profile, gain, .. } = bench.setup;
    let device = format!("driver=padsm,air=air,profile={profile}");
    bench.start(&format!("ue link.toml --json --device {device} --gain {gain} --output out {flags}"))
}

/// Waits until a UE run with `--verbose` logs frame number `frame`, and then keeps draining its log in the
/// background.
fn wait_for_frame(ue: &mut Background, frame: usize) {
    let mut log = BufReader::new(ue.child().stderr.take().unwrap()).lines();
    assert!(log.any(|line| line.unwrap().starts_with(&format!("frame {frame}: good"))));
    std::thread::spawn(move || log.count());
}

#[test]
fn a_file_arrives_whole_on_swept_taps_whichever_end_starts_first() {
    for (setup, frames, ue_first) in
        [(B210, 6, true), (PLUTO_IN_BAND, 60, false), (PLUTO_SEQUENCER, 60, true), (X310, 60, false)]
    {
        let bench = Bench::new(setup);
        bench.sandbox.input(frames * setup.frame_bytes - 17);
        let mut first = if ue_first { ue(&bench, "") } else { bs(&bench) };
        bench.wait_for("rx", &mut first);
        let (bs, ue) = if ue_first { (bs(&bench), first) } else { (first, ue(&bench, "")) };
        let (bs, ue) = bench.assert_whole((bs.wait().exits(0), ue.wait()));
        assert_eq!(ue["frames_ok"], frames);
        let nt = bs["taps"].as_array().unwrap().len();
        assert_eq!(
            bs["taps"],
            bench.sandbox.run(&format!("sweep --nt {nt} --json")).json()["taps"],
            "{setup:?}"
        );
    }
}

#[test]
fn either_end_may_be_killed_and_started_again() {
    for (setup, frames) in [(PLUTO_IN_BAND, 200), (B210, 16)] {
        let bench = Bench::new(setup);
        bench.sandbox.input(frames * setup.frame_bytes);
        let (mut first_ue, first_bs) = (ue(&bench, "--verbose"), bs(&bench));
        wait_for_frame(&mut first_ue, 2);
        drop(first_ue);
        let mut second_ue = ue(&bench, "--verbose");
        wait_for_frame(&mut second_ue, 2);
        drop(first_bs);
        let (bs, _) = bench.assert_whole((bs(&bench).wait().exits(0), second_ue.wait()));
        assert!(bs["resumed_at"].as_u64().unwrap() > 0, "{bs}");
    }
}

#[test]
fn datagrams_cross_two_radios_both_ways_and_again_after_either_end_is_killed() {
    for setup in [PLUTO_IN_BAND, X310] {
        let (bench, hosts, gain) = (Bench::new(setup), [Host::new(), Host::new()], setup.gain);
        let bs = || bench.base_station("bs", "", &format!("--gain {gain} {}", hosts[0].flag()));
        let ue = || bench.ue("ue", "", &format!("--gain {gain} {}", hosts[1].flag()));
        let (first_ue, first_bs) = (ue(), bs());
        exchange(&hosts, 1);
        drop(first_ue);
        let ue = ue();
        exchange(&hosts, 2);
        drop(first_bs);
        let bs = bs();
        exchange(&hosts, 3);
        let (bs, ue) = (bs.interrupt().exits(0).json(), ue.interrupt().exits(0).json());
        assert!(
            bs["uplink"]["packets"].as_u64() > Some(0) && ue["downlink"]["packets"].as_u64() > Some(1),
            "{bs}{ue}"
        );
        bench.assert_left_safe();
    }
}

#[test]
fn two_ues_share_a_load_and_a_ue_with_another_key_is_told_so() {
    let bench = Bench::new(PLUTO_IN_BAND);
    let start = |flags: &str| bench.ue("ue", "", &format!("--gain 45 {flags}"));
    let (ues, stranger) = ([start("--id 1"), start("--id 9")], start("--key other"));
    let bs = bench.base_station("bs", "", "--gain 45 --duration 4").wait().exits(0).json();
    for (ue, (user, id)) in ues.into_iter().zip(bs["users"].as_array().unwrap().iter().zip([1, 9])) {
        let ue = ue.wait().exits(0).json();
        assert!(ue["id"] == id && user["id"] == id && ue["frames_ok"].as_u64() > Some(20), "{bs}{ue}");
    }
    assert_eq!(stranger.interrupt().says("another key").says("copy other over").json()["frames_ok"], 0);
}

#[test]
fn an_open_link_carries_a_file_and_a_keyed_end_names_the_difference() {
    let bench = Bench::new(PLUTO_IN_BAND);
    bench.sandbox.input(3000);
    let open = ue(&bench, "--open");
    bench
        .base_station("bs", "", "--input in --gain 45 --timeout 1")
        .wait()
        .exits(1)
        .says("give --open to both");
    let bs = bench.base_station("bs", "", "--input in --gain 45 --open").wait();
    bench.assert_whole((bs, open.wait().says("uses a key")));
}

#[test]
fn an_end_that_is_alone_gives_up_when_told_to() {
    let bench = Bench::new(PLUTO_IN_BAND);
    bench.sandbox.input(10);
    ue(&bench, "--timeout 0.2").wait().exits(1).says("no poll");
    bench.base_station("bs", "", "--input in --timeout 0.2").wait().exits(1).says("no answer from the UE");
    let flags = Host::new().flag() + " --timeout 0.2";
    bench.ue("ue", "", &flags).wait().exits(1).says("no poll");
    bench.base_station("bs", "", &flags).wait().exits(1).says("no answer from the UE");
    bench.assert_left_safe();
    bench.base_station("bs", "", "--input in --switch none").wait().exits(2).says("add --switch");
    assert!(!bench.sandbox.path("out").exists());
}

#[test]
fn a_base_station_logs_its_frames_and_sweeps_and_a_ue_logs_the_same_frames() {
    let bench = Bench::new(PLUTO_IN_BAND);
    bench.sandbox.input(8 * PLUTO_IN_BAND.frame_bytes);
    let flags = format!("--input in --gain {} --frame-log bs --sweep-log sweeps.csv", bench.setup.gain);
    let (bs, ue) = (bench.base_station("bs", "", &flags), ue(&bench, "--frame-log ue"));
    let (bs, _) = bench.assert_whole((bs.wait().exits(0), ue.wait()));
    let (up, down): (Vec<_>, Vec<_>) =
        crate::logs::lines(&bench.sandbox, "bs").into_iter().partition(|line| line["uplink"] == true);
    assert!(bs["frames_sent"] == down.len() && down.iter().all(|line| line["taps"].is_array()), "{down:?}");
    assert!(up.iter().any(|line| line["control"] == true && line["channel"].is_array()), "{up:?}");
    let good = |lines: &[serde_json::Value]| {
        let good = lines.iter().filter(|line| line["ok"] == true && line["time_s"].is_number());
        Vec::from_iter(good.map(|line| [line["frame"].clone(), line["bytes"].clone()]))
    };
    assert!(!good(&down).is_empty() && good(&down) == good(&crate::logs::lines(&bench.sandbox, "ue")));
    bench.sandbox.run("select sweeps.csv").exits(0);
}
