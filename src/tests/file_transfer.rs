//! Both ends through the emulator, with restarts in the middle.

use std::io::{Cursor, Seek, Write};

use rand::Rng;

use crate::air::EmulatedAir;
use crate::flowgraph::Flowgraph;
use num_complex::Complex32;
use padsm_common::math::random;
use padsm_mac::*;
use padsm_phy::chain::Envelope;
use padsm_phy::waveform::Feed;

fn bytes(seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; 600_001];
    random(seed, &[]).fill_bytes(&mut bytes);
    bytes
}

fn file(bytes: &[u8]) -> PayloadSource {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(bytes).and_then(|()| file.rewind()).unwrap();
    PayloadSource::file(file)
}

fn pipe(bytes: &[u8]) -> PayloadSource {
    PayloadSource::pipe(Box::new(Cursor::new(bytes.to_vec()))).unwrap()
}

struct Bench {
    flowgraph: Flowgraph,
    air: EmulatedAir<Vec<u8>>,
    sessions: u32,
}

impl Bench {
    fn new(environment: &str, settings: &[&str]) -> Self {
        let flowgraph = Flowgraph::shipped(environment).unwrap().with(settings).unwrap();
        let terminal = flowgraph.terminal(flowgraph.nr, false, false).unwrap();
        Self { air: EmulatedAir::new(flowgraph.channels(), terminal, Vec::new()), flowgraph, sessions: 0 }
    }

    /// A base station that knows nothing of the channel, as on a radio.
    fn station(&mut self, source: PayloadSource) -> Station {
        self.sessions += 100;
        let settings = self.flowgraph.station_settings(None, false).unwrap();
        let mut station = self.flowgraph.station(settings, source, false).unwrap();
        station.start_session(self.sessions);
        station
    }

    fn restart_ue(&mut self) {
        self.air.terminal = self.flowgraph.terminal(self.flowgraph.nr, false, false).unwrap();
        self.air.sink.clear();
    }

    fn run_part(&mut self, station: &mut Station) {
        while self.air.sink.len() < 50_000 {
            assert_eq!(station.cycle(&mut self.air).unwrap(), None);
        }
    }

    fn finish(&mut self, station: &mut Station) -> Outcome {
        std::iter::repeat_with(|| station.cycle(&mut self.air).unwrap()).flatten().next().unwrap()
    }

    #[track_caller]
    fn assert_delivers(&mut self, station: &mut Station, expected: &[u8]) {
        assert_eq!(self.finish(station), Outcome::Delivered);
        assert!(self.air.sink == expected);
    }

    #[track_caller]
    fn assert_fails(&mut self, station: &mut Station, expected: &str) {
        let outcome = self.finish(station);
        assert!(matches!(&outcome, Outcome::Failed(reason) if reason.contains(expected)), "{outcome:?}");
    }
}

fn sorted(taps: &[usize]) -> Vec<usize> {
    let mut taps = taps.to_vec();
    taps.sort_unstable();
    taps
}

fn poll(session: u32, stage: message::Stage, [pause, beacon]: [u32; 2]) -> message::Poll {
    message::Poll { session, cycle: 0, stage, antenna: 0, pause, beacon, body: message::PollBody::File(None) }
}

const LOSSY: [&str; 2] = ["channel.frame_loss=0.2", "radio.latency=50 ms"];

#[test]
fn a_base_station_finds_the_ue_and_the_taps_of_a_sweep_by_either_rule() {
    for (environment, settings) in [
        ("canyon", &["channel.events=0 to 9 s on taps 0-54"][..]),
        ("office", &["selection.rule=separation"]),
        ("office", &["selection.rule=separation", "channel.echoes=auto"]),
        ("office", &["selection.rule=separation", "modem.nr=1", "modem.nt=2", "modem.fec=1/2"]),
    ] {
        let (mut bench, input) = (Bench::new(environment, settings), bytes(1));
        let mut station = bench.station(file(&input));
        bench.assert_delivers(&mut station, &input);
        let expected = bench.flowgraph.choose_taps(&bench.flowgraph.sweep());
        assert_eq!(sorted(station.sweeper.taps()), sorted(&expected), "{settings:?}");
        assert!(bench.air.terminal.client.is_closed() && station.counts.repeats == 0);
    }
}

