//! Replays the software model's inputs into the Verilog simulation, and compares the pins and replies of the
//! two.

use std::fmt::Write;
use std::process::Command;
use std::sync::Once;

use super::rig::{Input, Rig, Trace, byte};
use crate::switch::sequencer::protocol::{Bitstream, Deframer, Status};

const HW: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../hw");
/// The most clock cycles by which the Verilog may lag the model in acting on a packet.
const LAG: u64 = 64;

/// Replays a rig's inputs through the Verilog, and returns the pin levels and serial bytes that it outputs.
fn replay(rig: &Rig) -> (Trace, Vec<u8>) {
    static BUILD: Once = Once::new();
    BUILD.call_once(|| drop(run(Command::new("make").args(["-C", HW, "build/replay"]))));

    let state = rig.state();
    let mut events = vec![(state.now, 'e', 0)];
    events.extend(state.inputs.iter().map(|&(at, input)| match input {
        Input::Byte(value) => (at - byte(rig.bitstream) * 19 / 20, 'b', value),
        Input::Trigger(high) => (at, 't', high.into()),
    }));
    events.sort_by_key(|event| event.0);
    let mut text = String::new();
    events.iter().for_each(|(at, kind, value)| writeln!(text, "{at} {kind} {value}").unwrap());
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();

    let (mut trace, mut bytes) = (Trace::new(), Vec::new());
    let clock = [rig.bitstream.clock() as u32 / 1000, (rig.bitstream == Bitstream::External).into()];
    let mut command = Command::new(format!("{HW}/build/replay"));
    for line in run(command.args(clock.map(|value| value.to_string())).stdin(file.reopen().unwrap())).lines()
    {
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            ["pins", at, levels] => trace.push((at.parse().unwrap(), levels.parse().ok())),
            ["byte", byte] => bytes.push(byte.parse().unwrap()),
            _ => {}
        }
    }
    (trace, bytes)
}

fn run(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn statuses(bytes: &[u8]) -> Vec<Status> {
    let mut deframer = Deframer::default();
    let packets = bytes.iter().filter_map(|&byte| deframer.push(byte));
    packets.map(|packet| Status::from_packet(&packet.unwrap()).unwrap()).collect()
}

pub fn assert_equal_to_model(rig: &Rig) {
    rig.state().run(50 * byte(rig.bitstream));
    let (trace, bytes) = replay(rig);
    rig.assert_slots(&trace);

    let state = rig.state();
    let bursts =
        state.bursts.iter().map(|burst| burst.trigger..burst.trigger + rig.clocks(burst.codes.len()));
    let bursts: Vec<_> = bursts.collect();
    for (&(at, levels), &(model_at, model_levels)) in trace.iter().zip(&state.trace) {
        assert_eq!(levels, model_levels, "at clock {at}, the model at {model_at}");
        let lag = if bursts.iter().any(|burst| burst.contains(&model_at)) { 0 } else { LAG };
        assert!(
            (model_at..=model_at + lag).contains(&at),
            "a change at clock {at}, the model's at {model_at}"
        );
    }
    assert_eq!(trace.len(), state.trace.len());

    // The Verilog sends only one reply for all the packets that end while it is sending another, so its
    // replies may be a subset of the model's.
    let (answers, model_answers) = (statuses(&bytes), statuses(&state.output));
    let mut rest = model_answers.iter();
    for answer in &answers {
        assert!(rest.any(|model| model == answer), "the model never answers {answer:?}");
    }
    assert_eq!(answers.last(), model_answers.last());
}
