//! The flowgraph argument, and the flags that override it.

use std::path::PathBuf;

use clap::Args;
use clap::builder::PossibleValuesParser;

use super::sweep_file::SweepFile;
use super::values::Flag;
use super::{Global, Report};
use crate::flowgraph::{Builder, Flowgraph, SHIPPED, shipped};
use crate::jobs::{ChosenTaps, Conditions};
use crate::text::{list, si};
use padsm_common::error::Result;

/// The key that decides whether a flag is shown in a command's help.
pub const FLAG_KEYS: [(&str, &str); 18] = [
    ("nt", "modem.nt"),
    ("nr", "modem.nr"),
    ("psk", "modem.psk"),
    ("codebook", "modem.codebook"),
    ("fec", "modem.fec"),
    ("wideband", "modem.wideband"),
    ("detector", "modem.detector"),
    ("frame-bytes", "modem.frame_bytes"),
    ("power-dbm", "radio.power"),
    ("select", "selection.rule"),
    ("taps", "selection.taps"),
    ("taps-from", "selection.taps"),
    ("measured", "channel.measured"),
    ("seed", "channel.seed"),
    ("first-tap", "sweep_file.first_tap"),
    ("rssi-sign", "sweep_file.rssi_sign"),
    ("columns", "sweep_file.columns"),
    ("no-reading", "sweep_file.no_reading"),
];

// The values stay text here, so that flags and files are read and checked by the same code.
#[derive(Args, Clone)]
#[command(next_help_heading = "Set-up")]
pub struct Settings {
    /// A flowgraph file, such as one from `padsm init` [default: the built-in office]
    flowgraph: Option<PathBuf>,
    /// Load a whole built-in flowgraph
    #[arg(long, value_name = "NAME", value_parser = PossibleValuesParser::new(SHIPPED.map(|(name, _)| name)))]
    env: Option<String>,
    /// Taps in use, 1 to 6
    #[arg(long, value_name = "N")]
    nt: Option<String>,
    /// Receive antennas, 1 to 4
    #[arg(long, value_name = "N")]
    nr: Option<String>,
    /// PSK order: 2, 4, 8 or 16
    #[arg(long, value_name = "M")]
    psk: Option<String>,
    /// Your own orders of the taps, such as 012,120,201,021. Both ends need them
    #[arg(long, value_name = "ROWS")]
    codebook: Option<String>,
    /// Error correction: none, 1/2 or 3/4
    #[arg(long, value_name = "RATE")]
    fec: Option<String>,
    /// Send wideband frames, which survive the taps' delays and echoes
    #[arg(long)]
    wideband: bool,
    /// The receiver's detector: lcml or feedback
    #[arg(long, value_name = "NAME")]
    detector: Option<String>,
    /// Payload bytes per frame, 1 to 8192
    #[arg(long, value_name = "N")]
    frame_bytes: Option<String>,
    /// Slots per second, such as 2e6 or 2M
    #[arg(long, value_name = "RATE")]
    symbol_rate: Option<String>,
    /// Samples per slot, 3 to 256
    #[arg(long, value_name = "N")]
    sps: Option<String>,
    /// Pulse: half-sine, hann or rrc
    #[arg(long, value_name = "NAME")]
    pulse: Option<String>,
    /// Power at the waveguide's feed
    #[arg(long, value_name = "DBM", allow_hyphen_values = true)]
    power_dbm: Option<String>,
    /// The rule that picks the taps: rssi, nearest, fixed or separation
    #[arg(long, value_name = "RULE")]
    select: Option<String>,
    /// Use these taps, such as 3,4,5,6. Without --nt, their number sets it
    #[arg(long, value_name = "LIST", conflicts_with = "select")]
    taps: Option<String>,
    /// Use the strongest taps of a sweep file or a channel file
    #[arg(long, value_name = "FILE", conflicts_with_all = ["select", "taps"])]
    taps_from: Option<PathBuf>,
    /// Emulate a channel file, or the tap gains of a sweep file
    #[arg(long, value_name = "FILE")]
    measured: Option<String>,
    /// Draws the emulated channel and its noise
    #[arg(long, value_name = "N")]
    seed: Option<String>,
    /// Set any key of the flowgraph, such as --set switch.skew=0.2
    #[arg(long, value_name = "SECTION.KEY=VALUE")]
    set: Vec<String>,
    #[command(flatten)]
    sweep_file: SweepFile,
}

impl Settings {
    /// The flowgraph, for a run through the emulator.
    pub fn flowgraph(&self, global: &Global) -> Result<Flowgraph> {
        let flowgraph = self.for_radio(global, &[])?;
        flowgraph.check_emulation()?;
        Ok(flowgraph)
    }

