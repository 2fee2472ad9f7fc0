//! Sessions between the driver and the model. Each is then replayed into the Verilog.

use std::time::Duration;

use super::rig::{Rig, byte, frames, millisecond};
use super::verilog;
use crate::switch::pins::{Addressing, Pins};
use crate::switch::sequencer::protocol::{BUFFER_SLOTS, Bitstream, CAPACITY, Kind, Packet};
use crate::switch::sequencer::schedule::pack;
use crate::switch::sequencer::{BoardCounts, Sequencer, SequencerSettings, Start, sustained_rate};

const TAPS: [usize; 6] = [125, 3, 254, 0, 124, 77];

/// Generates two tests for each scenario: one on the software model, and one on the Verilog. A scenario is a
/// function that runs on a given bitstream and returns its test rigs.
macro_rules! scenarios {
    ($boards:tt: $($name:ident),+ $(,)?) => {
        $(mod $name {
            use super::Bitstream::*;

            #[test]
            fn model() {
                for rig in $boards.into_iter().flat_map(super::$name) {
                    let trace = rig.state().trace.clone();
                    rig.assert_slots(&trace);
                }
            }

            #[test]
            #[ignore = "needs Verilator; tests/run runs it"]
            fn verilog() {
                for rig in $boards.into_iter().flat_map(super::$name) {
                    super::verilog::assert_equal_to_model(&rig);
                }
            }
        })+
    };
}

scenarios!([Internal]:
    every_nt_plays_back_to_back_as_fast_as_it_is_unpacked,
    every_nt_sustains_its_stated_rate,
    the_longest_slot_fits_the_counters,
    a_full_memory_paces_the_host,
    bursts_follow_closely_with_any_skew_and_wiring,
    a_damaged_byte_or_a_lost_answer_costs_no_slot,
    an_underrun_selects_no_tap_until_the_next_burst,
    stray_triggers_are_counted_and_a_detectors_chatter_is_not,
    a_held_tap_is_let_go_when_the_host_falls_silent,
    a_new_host_takes_over_from_one_that_died,
    packets_that_make_no_sense_change_nothing,
    equal_frames_play_alike_across_a_hold_and_a_longer_burst,
);

scenarios!([Internal, External]:
    any_frame_plays_at_the_highest_rate_after_its_load_time,
    a_repeated_frame_needs_no_pause,
);

scenarios!([External]: whole_clocks_play_with_any_skew);

fn rig(board: Bitstream) -> Rig {
    Rig::new(board, SequencerSettings::new(1e6))
}

fn assert_report(rig: &mut Rig, expected: BoardCounts) {
    assert_eq!(rig.sequencer.report().unwrap(), expected);
}

fn played(played: u64) -> BoardCounts {
    BoardCounts { played, ..BoardCounts::default() }
}

/// Writes raw bytes to the board, bypassing the driver and discarding the replies.
fn inject(rig: &mut Rig, bytes: &[u8]) {
    rig.state().deaf = usize::MAX;
    std::io::Write::write_all(&mut rig.port, bytes).unwrap();
    rig.state().deaf = 0;
    rig.state().run(30 * byte(rig.bitstream));
}

fn every_nt_plays_back_to_back_as_fast_as_it_is_unpacked(board: Bitstream) -> Vec<Rig> {
    let mut rig = Rig::new(board, SequencerSettings::new(2.5e6));
    let mut all: Vec<_> = (1..=6).flat_map(|nt| frames(&TAPS[6 - nt..], 8, 700, 2)).collect();
    // Add the worst cases: a tap change in every slot is the most work for the board, and eight taps fill its
    // largest table.
    all.push((0..2000).map(|slot| (slot % 256) as u8).collect());
    all.push((0..800).map(|slot| (1 + (slot + slot / 8 * 3) % 8) as u8).collect());
    rig.play(&all);
    assert_report(&mut rig, played(14));
    vec![rig]
}

