//! Fuzzes flowgraph files with `--set` and the link built from them, and the parsers of quantities, lists and
//! `theory --pair`.

use super::input::{Input, seed};
use super::{Target, command, save};
use crate::flowgraph::{Budget, Builder, Flowgraph, SHIPPED, units};
use crate::settings::keys;
use crate::text::si;
use padsm_phy::selection::Sweep;
use padsm_phy::waveform::Feed;

pub const TARGET: Target = Target {
    name: "settings",
    run,
    seeds,
    words: "off auto true custom separation nearest fixed rrc hann 1/2 3/4 feedback wide redrawn unmatched \
            independent one-hot active-low km/h ppm deg dB/m GHz ns µs slots 0x 1_0 [[ ]] { } ''' \\u",
};

fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::from_iter(SHIPPED.map(|(_, text)| seed(0, &[text])));
    seeds.extend(keys::all().map(|key| seed(0, &["version = 1", &format!("{}={}", key.name, key.default)])));
    let events = "channel.events=0 s to 3 s on taps 4-9 by 20 dB";
    seeds.extend([
        seed(1, &[include_str!("../../flowgraphs/custom.toml"), "selection.taps=[1,2,3,4]"]),
        seed(1, &[include_str!("../../flowgraphs/crossing.toml"), events, "selection.delay_window=1 us"]),
        seed(1, &["version = 1", "channel.measured=file", "selection.rule=separation"]),
        seed(1, &[SHIPPED[0].1]),
        seed(2, &["2.5 MHz"]),
        seed(2, &["-20:2.5:0"]),
        seed(3, &["012:000,102:130"]),
    ]);
    seeds
}

fn run(bytes: &[u8]) -> bool {
    let mut input = Input(bytes);
    match input.byte() {
        1 => flowgraph(input).inspect(exercise).is_some(),
        2 => quantity(&input.text()),
        3 => command(&["theory", "--nt=3", "--psk=4", "--snr-db=20", &format!("--pair={}", input.text())]),
        _ => flowgraph(input).is_some(),
    }
}

fn flowgraph(mut input: Input) -> Option<Flowgraph> {
    let mut builder = Builder::default();
    builder.add_file(&save("flowgraph.toml", input.part())).ok()?;
    while !input.is_empty() {
        builder.add_setting(&input.text(), "--set".into()).ok()?;
    }
    // If the input sets `channel.measured`, point it at a known sweep file, so that the fuzzer cannot read
    // arbitrary files.
    if builder.is_set("channel.measured") {
        let path = save("sweep.csv", b"tap,rssi_db,format_version\n0,-60\n1,-400\n2,-55\n4,-58\n5,400\n");
        builder.add("channel.measured", path.to_str()?, "--measured".into()).ok()?;
    }
    builder.build().ok()
}

/// Runs the work of `padsm check`, and the start of `padsm link`, on a fuzzed flowgraph.
fn exercise(flowgraph: &Flowgraph) {
    /// The most samples in a sweep that is quick enough to fuzz.
    const QUICK: usize = 100_000;
    let visit = (flowgraph.plan.dwell + flowgraph.plan.discard) * flowgraph.waveform().sps();
    let count = flowgraph.propagation.environment.taps;
    let unswept = || Sweep { rssi_db: vec![0.0; count], ..Sweep::default() };
    let sweep = if count * visit < QUICK { flowgraph.sweep() } else { unswept() };
    assert!(sweep.rssi_db.iter().all(|level| level.is_finite()), "{:?}", sweep.rssi_db);
    let taps = flowgraph.choose_taps(&sweep);
    flowgraph.suspects(&Budget::new(flowgraph, &taps));
    let _ = flowgraph.station_settings(None, false);

    let (mut transmitter, mut emulator) = (flowgraph.transmitter(&taps).unwrap(), flowgraph.emulator());
    let (mut feed, mut received) = (Feed::default(), Vec::new());
    transmitter.load(b"payload", true).unwrap();
    while transmitter.read(&mut feed) {
        emulator.process(&feed, &mut received);
    }
    emulator.finish(&mut received);
    assert!(received.iter().all(|sample| sample.is_finite()));
    let mut receiver = flowgraph.receiver(flowgraph.nr).unwrap();
    receiver.push(&received, |frame| assert!(frame.payload.is_none_or(|payload| payload == b"payload")));
}

/// Fuzzes the parser of quantities with units. A parsed value must be in range, and must survive formatting
/// and parsing again.
fn quantity(text: &str) -> bool {
    const RANGE: [f64; 2] = [-1e12, 1e12];
    let kinds = [(units::HERTZ, "Hz"), (units::SECONDS, "s"), (units::METRES, "m"), (units::DBM, "dBm")];
    let read = kinds.map(|(units, unit)| {
        let Ok(values) = units.parse_list(text, RANGE) else { return false };
        assert!(!values.is_empty() && values.len() <= text.len().max(10_000));
        for value in [values[0], values[values.len() - 1]] {
            assert_eq!(units.parse(&format!("{value:e} {unit}"), RANGE), Ok(value));
            assert!(si(value, unit).ends_with(unit));
        }
        true
    });
    read.contains(&true)
}
