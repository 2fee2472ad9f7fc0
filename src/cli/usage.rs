//! Works out which flags affect each command, so that a flag with no effect gives a warning and is hidden
//! from `--help`.
//!
//! Each flowgraph key lists the *parts* of a run (transmitter, receiver, sweep and so on) that read it, and
//! [`parts`] says which parts a command has. That covers the flags that set keys. Other flags that apply in
//! only some of a command's modes are listed in [`MODAL_FLAGS`].

use std::cell::Cell;

use clap::parser::ValueSource;
use clap::{ArgMatches, Command};

use crate::flowgraph::Flowgraph;
use crate::settings::groups::{SET_UP, SWEEP_FILE};
use crate::settings::parts::*;

/// Says whether a flag, by its long name, was given.
type Given<'a> = &'a dyn Fn(&str) -> bool;

/// Returns the parts (transmitter, receiver, sweep and so on) that `command` runs with the `given` flags, or
/// `None` for a command that takes no flowgraph flags.
fn parts(command: &str, given: Given) -> Option<Parts> {
    const EMULATED_CHOICE: Parts = SWEEP | CHOICE | UPLINK;
    let (radio, listed) = (given("device"), given("taps") || given("taps-from"));
    let two_way = if is_two_way(given) { STATION | TERMINAL | TWO_WAY_AIR } else { 0 };
    let packets = if carries_packets(given) { PACKETS | PACKET_UPLINK } else { 0 };
    let parts = match command {
        "link" | "curve" if radio => RADIO_LINK | two_way & STATION,
        "link" if two_way == 0 && !given("no-arq") => EMULATED_LINK | TRACKING,
        "link" | "curve" => EMULATED_LINK | two_way | packets,
        "sound" if radio => SWEEP | CHOICE | DEVICE | SWITCH | SCALE | SEPARATION,
        "sound" => EMULATED_CHOICE | DOWNLINK | SEPARATION,
        "soak" => {
            FRAMING | DETECTION | EMULATED_CHOICE | DOWNLINK | STATION | TERMINAL | TWO_WAY_AIR | packets
        }
        "bench" => FRAMING | DETECTION | EMULATED_CHOICE | DOWNLINK,
        "plot" => EMULATED_LINK,
        "check" => FRAMING | DETECTION | EMULATED_CHOICE | DOWNLINK,
        "bs" => FRAMING | DETECTION | SWEEP | CHOICE | STATION | DEVICE | SWITCH | packets & PACKETS,
        "ue" => DETECTION | TERMINAL | DEVICE | packets,
        "tx" if radio => FRAMING | TAPS | DELAYS | DEVICE_TX | SWITCH,
        "tx" if listed => FRAMING | TAPS | DELAYS,
        "tx" => FRAMING | DELAYS | EMULATED_CHOICE,
        "rx" if radio => DETECTION | DEVICE_RX,
        "rx" => DETECTION | REPLAY,
        "emulate" => DETECTION | DOWNLINK,
        "beacon" if radio => DEVICE_TX,
        "beacon" => SWEEP | UPLINK,
        "sweep" if radio => SWEEP | CHOICE | DEVICE_RX | SWITCH,
        "sweep" => EMULATED_CHOICE,
        "probe" => DEVICE | SWITCH,
        "calibrate" => TAPS | DEVICE | SWITCH,
        _ => return None,
    };
    Some(parts | WAVEFORM)
}

fn is_two_way(given: Given) -> bool {
    given("input") && !given("no-arq") || given("duration") || carries_packets(given)
}

fn carries_packets(given: Given) -> bool {
    given("tun") || given("udp") || given("packets")
}

/// A rule for flags that apply in only some modes: (commands, flags, test of whether the flags apply, reason
/// shown if they do not).
type ModalFlags = (&'static [&'static str], &'static [&'static str], fn(Given) -> bool, &'static str);

