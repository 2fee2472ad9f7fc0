//! Tests of the sequencer's two bitstreams, and of the symbol rates at which it must load a frame before
//! playing it.

use serde_json::Value;

use super::bench::{B210_SEQUENCER, Bench, OFFICE, PLUTO_SEQUENCER, Setup, X310, X310_50};

/// The device arguments of a base station whose sequencer runs on the radio's reference clock.
const SHARED: &str = ",flowgraph=office.toml,bitstream=external";

/// The microseconds at which the frames in the log started.
fn starts(bench: &Bench, symbol_rate: f64) -> Vec<f64> {
    let log = String::from_utf8(bench.sandbox.read("log")).unwrap();
    let start = |line| serde_json::from_str::<Value>(line).unwrap()["start_sample"].as_f64().unwrap();
    log.lines().map(|line| 1e6 * start(line) / (X310_50.sps * symbol_rate)).collect()
}

#[test]
fn a_file_crosses_at_50_msym_per_second_as_fast_as_the_serial_line_allows() {
    let bench = Bench::with_echoes(X310_50);
    bench.sandbox.input(20 * X310_50.frame_bytes);
    let rx = bench.ue("rx", OFFICE, "--output out --frame-log log");
    let tx = bench.tx(SHARED, "--input in").wait().exits(0);
    let (tx, rx) = bench.assert_whole((tx, rx.wait()));
    assert_eq!([&rx["frames_ok"], &tx["sequencer_underruns"], &tx["missed_triggers"]], [20, 0, 0]);
    // A frame's schedule is 752 blocks of 5 bits, which take 1567 µs at 3 Mbaud. Use the smallest spacing of
    // frames, because a busy host can only lengthen it.
    let spacing = starts(&bench, 50e6).windows(2).map(|pair| pair[1] - pair[0]).fold(f64::MAX, f64::min);
    assert!((1567.0..2400.0).contains(&spacing), "{spacing}");
    assert!(tx["mean_symbol_rate"].as_f64().unwrap() < 2.2e6, "{tx}");
}

#[test]
fn a_file_crosses_at_10_msym_per_second_on_the_boards_own_clock() {
    let bench = Bench::with_echoes(X310_50);
    bench.set(&[("\"50 Msym/s\"", "\"10 Msym/s\"")]);
    bench.assert_whole(bench.transfer(10, [OFFICE; 2], ""));
}

#[test]
fn repeated_test_frames_share_bursts_as_far_as_the_board_allows_and_are_counted() {
    // Frames are joined into bursts only on the shared reference, because the board's own clock would drift
    // too far over two frames.
    for (board, rate, frames, joined) in [(SHARED, 50e6, 203, 8), (SHARED, 50e6, 1, 1), (OFFICE, 10e6, 9, 1)]
    {
        let bench = Bench::with_echoes(X310_50);
        bench.set(&[("\"50 Msym/s\"", &format!("{rate}"))]);
        let rx = bench.ue("rx", OFFICE, "--frame-log log");
        let tx = bench.tx(board, &format!("--repeat --frames {frames}")).wait().exits(0).json();
        let rx = rx.wait().exits(0).json();
        assert_eq!([&tx["frames_sent"], &rx["frames_ok"]], [frames; 2], "{tx} {rx}");
        assert_eq!([&rx["frames_missing"], &tx["missed_triggers"]], [0; 2], "{tx} {rx}");

        let (starts, air_time) = (starts(&bench, rate), 1e6 * tx["air_time_s"].as_f64().unwrap());
        let frame = air_time / frames as f64;
        let bursts = Vec::from_iter(starts.chunk_by(|before, after| after - before < frame + 1.0));
        assert_eq!((bursts[0].len(), bursts.len()), (joined, usize::div_ceil(frames, joined)));
        // Between two bursts are a tail of 32 slots, a gap of 50 µs and a lead-in of 20 µs.
        let pauses = bursts.windows(2).map(|pair| pair[1][0] - pair[0][joined - 1] - frame - 32e6 / rate);
        assert!(pauses.reduce(f64::min).is_none_or(|pause| (70.0..74.0).contains(&pause)), "{starts:?}");
        let span = starts[frames - 1] - starts[0] + frame + 20.0;
        let slots = tx["mean_symbol_rate"].as_f64().unwrap() * span / 1e6;
        assert!(slots < 1.01 * 3641.0 * frames as f64, "{tx}");
    }
}