/// Streams `frames` as one burst, with at most `ahead` frames pushed but not yet acknowledged.
fn stream(board: Bitstream, rate: f64, frames: &[Vec<u8>], ahead: usize, latency: u64) -> Rig {
    let mut rig = Rig::new(board, SequencerSettings::new(rate));
    rig.state().latency = latency;
    rig.sequencer.push(&frames[0], Start::Trigger).unwrap();
    let began = rig.state().now;
    let end = rig.burst(rig.soon(), &frames.concat());
    for frame in &frames[1..] {
        rig.sequencer.push(frame, Start::Follow).unwrap();
        rig.sequencer.confirm(ahead).unwrap();
    }
    // Check that sending took less time than playing, so that the host could keep up indefinitely.
    let (sending, playing) = (rig.state().now - began, rig.clocks(frames[1..].concat().len()));
    let busy = rig.state().inputs.iter().filter(|&&(at, _)| at > began).count() as u64 * byte(board);
    println!("at {rate:.0} sym/s the line is busy for {:.3} of the time", busy as f64 / playing as f64);
    assert!(sending < playing);
    rig.run_to(end);
    rig.sequencer.drain().unwrap();
    assert_report(&mut rig, played(frames.len() as u64));
    rig
}

/// Tests the worst case: the burst starts with only one frame on the board, and replies have a USB bridge's
/// full 16 ms latency.
fn every_nt_sustains_its_stated_rate(board: Bitstream) -> Vec<Rig> {
    let run = |nt: usize| {
        assert!(sustained_rate(nt) >= 1e6);
        stream(board, sustained_rate(nt), &frames(&TAPS[..nt], 8, 1500, 16), 12, 16 * millisecond(board))
    };
    (1..=6).map(run).collect()
}

fn the_longest_slot_fits_the_counters(board: Bitstream) -> Vec<Rig> {
    let mut rig = Rig::new(board, SequencerSettings { clock_offset: 1e-3, ..SequencerSettings::new(500.0) });
    rig.play(&[vec![1, 2, 2, 1, 3, 0]]);
    vec![rig]
}

fn a_full_memory_paces_the_host(board: Bitstream) -> Vec<Rig> {
    let frames = frames(&TAPS, 2, 8192, 8);
    assert!(frames.iter().map(|frame| pack(frame, Start::Follow, u16::from).len()).sum::<usize>() > CAPACITY);
    let mut rig = rig(board);
    rig.state().latency = millisecond(board);
    // The first five frames fit in the board's memory, and are sent before the trigger. Later ones make that
    // memory wrap.
    for (index, frame) in frames.iter().enumerate() {
        if index == 5 {
            rig.burst(rig.soon(), &frames.concat());
        }
        rig.sequencer.push(frame, if index == 0 { Start::Trigger } else { Start::Follow }).unwrap();
    }
    rig.sequencer.drain().unwrap();
    assert_report(&mut rig, played(8));
    vec![rig]
}

fn bursts_follow_closely_with_any_skew_and_wiring(board: Bitstream) -> Vec<Rig> {
    let one_hot = Pins { map: vec![15, 2, 9, 0, 7], active_low: true, addressing: Addressing::OneHot };
    let run = |(rate, skew, clock_offset, pins): (f64, f64, f64, Pins)| {
        let mut rig =
            Rig::new(board, SequencerSettings { skew, clock_offset, pins, ..SequencerSettings::new(rate) });
        let frames = [frames(&[4, 0, 2], 8, 100, 2), frames(&[1, 3, 0, 4], 4, 200, 2)].concat();
        frames.iter().for_each(|frame| _ = rig.sequencer.push(frame, Start::Trigger).unwrap());
        rig.sequencer.confirm(0).unwrap();
        let gap = ((rig.settings.quiet + skew.max(0.0) + 1.0) * rig.period()) as u64;
        rig.run_to(frames.iter().fold(rig.soon(), |at, frame| rig.burst(at, frame) + gap));
        assert_report(&mut rig, played(4));
        assert_eq!(rig.code(), 0);
        rig
    };
    let binary = Pins::default;
    let cases = [
        (1e6, 0.0, 0.0, binary()),
        (1.92e6, 19.7, 900e-6, one_hot.clone()),
        (777e3, -20.3, -500e-6, one_hot),
        (2.5e6, -1.0 / 3.0, 0.0, binary()),
        (100e3, 0.02, 31e-6, binary()),
    ];
    cases.map(run).into()
}