const MODAL_FLAGS: &[ModalFlags] = &[
    (
        &["link"],
        &["timeout"],
        is_two_way,
        "this run is one-way, and the two-way link needs --input or --duration",
    ),
    (
        &["link", "bs"],
        &["scheduler"],
        |given| given("duration") || carries_packets(given),
        "only --duration, --tun and --udp serve several users",
    ),
    (
        &["link", "tx", "rx", "sweep", "beacon", "sound", "curve"],
        &["freq", "gain", "switch", "port", "listen"],
        |given| given("device"),
        "it is for a real radio",
    ),
    (&["rx"], &["timeout"], |given| given("device"), "it is for a real radio"),
    (&["rx"], &["datatype", "channels", "sample-rate"], |given| given("replay"), "it is for --replay"),
    (
        &["sweep"],
        &["interval"],
        |given| given("count") || given("continuous"),
        "it needs --count or --continuous",
    ),
    (
        &["select", "import", "init", "theory", "completions"],
        &["simd"],
        |_| false,
        "this command runs no SIMD code",
    ),
];

/// The parts (transmitter, receiver, sweep and so on) of the run that the command line asks for, until they
/// have been checked.
#[derive(Default)]
pub struct Usage(Cell<Option<Parts>>);

impl Usage {
    /// Works out which parts of the system this command line uses, and warns of the [`MODAL_FLAGS`] that do
    /// not apply.
    pub fn of(matches: &ArgMatches) -> Self {
        let (command, matches) = matches.subcommand().expect("clap requires a command");
        let given = |flag: &str| {
            let mut ids = matches.ids().map(|id| id.as_str()).filter(|id| id.replace('_', "-") == flag);
            ids.any(|id| matches.value_source(id) == Some(ValueSource::CommandLine))
        };
        for (commands, flags, counts, reason) in MODAL_FLAGS {
            for flag in
                flags.iter().filter(|flag| commands.contains(&command) && given(flag) && !counts(&given))
            {
                log::warn!("--{flag} has no effect: {reason}");
            }
        }
        Self(Cell::new(parts(command, &given)))
    }

    /// Marks the run as using no key, as when `plot` only draws saved results.
    pub fn use_nothing(&self) {
        self.0.set(Some(0));
    }

    /// Warns, once, of the settings that the run would ignore.
    pub fn check(&self, flowgraph: &Flowgraph) {
        self.check_family(flowgraph, &[]);
    }

    /// Like [`check`](Self::check) for a family of curves: a setting counts as used if any of the family's
    /// `lines` uses it.
    pub fn check_family(&self, flowgraph: &Flowgraph, lines: &[Flowgraph]) {
        let Some(parts) = self.0.take() else { return };
        let by_line = Vec::from_iter(lines.iter().map(|line| line.unused(parts)));
        let holds = |warning: &&String| by_line.iter().all(|warnings| warnings.contains(warning));
        flowgraph.unused(parts).iter().filter(holds).for_each(|warning| log::warn!("{warning}"));
    }

    /// Moves the pending check for unused settings out of `self`, for a command that runs that check later.
    pub fn take(&self) -> Self {
        Self(Cell::new(self.0.take()))
    }
}

/// Hides from `--help` the flowgraph flags that have no effect in any of a command's modes. The command still
/// accepts them.
pub fn hide_unused(command: Command) -> Command {
    let takes = |flag: &str| command.get_arguments().any(|arg| arg.get_long() == Some(flag));
    let modes = [&(|_: &str| false) as Given, &takes].map(|given| parts(command.get_name(), given));
    let [Some(plain), Some(full)] = modes else { return command };
    command.mut_args(|arg| {
        let key = super::key_flags::key_of(&arg)
            .filter(|key| key.flag.is_some_and(|flag| flag.groups & (SET_UP | SWEEP_FILE) != 0));
        let parts =
            if arg.get_long() == Some("taps-from") { Some(CHOICE | TAPS) } else { key.map(|key| key.parts) };
        if parts.is_some_and(|parts| parts & (plain | full) == 0) { arg.hide(true) } else { arg }
    })
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn every_command_with_set_up_flags_names_its_parts_and_every_key_has_a_reader() {
        let mut all = 0;
        for command in crate::cli::Cli::command().get_subcommands() {
            if command.get_arguments().any(|arg| arg.get_long() == Some("taps-from")) {
                let name = command.get_name();
                all |= parts(name, &|_| true).expect(name) | parts(name, &|_| false).expect(name);
            }
        }
        for key in crate::settings::keys::all() {
            assert!(key.parts & all != 0, "{}", key.name);
        }
    }
}