    /// The flowgraph, without the emulator's limits: the file, then `--env`, then the keys that
    /// a recording states, then the flags, then `--set`.
    pub fn for_radio(&self, global: &Global, stated: &[(&str, String)]) -> Result<Flowgraph> {
        self.layer(global, stated, &[])
    }

    /// The same, with the flags that set a device up.
    pub fn for_device(&self, global: &Global, flags: &[Flag]) -> Result<Flowgraph> {
        self.layer(global, &[], flags)
    }

    /// For a run that has no use for any of these flags. It warns of them, and gives the file that stands in
    /// the flowgraph's place.
    pub fn ignore(&self, global: &Global) -> Result<Option<&PathBuf>> {
        global.usage.use_nothing();
        self.env.iter().for_each(|_| log::warn!("--env has no effect: nothing is emulated"));
        Self { flowgraph: None, ..self.clone() }.for_radio(global, &[]).map(|_| self.flowgraph.as_ref())
    }

    fn layer(&self, global: &Global, stated: &[(&str, String)], flags: &[Flag]) -> Result<Flowgraph> {
        let mut builder = Builder::default();
        global.caller.start(&mut builder);
        if let Some(path) = &self.flowgraph {
            shipped::add_file(&mut builder, path)?;
        }
        if let Some(name) = &self.env {
            if let Some(path) = &self.flowgraph {
                log::warn!(
                    "--env loads a whole flowgraph over {path:?}; to change only the place, \
                     use --set channel.environment=NAME"
                );
            }
            builder.add_shipped(name)?;
        }
        for (key, value) in stated {
            builder.add(key, value, "the recording".into())?;
        }
        let tap_count = self.taps.as_deref().and_then(Builder::tap_count).map(|count| count.to_string());
        let unlisted = Some("auto".to_owned());
        // A flag's keys stand together, and the one that it is named after comes first.
        for (flag, key, value) in [
            ("taps", "selection.taps", &self.taps),
            ("taps", "modem.nt", &tap_count),
            ("nt", "modem.nt", &self.nt),
            ("nr", "modem.nr", &self.nr),
            ("psk", "modem.psk", &self.psk),
            ("codebook", "modem.codebook", &self.codebook),
            ("fec", "modem.fec", &self.fec),
            ("wideband", "modem.wideband", &self.wideband.then(|| "true".to_owned())),
            ("detector", "modem.detector", &self.detector),
            ("frame-bytes", "modem.frame_bytes", &self.frame_bytes),
            ("symbol-rate", "waveform.symbol_rate", &self.symbol_rate),
            ("sps", "waveform.sps", &self.sps),
            ("pulse", "waveform.pulse", &self.pulse),
            ("power-dbm", "radio.power", &self.power_dbm),
            ("select", "selection.rule", &self.select),
            ("select", "selection.taps", &self.select.as_ref().and(unlisted.clone())),
            ("taps-from", "selection.taps", &self.taps_from.as_ref().and(unlisted)),
            ("measured", "channel.measured", &self.measured),
            ("seed", "channel.seed", &self.seed),
        ]
        .iter()
        .chain(&self.sweep_file.flags())
        .chain(flags)
        {
            if let Some(value) = value {
                builder.add(key, value, format!("--{flag}"))?;
            }
        }
        for setting in &self.set {
            builder.add_setting(setting, "--set".into())?;
        }
        global.caller.attach(&mut builder)?;
        let mut flowgraph = builder.build_for_radio()?;
        if let Some(path) = &self.taps_from {
            flowgraph.listed_taps = Some(flowgraph.strongest_in(path)?);
        }
        flowgraph.backend = global.simd;
        global.usage.check(&flowgraph);
        Ok(flowgraph.with_taps_kept())
    }
}

/// Adds the lines that say what was emulated. The keys come with the job's result.
pub fn show_conditions(conditions: &Conditions, report: &mut Report) {
    let Conditions {
        environment,
        waveguide_taps,
        seed,
        power_dbm,
        modulation,
        nr,
        waveform,
        fec,
        detector,
        ..
    } = conditions;
    report.line(
        "Channel",
        format!("emulated {environment} with {waveguide_taps} taps, seed {seed}, {power_dbm} dBm"),
    );
    report
        .line("Modem", format!("{modulation}, Nr={nr}, {}, {waveform}", si(conditions.symbol_rate, "sym/s")));
    if conditions.wideband {
        report.line("", format!("FEC {fec}, wideband frames and the equaliser"));
    } else if (fec.as_str(), *detector) != ("none", "lcml") {
        report.line("", format!("FEC {fec}, detector {detector}"));
    }
}

/// Adds the line that names the taps in use, and why they were chosen.
pub fn show_taps(chosen: &ChosenTaps, report: &mut Report) {
    report.line("Taps", format!("{} ({})", list(&chosen.taps), chosen.reason));
}