fn a_damaged_byte_or_a_lost_answer_costs_no_slot(board: Bitstream) -> Vec<Rig> {
    let mut rig = rig(board);
    let mut frames = frames(&TAPS[..4], 8, 900, 7).into_iter();
    // Corrupt, in turn: the opening flag, the tag, the sequence number, the schedule, and the second packet.
    for damage in [(0, 0x01), (1, 0x40), (2, 0x01), (3, 0x80), (100, 0xff), (280, 0x10)] {
        rig.state().damage = Some(damage);
        rig.play(frames.next().as_slice());
    }
    assert_report(&mut rig, BoardCounts { damaged_packets: 6, ..played(6) });
    rig.state().deaf = 2;
    rig.play(frames.as_slice());
    assert_report(&mut rig, BoardCounts { damaged_packets: 6, ..played(7) });
    vec![rig]
}

fn an_underrun_selects_no_tap_until_the_next_burst(board: Bitstream) -> Vec<Rig> {
    let mut rig = Rig::new(board, SequencerSettings::new(2.5e6));
    let frames = frames(&TAPS, 8, 1500, 3);

    // An underrun: the second frame of a burst reaches the board after the first has ended.
    rig.sequencer.push(&frames[0], Start::Trigger).unwrap();
    let end = rig.burst(rig.soon(), &[&frames[0][..], &[0; 9000]].concat());
    rig.run_to(end - rig.clocks(8990));
    rig.sequencer.push(&frames[1], Start::Follow).unwrap();
    rig.run_to(end);
    assert_report(&mut rig, BoardCounts { underruns: 1, ..played(1) });
    rig.play(&frames);

    // An underrun: the trigger comes when only part of a frame has been sent, and the serial line cannot keep
    // up.
    let long = &super::rig::frames(&TAPS, 8, 4000, 1)[0];
    let at = rig.state().now + 300 * byte(board);
    rig.burst(at, &long[..1200]);
    rig.sequencer.push(long, Start::Trigger).unwrap();
    assert_eq!(rig.code(), 0);
    rig.run_to(at + rig.clocks(long.len()) + 3 * millisecond(board));
    rig.play(&frames);
    assert_report(&mut rig, BoardCounts { underruns: 2, ..played(7) });
    vec![rig]
}

fn stray_triggers_are_counted_and_a_detectors_chatter_is_not(board: Bitstream) -> Vec<Rig> {
    let mut rig = rig(board);
    let frames = frames(&TAPS[..2], 8, 100, 2);
    let at = rig.soon();
    rig.state().pulse(at, 100);
    rig.run_to(at + 200);
    assert_report(&mut rig, BoardCounts { missed_triggers: 1, ..played(0) });

    frames.iter().for_each(|frame| _ = rig.sequencer.push(frame, Start::Trigger).unwrap());
    rig.sequencer.confirm(0).unwrap();
    let at = rig.soon();
    // Model an RF detector that drops out in every slot, has one long dropout, and keeps pulsing after the
    // frame's end.
    for slot in (0..frames[0].len() + 20).filter(|slot| !(50..54).contains(slot)) {
        rig.state().pulse(at + rig.clocks(slot), rig.clocks(3) / 5);
    }
    rig.expect(at, &frames[0]);
    rig.run_to(rig.burst(at + rig.clocks(frames[0].len() + 30), &frames[1]) + 10);
    assert_report(&mut rig, BoardCounts { missed_triggers: 2, ..played(2) });
    vec![rig]
}