#[test]
fn an_endless_repeat_that_is_interrupted_counts_the_frames_that_arrived() {
    let bench = Bench::with_echoes(X310_50);
    let rx = bench.ue("rx", OFFICE, "--timeout 0.02");
    let mut tx = bench.tx(SHARED, "--repeat --frames 0");
    bench.wait_for("tx", &mut tx);
    let sent = tx.interrupt().exits(0).json()["frames_sent"].as_u64().unwrap();
    bench.assert_left_safe();
    assert!(sent > 0 && sent.is_multiple_of(8), "{sent}");
    assert_eq!(rx.wait().json()["frames_ok"], sent);
}

#[test]
fn a_test_pattern_that_waits_for_the_serial_line_draws_a_hint() {
    let bench = Bench::with_echoes(X310_50);
    bench.tx(SHARED, "--frames 1").wait().exits(0).says("with --repeat");
    assert!(!bench.tx(SHARED, "--frames 1 --repeat").wait().exits(0).stderr.contains("--repeat"));
}

#[test]
fn a_lead_in_cuts_no_gaps_into_a_beacon() {
    let bench = Bench::new(X310);
    let [plain, led] = ["off", "10ms"].map(|lead_in| {
        let beacon = bench.ue("beacon", "", &format!("--gain 16 --set device.lead_in={lead_in}"));
        let sweep = bench.base_station("sweep", "", "").wait().exits(0).json();
        beacon.interrupt().exits(0);
        [9, 3, 7, 8].map(|tap| sweep["rssi_db"][tap].as_f64().unwrap())
    });
    assert!(plain.iter().zip(led).all(|(plain, led)| (plain - led).abs() < 0.5), "{plain:?} {led:?}");
}

#[test]
fn calibrate_finds_a_skew_below_one_clock_and_it_holds_in_the_next_run() {
    let bench = Bench::with_echoes(X310_50);
    for slots in [-3.55, 0.3] {
        let wiring = format!("{SHARED},skew={}", slots * X310_50.sps);
        let flags = "--gain 16 --taps 9,3,7,8 --bursts 6";
        let found =
            bench.base_station("calibrate", &format!("{wiring},listen=self"), flags).wait().exits(0).json();
        // The expected skew includes 0.05 slot, because the switch is half open 1 ns after it begins to move.
        assert!((found["skew_slots"].as_f64().unwrap() - slots - 0.05).abs() < 0.03, "{slots}: {found}");
        // Check that the setting still works when the radio's clock starts half a slot later relative to its
        // reference.
        let setting = format!("--set {}", found["setting"].as_str().unwrap());
        bench.assert_whole(bench.transfer(2, [&format!("{wiring},clock=10.1e-9"), OFFICE], &setting));
    }
}

#[test]
fn the_recommended_bench_carries_over_a_megabit_a_second_from_a_b210_to_a_pluto() {
    let (bench, wiring) = (Bench::new(B210_SEQUENCER), ",taps=8,addressing=one-hot");
    let best = bench.sandbox.run("sweep --nt 2 --set geometry.taps=8 --json").json()["taps"].clone();
    let bs = bench.two_way(100, [wiring, ",taps=8"], "");
    assert_eq!(bs["taps"], best);

    let bench = Bench::new(Setup { taps: format!("{},{}", best[0], best[1]).leak(), ..B210_SEQUENCER });
    let (tx, _) = bench.assert_whole(bench.transfer(200, [wiring, ",taps=8"], ""));
    let [bytes, air_time, mean_rate] =
        ["bytes_sent", "air_time_s", "mean_symbol_rate"].map(|key| tx[key].as_f64().unwrap());
    // Compute the throughput by the radio's clock, including the pauses between bursts.
    assert!(8.0 * bytes / (air_time * 700e3 / mean_rate) > 1e6, "{tx}");
}

#[test]
fn a_rate_that_the_set_up_cannot_play_is_refused() {
    let bench = Bench::new(X310_50);
    bench.tx("", "").wait().exits(2).says("CLOCK=external");
    Bench::new(PLUTO_SEQUENCER).tx("", "--symbol-rate 3M").wait().exits(2).says("needs timed bursts");
}
