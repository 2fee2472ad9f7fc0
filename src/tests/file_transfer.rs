//! Tests of file transfers between a base station and a UE through the emulator, with restarts in the middle.

use std::io::{Cursor, Seek, Write};

use rand::Rng;

use crate::air::EmulatedAir;
use crate::flowgraph::{Flowgraph, Medium};
use padsm_common::math::random;
use padsm_mac::application::{FileReceiver, FileSender, FileState, LoadGenerator};
use padsm_mac::{Air, Outbound, PayloadSource, Station, StationExit, Terminal};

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
    /// Counts the link ends started so far, so that each gets a different random seed.
    ends: u64,
}

impl Bench {
    fn new(environment: &str, settings: &[&str]) -> Self {
        let flowgraph =
            Flowgraph::shipped(environment).unwrap().with(&[&super::FIXED_MODE, settings].concat()).unwrap();
        let applications = (Box::new(LoadGenerator) as _, vec![Box::new(FileReceiver::default()) as _]);
        let settings = flowgraph.station_settings(None, false).unwrap();
        let (_, air) = flowgraph.emulated_cell(settings, applications, (Vec::new(), false)).unwrap();
        Self { air, flowgraph, ends: 100 }
    }

    /// A base station that knows nothing of the channel, as on a radio.
    fn station(&mut self, source: PayloadSource) -> Station {
        self.ends += 1;
        let settings = self.flowgraph.station_settings(None, false).unwrap();
        let credentials = self.flowgraph.emulated_credentials(self.ends).unwrap();
        self.flowgraph
            .station(settings, Box::new(FileSender::new(source)), credentials, Medium::Emulator)
            .unwrap()
    }

    fn ue(&self) -> &Terminal {
        &self.air.ues[0].terminal
    }

    fn restart_ue(&mut self) {
        self.ends += 1;
        let (credentials, nr) = (self.flowgraph.emulated_credentials(self.ends).unwrap(), self.flowgraph.nr);
        let (client, receiver) = (Box::new(FileReceiver::default()), self.flowgraph.receiver(nr).unwrap());
        self.air.ues[0].terminal =
            self.flowgraph.terminal((client, None), credentials, (receiver, nr)).unwrap();
        self.air.sink.clear();
    }

    fn run_part(&mut self, station: &mut Station) {
        while self.air.sink.len() < 50_000 {
            assert_eq!(station.step(&mut self.air).unwrap(), None);
        }
    }

    fn finish(&mut self, station: &mut Station) -> StationExit {
        std::iter::repeat_with(|| station.step(&mut self.air).unwrap()).flatten().next().unwrap()
    }

    #[track_caller]
    fn assert_delivers(&mut self, station: &mut Station, expected: &[u8]) {
        assert_eq!(self.finish(station), StationExit::Finished);
        assert!(self.air.sink == expected);
    }

    #[track_caller]
    fn assert_fails(&mut self, station: &mut Station, expected: &str) {
        let outcome = self.finish(station);
        assert!(matches!(&outcome, StationExit::Failed(reason) if reason.contains(expected)), "{outcome:?}");
    }
}

fn sorted(taps: &[usize]) -> Vec<usize> {
    let mut taps = taps.to_vec();
    taps.sort_unstable();
    taps
}

fn taps(station: &Station) -> &[usize] {
    station.users.get(1).unwrap().sweeper.taps()
}

fn sent(station: &Station) -> Outbound {
    station.users.get(1).unwrap().endpoint.outbound()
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
        assert_eq!(sorted(taps(&station)), sorted(&expected), "{settings:?}");
        assert!(bench.ue().is_closed() && sent(&station).repeats == 0);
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
        assert_eq!(
            (second.service.file().resumed_at, sent(&second).bytes_sent),
            (held, input.len() as u64 - held)
        );
    }
}

#[test]
fn a_ue_that_has_everything_leaves_a_new_base_station_to_the_next_ue() {
    let (mut bench, input) = (Bench::new("office", &[]), bytes(1));
    for length in [0, 3000] {
        let mut station = bench.station(file(&input[..length]));
        let exit = (0..20).find_map(|_| station.step(&mut bench.air).unwrap());
        assert_eq!(exit, (length == 0).then_some(StationExit::Finished));
        assert!(
            bench.ue().is_closed() && bench.ue().file() == FileState::Verified && bench.air.sink.is_empty()
        );
    }
    let mut station = bench.station(file(&input[..3000]));
    bench.restart_ue();
    bench.assert_delivers(&mut station, &input[..3000]);
}

#[test]
fn a_base_station_learns_how_late_the_answers_come() {
    for settings in [&["radio.latency=0.8 s"][..], &["radio.delay=1000", "radio.clock_offset=90 ppm"]] {
        let (mut bench, input) = (Bench::new("office", settings), bytes(1));
        assert_eq!(bench.air.timing().latency, 0);
        let mut station = bench.station(file(&input[..300_000]));
        bench.assert_delivers(&mut station, &input[..300_000]);
        assert_eq!((bench.ue().file(), sent(&station).repeats), (FileState::Verified, 0), "{settings:?}");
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
            (0..200).any(|_| station.step(&mut bench.air).unwrap().is_none() && bench.air.sink == sent);
        assert!(arrived && bench.ue().file() == FileState::Incomplete);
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
        assert!(bytes(1).starts_with(&bench.air.sink) && bench.ue().file() == FileState::Incomplete);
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
        let delays = || taps(&station).iter().map(|&tap| place.delay(tap).total());
        delays().fold(0.0, f64::max) - delays().fold(1.0, f64::min)
    };
    assert!((1..=5).all(|seed| spread(seed, "70 ns") <= 70e-9));
    assert!((1..=5).any(|seed| spread(seed, "off") > 70e-9));
}

#[test]
fn a_transfer_works_after_a_week_on_the_air() {
    let settings = ["channel.frame_loss=0.2", "channel.moving=true", "channel.speed=1 m/s"];
    let (mut bench, input) = (Bench::new("office", &settings), bytes(1));
    let mut station = bench.station(file(&input[..200_000]));
    bench.air.rest_until((7.0 * 86_400.0 * bench.flowgraph.setup.sample_rate()) as u64).unwrap();
    bench.assert_delivers(&mut station, &input[..200_000]);
}