fn a_held_tap_is_let_go_when_the_host_falls_silent(board: Bitstream) -> Vec<Rig> {
    let pins = Pins { active_low: true, ..Pins::default() };
    let mut rig = Rig::new(
        board,
        SequencerSettings { watchdog: Duration::from_millis(2), pins, ..SequencerSettings::new(1e6) },
    );
    for code in [126, 0, 255] {
        rig.sequencer.hold(code).unwrap();
        assert_eq!(rig.code(), code);
    }
    rig.state().run(millisecond(board) * 19 / 10);
    assert_eq!(rig.code(), 255);
    rig.state().run(millisecond(board));
    assert_eq!(rig.code(), 0);
    assert_report(&mut rig, BoardCounts { silences: 1, ..played(0) });
    assert_eq!(rig.code(), 255);

    // Let the watchdog expire in the middle of a frame. A hold then discards that frame and the next.
    (0..2).for_each(|_| _ = rig.sequencer.push(&[9; 5000], Start::Trigger).unwrap());
    let end = rig.burst(rig.soon(), &[9; 2000]);
    rig.run_to(end + millisecond(board));
    assert_eq!(rig.code(), 0);
    rig.sequencer.hold(0).unwrap();
    rig.play(&frames(&TAPS[..3], 8, 100, 1));
    assert_report(&mut rig, BoardCounts { silences: 2, ..played(1) });
    vec![rig]
}

fn a_new_host_takes_over_from_one_that_died(board: Bitstream) -> Vec<Rig> {
    let mut rig = rig(board);
    rig.sequencer.push(&frames(&TAPS, 8, 1500, 1)[0], Start::Trigger).unwrap();
    inject(&mut rig, &Packet::new(Kind::Schedule, 0, &[1; 50]).bytes()[..41]);
    let successor = Sequencer::new(rig.port.clone(), "rig", &rig.settings).unwrap();
    std::mem::forget(std::mem::replace(&mut rig.sequencer, successor));
    assert_eq!(rig.code(), 0);
    rig.play(&frames(&TAPS[..5], 8, 300, 2));
    assert_report(&mut rig, played(2));
    vec![rig]
}

fn packets_that_make_no_sense_change_nothing(board: Bitstream) -> Vec<Rig> {
    let mut rig = rig(board);
    rig.sequencer.hold(7).unwrap();
    // The setup packet had sequence number 128 and the hold 129, so the board expects 130.
    for (kind, sequence, words) in [
        (Kind::Hold, 131, &[1][..]),
        (Kind::Hold, 130, &[1, 2]),
        (Kind::Hold, 130, &[]),
        (Kind::Setup, 130, &[1; 6]),
        (Kind::Setup, 130, &[1; 23]),
        (Kind::Setup, 130, &[1; 25]),
        (Kind::Status, 130, &[1; 6]),
        (Kind::Schedule, 129, &[0xc000, 1]),
        (Kind::Schedule, 130, &[0xc000; CAPACITY + 1]),
    ] {
        inject(&mut rig, &Packet::new(kind, sequence, words).bytes());
    }
    // Inject a packet that holds only a checksum, and one of odd length with a valid checksum.
    inject(&mut rig, &[0x7e, 0xff, 0xff, 0x7e]);
    let mut odd = Packet::new(Kind::Hold, 130, &[1]).bytes();
    odd.insert(odd.len() - 1, 0);
    inject(&mut rig, &odd);
    assert_eq!(rig.code(), 7);
    rig.play(&frames(&TAPS[..4], 8, 100, 1));
    assert_report(&mut rig, BoardCounts { damaged_packets: 2, ..played(1) });
    vec![rig]
}

