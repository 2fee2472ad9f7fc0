//! The flowgraph argument, and the flags that override it.

use std::path::PathBuf;

use clap::Args;
use clap::builder::PossibleValuesParser;

use super::key_flags::{GivenFlag, KeyFlags};
use super::{Global, Report};
use crate::flowgraph::{Builder, Flowgraph, SHIPPED, shipped};
use crate::jobs::{ChosenTaps, Conditions};
use crate::settings::{Entry, groups, keys};
use crate::text::{list, si};
use padsm_common::error::Result;

#[derive(Args, Clone)]
#[command(next_help_heading = "Set-up", mut_arg("taps", |taps| taps.conflicts_with("select")))]
pub struct Settings {
    /// A flowgraph file, such as one from `padsm init` [default: the built-in office]
    flowgraph: Option<PathBuf>,
    /// Load a whole built-in flowgraph
    #[arg(long, value_name = "NAME", value_parser = PossibleValuesParser::new(SHIPPED.map(|(name, _)| name)))]
    env: Option<String>,
    #[command(flatten)]
    keys: KeyFlags<{ groups::SET_UP }>,
    /// Use the strongest taps of a sweep file or a channel file
    #[arg(long, value_name = "FILE", conflicts_with_all = ["select", "taps"])]
    taps_from: Option<PathBuf>,
    /// Set any key of the flowgraph, such as --set switch.skew=0.2
    #[arg(long, value_name = "SECTION.KEY=VALUE")]
    set: Vec<String>,
    #[command(flatten)]
    sweep_file: SweepFile,
}

/// The flags that say how to read a sweep file.
#[derive(Args, Clone)]
#[command(next_help_heading = "Sweep files of other programs")]
pub struct SweepFile {
    #[command(flatten)]
    pub keys: KeyFlags<{ groups::SWEEP_FILE }>,
}

impl Settings {
    /// The flowgraph, for a run through the emulator.
    pub fn flowgraph(&self, global: &Global) -> Result<Flowgraph> {
        let flowgraph = self.for_device(global, &[])?;
        flowgraph.check_emulation()?;
        Ok(flowgraph)
    }

    /// For a run that uses no flowgraph, such as plotting saved results: warns of each flowgraph flag given.
    /// Returns the positional argument that would have been the flowgraph file.
    pub fn ignore(&self, global: &Global) -> Result<Option<&PathBuf>> {
        global.usage.use_nothing();
        self.env.iter().for_each(|_| log::warn!("--env has no effect: nothing is emulated"));
        Self { flowgraph: None, ..self.clone() }.for_device(global, &[]).map(|_| self.flowgraph.as_ref())
    }

    /// Builds the flowgraph without checking the emulator's limits. From lowest to highest priority, its keys
    /// come from the file, `--env`, the flags, `device_flags` and `--set`.
    pub fn for_device(&self, global: &Global, device_flags: &[GivenFlag]) -> Result<Flowgraph> {
        let mut builder = Builder::default();
        global.caller.start(&mut builder);
        if let Some(path) = &self.flowgraph {
            shipped::add_file(&mut builder, path)?;
        }
        if let Some(name) = &self.env {
            add_env(&mut builder, name)?;
        }
        self.keys.add_to(&mut builder)?;
        if self.taps_from.is_some() {
            builder.add("selection.taps", "auto", "--taps-from".into())?;
        }
        self.sweep_file.keys.add_to(&mut builder)?;
        device_flags.iter().try_for_each(|flag| flag.add_to(&mut builder))?;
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

/// Loads the built-in flowgraph for `--env`. Fails if that would override a key of the user's own flowgraph,
/// because the user may have meant to change only the environment.
fn add_env(builder: &mut Builder, name: &str) -> Result<()> {
    let own = builder.clone();
    builder.add_shipped(name)?;
    let is_undone =
        |key: &&Entry| own.is_set(key.name) && !own.text(key).eq_ignore_ascii_case(builder.text(key));
    let Some(key) = keys::all().filter(|key| key.name != "channel.environment").find(is_undone) else {
        return Ok(());
    };
    let place = builder.text(&keys::CHANNEL_ENVIRONMENT.entry);
    let problem = format!(
        "--env {name} loads a whole flowgraph, which would replace {} = {:?}; to change only the \
         environment use --set channel.environment={place}, or else leave out your flowgraph",
        key.name,
        own.text(key)
    );
    Err(own.blame(&[key.name], problem))
}

/// Adds the report lines that describe the emulated channel and the modem. The JSON keys come from the job's
/// result.
pub fn show_conditions(conditions: &Conditions, report: &mut Report) {
    let Conditions {
        environment, waveguide_taps, seed, power_dbm, scheme, nr, waveform, fec, detector, ..
    } = conditions;
    report.line(
        "Channel",
        format!("emulated {environment} with {waveguide_taps} taps, seed {seed}, {power_dbm} dBm"),
    );
    report.line("Modem", format!("{scheme}, Nr={nr}, {}, {waveform}", si(conditions.symbol_rate, "sym/s")));
    if let Some(estimator) = conditions.estimator {
        report.line("", if fec == "none" { String::new() } else { format!("FEC {fec}") });
        report.line("Pilots", format!("{}, {estimator} estimate", scheme.describe_pilots()));
    } else if conditions.wideband {
        report.line("", format!("FEC {fec}, wideband frames and the equaliser"));
    } else if (fec.as_str(), *detector) != ("none", "lcml") {
        report.line("", format!("FEC {fec}, detector {detector}"));
    }
}

/// Adds the line that names the taps in use, and why they were chosen.
pub fn show_taps(chosen: &ChosenTaps, report: &mut Report) {
    report.line("Taps", format!("{} ({})", list(&chosen.taps), chosen.reason));
}