#[test]
fn a_restarted_base_station_resumes_from_a_file_or_a_pipe() {
    for source in [file, pipe] {
        let (mut bench, input) = (Bench::new("office", &LOSSY), bytes(1));
        let mut first = bench.station(source(&input));
        bench.run_part(&mut first);
        let (held, mut second) = (bench.air.sink.len() as u64, bench.station(source(&input)));
        bench.assert_delivers(&mut second, &input);
        assert_eq!((second.counts.resumed_at, second.counts.bytes), (held, input.len() as u64 - held));
    }
}

#[test]
fn a_ue_that_took_the_start_of_the_input_for_all_of_it_is_no_delivery() {
    for (source, length) in [file, pipe].into_iter().flat_map(|source| [(source, 100), (source, 101)]) {
        let (mut bench, input) = (Bench::new("office", &["modem.nt=1", "modem.nr=1"]), bytes(1));
        let mut station = bench.station(source(&input[..length]));
        // The UE joins unheard, and then hears the last frame of another base station's shorter file.
        let (mut transmitter, mut feeds) =
            (bench.flowgraph.transmitter(&[0]).unwrap(), <[Feed; 2]>::default());
        let (session, stage) = (station.session, message::Stage::Joining);
        poll(session, stage, [0, 0]).shape(&mut transmitter, 0, &mut feeds[0]);
        let (label, modulation) =
            (Envelope { last: true, ..Envelope::default() }, bench.flowgraph.header().modulation);
        transmitter.whole_frame(label, modulation, &[0], &input[..100], &mut feeds[1]);
        let samples = [&feeds[0].samples[..], &feeds[1].samples, &[Default::default(); 3000]].concat();
        bench.air.terminal.push(&samples, &mut bench.air.sink).unwrap();
        assert!(bench.air.terminal.client.is_whole() && bench.air.terminal.reply(0).unwrap().is_some());
        match length {
            100 => bench.assert_delivers(&mut station, &input[..100]),
            _ => bench.assert_fails(&mut station, "not this input's"),
        }
    }
}

#[test]
fn a_stale_frame_from_another_session_fails_the_check_at_both_ends() {
    let (mut bench, input) = (Bench::new("office", &["modem.nt=1", "modem.nr=1"]), bytes(1));
    let mut station = bench.station(file(&input[..30_000]));
    while station.counts.answers == 0 {
        assert_eq!(station.cycle(&mut bench.air).unwrap(), None);
    }
    let (mut transmitter, mut feed) = (bench.flowgraph.transmitter(&[0]).unwrap(), Feed::default());
    let (label, modulation) = (Envelope::default(), bench.flowgraph.modulation);
    transmitter.whole_frame(label, modulation, &[0], &bytes(2)[..1500], &mut feed);
    feed.samples.extend([num_complex::Complex32::ZERO; 3000]);
    bench.air.terminal.push(&feed.samples, &mut bench.air.sink).unwrap();
    bench.assert_fails(&mut station, "not this input's");
    assert!(bench.air.sink.len() == 30_000 && bench.air.terminal.client.is_closed());
    assert_eq!(bench.air.terminal.client.verified(), Some(false));
}

#[test]
fn no_polls_can_keep_the_transmitter_of_a_ue_on_for_more_than_half_of_the_time() {
    let mut bench = Bench::new("office", &["modem.nr=1"]);
    let (mut transmitter, mut feed) = (bench.flowgraph.transmitter(&[0, 1, 2, 3]).unwrap(), Feed::default());
    let mut ask = |slots: [u32; 2], seconds: u64| {
        poll(0, message::Stage::Joining, slots).shape(&mut transmitter, 0, &mut feed);
        feed.samples.extend([Complex32::ZERO; 3000]);
        bench.air.terminal.push(&feed.samples, &mut bench.air.sink).unwrap();
        bench.air.terminal.reply(8_000_000 * seconds).unwrap().is_some()
    };
    // The limit is 10 s, of 2 million slots each.
    assert!(!ask([0, u32::MAX], 0) && !ask([u32::MAX, 0], 0) && !ask([0, 20_000_001], 0));
    let beacons = (0..100).filter(|second| ask([0, 7_990_000], 4 * second)).count();
    assert!((50..=52).contains(&beacons), "{beacons}");
}