fn equal_frames_play_alike_across_a_hold_and_a_longer_burst(board: Bitstream) -> Vec<Rig> {
    let mut rig = rig(board);
    let (pair, one) = (frames(&TAPS[..4], 8, 100, 2), frames(&TAPS[..4], 8, 100, 1));
    for frames in [&one, &one, &pair, &one, &one] {
        rig.play(frames);
    }
    rig.sequencer.hold(0).unwrap();
    rig.play(&one);
    assert_report(&mut rig, played(7));
    vec![rig]
}

fn highest_rate(board: Bitstream) -> f64 {
    if board == Bitstream::External { 50e6 } else { 10e6 }
}

/// Sends each frame as its own burst, as soon as its load time allows or `gap` clock cycles after the
/// previous one. Each burst opens with no-tap slots, as a radio's does. Returns the clock cycles from the
/// first trigger to the end of the last burst.
fn play_paced(rig: &mut Rig, frames: &[Vec<u8>], gap: u64) -> u64 {
    let frames = Vec::from_iter(frames.iter().map(|frame| [&[0; 40][..], frame].concat()));
    let loads = Vec::from_iter(frames.iter().map(|frame| rig.sequencer.push(frame, Start::Trigger).unwrap()));
    rig.sequencer.confirm(0).unwrap();
    let pause = |load: Duration| gap.max((load.as_secs_f64() * rig.bitstream.clock()) as u64);
    let began = rig.soon();
    let end =
        frames.iter().zip(&loads).fold(began, |end, (frame, &load)| rig.burst(end + pause(load), frame));
    rig.run_to(end + gap);
    end - began - pause(loads[0])
}

fn any_frame_plays_at_the_highest_rate_after_its_load_time(board: Bitstream) -> Vec<Rig> {
    let pins = Pins { map: vec![15, 2, 9, 0, 7, 12, 8, 4], active_low: true, ..Pins::default() };
    let mut rig = Rig::new(board, SequencerSettings { pins, ..SequencerSettings::new(highest_rate(board)) });
    let mut all: Vec<_> = (1..=6).flat_map(|nt| frames(&TAPS[6 - nt..], 8, 700, 1)).collect();
    // The first frame fills the board's buffer, so the second, which is the slowest to unpack, gets no more
    // than its stated load time.
    all.push((0..BUFFER_SLOTS - 40).map(|slot| (1 + (slot + slot / 8 * 3) % 8) as u8).collect());
    all.push((0..1000).map(|slot| (slot % 256) as u8).collect());
    play_paced(&mut rig, &all, 100);
    assert_report(&mut rig, played(8));
    vec![rig]
}

fn a_repeated_frame_needs_no_pause(board: Bitstream) -> Vec<Rig> {
    const GAP: u64 = 50;
    let mut rig = Rig::new(board, SequencerSettings::new(highest_rate(board)));
    let long = frames(&TAPS[..4], 8, 8192, 2);
    let clocks = play_paced(&mut rig, &vec![long[0].clone(); 5], GAP);
    assert_eq!(clocks, 5 * rig.clocks(40 + long[0].len()) + 4 * GAP);
    // Repeat three kinds of frame: one that wraps round the end of the buffer, a short one, and one that is
    // no longer stored.
    let all = [vec![long[1].clone(); 3], vec![vec![1, 2, 0]; 4], vec![long[1].clone(); 2]];
    play_paced(&mut rig, &all.concat(), GAP);
    assert_report(&mut rig, played(14));
    vec![rig]
}

fn whole_clocks_play_with_any_skew(board: Bitstream) -> Vec<Rig> {
    let run = |(rate, skew): (f64, f64)| {
        let mut rig = Rig::new(board, SequencerSettings { skew, ..SequencerSettings::new(rate) });
        play_paced(&mut rig, &frames(&TAPS[..4], 8, 100, 2), 100);
        assert_report(&mut rig, played(2));
        rig
    };
    [(50e6, 19.7), (50e6, -20.3), (50e6, 0.5), (25e6, 0.3), (50e6 / 3.0, -0.4), (12.5e6, 7.1)].map(run).into()
}
