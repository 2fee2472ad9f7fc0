//! Tests that each injected radio fault ends in recovery or a clear error, and never in wrong data.

use super::bench::{B210, Bench, PLUTO_IN_BAND, PLUTO_SEQUENCER, SETUPS, Setup, X310};

/// Returns the number of frames to send, and the sample count at which to inject the fault: a few frames in,
/// in the middle of a frame.
fn plan(setup: Setup) -> (usize, usize) {
    if setup.switch == "gpio" { (8, 170_000) } else { (400, 105_000) }
}

#[test]
fn harmless_habits_cost_no_frame() {
    for (setup, tx, rx) in [
        (PLUTO_IN_BAND, ",fault=stuck-tail+junk", ",offset=20e3"),
        (PLUTO_SEQUENCER, ",fault=stuck-tail+junk", ",offset=-20e3"),
        (X310, ",fault=held-carrier+junk", ""),
        (B210, ",fault=held-carrier+junk", ",offset=20e3"),
    ] {
        let bench = Bench::new(setup);
        bench.assert_whole(bench.transfer(4, [tx, rx], ""));
    }
}

#[test]
fn the_link_carries_on_after_a_broken_burst() {
    for (setup, fault, key) in [
        (B210, "underflow", Some("underflows")),
        (B210, "late-burst", Some("late_bursts")),
        (X310, "underflow", Some("underflows")),
        (X310, "late-burst", Some("late_bursts")),
        (X310, "missed-trigger", Some("missed_triggers")),
        (Setup { switch: "in-band", profile: "b210", gain: 45, ..X310 }, "underflow", Some("underflows")),
        (PLUTO_SEQUENCER, "missed-trigger", Some("missed_triggers")),
        (PLUTO_SEQUENCER, "underflow", Some("missed_triggers")),
        // Expect no error count here: a Pluto reports no underflows, and in-band switching cannot lose step.
        (PLUTO_IN_BAND, "underflow", None),
    ] {
        let (bench, (frames, after)) = (Bench::new(setup), plan(setup));
        let flags = format!("--switch {}", setup.switch);
        let (tx, rx) = bench.transfer(frames, [&format!(",fault={fault},after={after}"), ""], &flags);
        let (tx, rx) = (tx.exits(0).json(), rx.exits(1).json());
        assert!(key.is_none_or(|key| tx[key].as_u64() > Some(0)), "{setup:?} {fault}: {tx}");
        // padsm checks only about twice a second that the sequencer is in step, so a missed trigger can cost
        // many frames.
        let most = if key == Some("missed_triggers") { 280 } else { 2 };
        let lost = frames as u64 - rx["frames_ok"].as_u64().unwrap();
        assert!((1..=most).contains(&lost) && rx["last_frame_seen"] == true, "{setup:?} {fault}: {rx}");
        bench.assert_nothing_wrong();
        bench.assert_left_safe();
    }
}

#[test]
fn the_receiver_carries_on_after_lost_samples_and_after_a_stall() {
    // Start the transmitter first, so that the receiver's fault occurs while frames are on the air.
    for (setup, fault, overflows, restarts) in
        [(X310, "overflow", 1, 1), (PLUTO_IN_BAND, "overflow", 0, 1), (PLUTO_IN_BAND, "lost-samples", 0, 0)]
    {
        let bench = Bench::new(setup);
        let mut tx = bench.tx("", "--frames 0");
        bench.wait_for("tx", &mut tx);
        let mut rx = bench.ue("rx", &format!(",fault={fault},after=500000"), "--verbose");
        let log = std::io::BufReader::new(rx.child().stderr.take().unwrap());
        let mut good =
            std::io::BufRead::lines(log).map(Result::unwrap).filter(|line| line.contains(": good"));
        assert!(good.nth(100).is_some(), "{setup:?} {fault}");
        let rx = std::thread::scope(|scope| {
            scope.spawn(|| good.count());
            rx.interrupt().exits(1).json()
        });
        assert_eq!([&rx["overflows"], &rx["stream_restarts"]], [overflows, restarts], "{setup:?} {fault}");
        assert!(rx["frames_bad"].as_u64() > Some(0), "{setup:?} {fault}: {rx}");
    }
}

#[test]
fn gpio_that_falls_behind_is_reported() {
    let bench = Bench::new(B210);
    let tx = bench.tx(",fault=slow-gpio,after=1", "--frames 2").wait().exits(0).says("late GPIO frames");
    assert!(tx.json()["late_gpio_frames"].as_u64() > Some(0));
    bench.assert_left_safe();
}

#[test]
fn a_transmitter_that_cannot_go_on_says_why() {
    for (setup, fault, message) in [
        (B210, "queue-timeout", "command queue"),
        (B210, "vanish", "unplugged"),
        (X310, "vanish", "unplugged"),
        (X310, "port-vanish", "the sequencer on air/sequencer"),
        (PLUTO_SEQUENCER, "port-vanish", "the sequencer on air/sequencer"),
        (PLUTO_IN_BAND, "vanish", "unplugged"),
        (PLUTO_IN_BAND, "stall", "takes no samples"),
    ] {
        let (bench, (frames, after)) = (Bench::new(setup), plan(setup));
        let (tx, rx) = bench.transfer(frames, [&format!(",fault={fault},after={after}"), ""], "");
        tx.exits(1).says(message);
        rx.exits(1);
        bench.assert_nothing_wrong();
        if fault == "queue-timeout" {
            bench.assert_left_safe();
        }
    }
}

#[test]
fn a_receiver_or_a_sweep_that_cannot_go_on_says_why() {
    for setup in SETUPS {
        let bench = Bench::new(setup);
        bench.ue("rx", ",fault=vanish,after=20000", "").wait().exits(1).says("unplugged");
        bench
            .base_station("sweep", ",fault=vanish,after=100000", "--continuous")
            .wait()
            .exits(1)
            .says("unplugged");
    }
    let bench = Bench::new(X310);
    bench.ue("rx", ",fault=stall,after=20000", "").wait().exits(1).says("gives no samples");
    bench
        .base_station("sweep", ",fault=port-vanish,after=100000", "--continuous")
        .wait()
        .exits(1)
        .says("the sequencer on");
    bench.ue("rx", "", "--timeout 0.05").wait().exits(1).says("nothing decoded");
}

#[test]
fn faults_that_show_at_the_start_are_named() {
    for (setup, fault, status, message) in [
        (B210, "dead-pins", 1, "GPIO pins do not follow"),
        (X310, "dead-pins", 1, "no trigger reaches the sequencer"),
        (PLUTO_SEQUENCER, "no-trigger", 1, "RF detector"),
        (X310, "wrong-rate", 2, "it gave 3.879 MS/s"),
    ] {
        let bench = Bench::new(setup);
        bench.tx(&format!(",fault={fault}"), "--frames 3").wait().exits(status).says(message);
        assert_eq!(bench.state()["transmitting"], false);
    }
}