#[test]
fn a_base_station_learns_how_late_the_answers_come() {
    for settings in [&["radio.latency=0.8 s"][..], &["radio.delay=1000", "radio.clock_offset=90 ppm"]] {
        let (mut bench, input) = (Bench::new("office", settings), bytes(1));
        assert_eq!(bench.air.timing().latency, 0);
        let mut station = bench.station(file(&input[..300_000]));
        bench.assert_delivers(&mut station, &input[..300_000]);
        assert_eq!(
            (bench.air.terminal.client.verified(), station.counts.repeats),
            (Some(true), 0),
            "{settings:?}"
        );
    }
}

#[test]
fn bytes_from_a_pipe_that_pauses_are_delivered_at_once() {
    let (mut bench, (reader, mut writer)) = (Bench::new("office", &[]), std::io::pipe().unwrap());
    let (mut station, mut sent) = (bench.station(PayloadSource::pipe(Box::new(reader)).unwrap()), Vec::new());
    for piece in [&b"hello"[..], &[7; 1500], &[8; 1501]] {
        writer.write_all(piece).unwrap();
        sent.extend(piece);
        let arrived =
            (0..200).any(|_| station.cycle(&mut bench.air).unwrap().is_none() && bench.air.sink == sent);
        assert!(arrived && !bench.air.terminal.client.is_whole());
    }
    drop(writer);
    bench.assert_delivers(&mut station, &sent);
}

#[test]
fn a_restarted_base_station_never_adds_to_another_file() {
    for other in [bytes(2), bytes(1)[..100].to_vec()] {
        let mut bench = Bench::new("office", &[]);
        let mut first = bench.station(file(&bytes(1)));
        bench.run_part(&mut first);
        let mut second = bench.station(file(&other));
        bench.assert_fails(&mut second, "not this input's");
        assert!(bytes(1).starts_with(&bench.air.sink) && !bench.air.terminal.client.is_whole());
    }
}

#[test]
fn a_restarted_ue_gets_a_file_again_and_a_pipe_is_refused() {
    let (mut bench, input) = (Bench::new("office", &LOSSY), bytes(1));
    let mut station = bench.station(file(&input));
    bench.run_part(&mut station);
    bench.restart_ue();
    bench.assert_delivers(&mut station, &input);

    let mut bench = Bench::new("office", &[]);
    let mut station = bench.station(pipe(&input));
    bench.run_part(&mut station);
    bench.restart_ue();
    bench.assert_fails(&mut station, "a pipe cannot be read again");
}

#[test]
fn the_true_delays_of_the_chosen_taps_stay_inside_the_window() {
    let spread = |seed: u64, window: &str| {
        let settings = [format!("channel.seed={seed}"), format!("selection.delay_window={window}")];
        let mut bench = Bench::new("canyon", &[&settings[0], &settings[1]]);
        let mut station = bench.station(file(b"x"));
        bench.assert_delivers(&mut station, b"x");
        let place = bench.flowgraph.propagation.environment;
        let delays = || station.sweeper.taps().iter().map(|&tap| place.delay(tap).total());
        delays().fold(0.0, f64::max) - delays().fold(1.0, f64::min)
    };
    assert!((1..=5).all(|seed| spread(seed, "70 ns") <= 70e-9));
    assert!((1..=5).any(|seed| spread(seed, "off") > 70e-9));
}

#[test]
fn a_transfer_goes_on_through_every_wrap_after_a_week() {
    // More frames and bytes than 50 Msym/s carry in a week. Both counts pass a multiple of 2³².
    let (frames, bytes_before) = ((3 << 32) - 100, (1 << 44) - 1000);
    let settings = ["channel.frame_loss=0.2", "channel.moving=true", "channel.speed=1 m/s"];
    let (mut bench, input) = (Bench::new("office", &settings), bytes(1));
    let mut station = bench.station(file(&input));
    bench.air.rest_until((7.0 * 86_400.0 * bench.flowgraph.setup.sample_rate()) as u64).unwrap();
    while station.counts.answers == 0 {
        assert_eq!(station.cycle(&mut bench.air).unwrap(), None);
    }
    station.age(u32::MAX - 3);
    station.service.age(frames, bytes_before);
    bench.air.terminal.client.age(frames, bytes_before);
    bench.assert_delivers(&mut station, &input);
    assert_eq!(station.counts.confirmed, bytes_before + input.len() as u64);
    assert!(station.counts.repeats > 0 && station.counts.polls > 10);
}
