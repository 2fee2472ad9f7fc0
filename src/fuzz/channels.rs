//! Fuzz targets for channel files and Touchstone files.

use super::input::{Input, seed};
use super::{Target, save};
use crate::flowgraph::{Budget, Flowgraph};
use crate::jobs::{Control, Import};
use crate::measurement::{Measured, Paths, SweepFormat};

pub const CHANNEL: Target = Target {
    name: "channel",
    run: channel,
    seeds: || {
        let texts = [
            "tap,antenna,gain_db,phase_deg,delay_ns,format_version\n0,0,-60,10,0,1\n0,0,-70,190,25.5,1\n1,1,-inf,0,0,1\n",
            "Run 2\r\nTap;Gain (dB);Phase [rad];Delay (us)\r\n0;\u{2212}61,5 dB;1,5;-0,01\r\n2;-7E+01;0;3 ns\r\n",
            "# tap gain_db\n0.0e+00  -61.5\n1   -50.25\n",
        ];
        texts.map(Vec::from).into()
    },
    words: "rx ant tau ps s ° rssi_db -inf sep=; # | \" \r\n",
};

pub const TOUCHSTONE: Target = Target {
    name: "touchstone",
    run: touchstone,
    seeds: || {
        let texts = [
            "! a note\n# GHz S DB R 50\n2.449 0 0 -40 10 0 0 0 0\n2.451 0 0 -41 -10 0 0 0 0\n2 1 0.5 20 0.4\n",
            "# MHz RI\n2450 0 0 1 0 0 1\n.1 .2 0 0 0 0\n0 0 0 0 0 0\n",
            "[Version] 2.0\n# Hz S MA\n[Number of Ports] 2\n[Two-Port Data Order] 12_21\n[Number of Frequencies] 2\n\
             [Reference] 50\n75\n[Matrix Format] Lower\n[Network Data]\n2449e6 1 0 .5 90 1 0\n2451e6 1 0\n.5 70 1 0\n[End]\n",
        ];
        texts.iter().map(|text| seed(0, &[text])).collect()
    },
    words: "kHz THz Y Z Upper Full 21_12 [Noise Data] [Begin Information] [End Information] -inf , ; !",
};

/// Asserts that `paths` survive being written to a channel file and read back, to within the file's rounding.
fn assert_same_when_saved(paths: &Paths) {
    let saved = Measured::read(
        &save("saved.csv", crate::measurement::channel_csv(paths).as_bytes()),
        &SweepFormat::default(),
    );
    let Ok(Measured::Channel(saved)) = saved else { return };
    assert_eq!((saved.taps(), saved.antennas()), (paths.taps(), paths.antennas()));
    for (tap, antenna) in
        (0..paths.taps()).flat_map(|tap| (0..paths.antennas()).map(move |antenna| (tap, antenna)))
    {
        let size: f64 = paths.echoes(tap, antenna).map(|(gain, _)| gain.norm()).sum();
        assert!((saved.gain(tap, antenna) - paths.gain(tap, antenna)).norm() <= 1e-4 * size + 1e-19);
    }
}

/// Fuzzes the channel file reader. A file must either be refused or be usable by the emulator.
fn channel(bytes: &[u8]) -> bool {
    let setting = format!("channel.measured={}", save("channel.csv", bytes).display());
    let Ok(flowgraph) = Flowgraph::shipped("office").unwrap().with(&[&setting, "modem.nt=1"]) else {
        return false;
    };
    let Some(paths) = flowgraph.paths() else { return false };
    assert_same_when_saved(paths);
    if paths.taps() <= 16 {
        let taps = flowgraph.choose_taps(&flowgraph.sweep());
        flowgraph.suspects(&Budget::new(&flowgraph, &taps));
        flowgraph.emulator().finish(&mut Vec::new());
    }
    true
}

fn touchstone(bytes: &[u8]) -> bool {
    let mut input = Input(bytes);
    let name = ["tap.ts", "tap.s2p", "tap.s3p", "tap.s4p"][usize::from(input.byte()) % 4];
    let mut import = Import::new([save(name, input.0)], 2.45e9);
    (import.tap_ports, import.antenna_ports) = (vec![1], vec![2]);
    let Ok(result) = import.run(&mut Control::new()) else { return false };
    assert!(result.channel.delay_ns[0].is_finite() && result.channel.phase_deg[0].is_finite());
    assert_same_when_saved(&result.channel.paths);
    true
}
