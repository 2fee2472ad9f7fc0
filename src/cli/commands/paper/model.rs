//! The flags that `ber` and `theory` share: the paper's parameters, and where results go. `curve` uses the latter.

use std::path::PathBuf;

use clap::Args;

use crate::cli::Caller;
use crate::cli::values::quantity;
use crate::flowgraph::{Builder, shipped, units};
use crate::paper;
use padsm_common::error::Result;

#[derive(Args, Clone)]
#[command(next_help_heading = "Model")]
pub struct Model {
    /// A flowgraph file. What it leaves out stays as in the paper
    flowgraph: Option<PathBuf>,
    /// One of the paper's environments [default: office]
    #[arg(long, value_name = "NAME", value_parser = ["office", "factory", "canyon"])]
    pub env: Option<String>,
    /// Taps in use, 1 to 6 [default: 4]
    #[arg(long, value_name = "N")]
    pub nt: Option<String>,
    /// Receive antennas, 1 to 4 [default: 2]
    #[arg(long, value_name = "N")]
    nr: Option<String>,
    /// PSK order: 2, 4, 8 or 16 [default: 8]
    #[arg(long, value_name = "M")]
    pub psk: Option<String>,
    /// Your own orders of the taps, such as 012,120,201,021 [default: the paper's]
    #[arg(long, value_name = "ROWS")]
    codebook: Option<String>,
    /// The time between a coherent receiver's pilots [default: 0.5ms]
    #[arg(long, value_name = "TIME", value_parser = quantity(units::SECONDS, 1e-9, 100.0))]
    pub pilot_interval: Option<f64>,
    /// Set any key of the flowgraph, such as --set channel.speed=3
    #[arg(long, value_name = "SECTION.KEY=VALUE")]
    set: Vec<String>,
}

#[derive(Args)]
#[command(next_help_heading = "Output")]
pub struct Saving {
    /// Save the points with their settings, to a .csv or .json file. May be repeated
    #[arg(long, value_name = "FILE")]
    pub output: Vec<PathBuf>,
    /// Draw them, to a .svg or .png file. May be repeated
    #[arg(long, value_name = "FILE")]
    pub plot: Vec<PathBuf>,
}

/// A flag's name, the key that it sets, and its value if it was given.
pub type Flag<'a> = (&'a str, &'a str, Option<&'a str>);

impl Model {
    /// The paper's values, then the file, `--env`, `defaults`, the flags and `--set`.
    pub fn builder(&self, caller: &Caller, defaults: &[&str], flags: &[Flag]) -> Result<Builder> {
        self.builder_on(paper::builder()?, caller, defaults, flags)
    }

    /// The same on other values than the paper's.
    pub fn builder_on(
        &self,
        mut builder: Builder,
        caller: &Caller,
        defaults: &[&str],
        flags: &[Flag],
    ) -> Result<Builder> {
        caller.start(&mut builder);
        if let Some(path) = &self.flowgraph {
            shipped::add_file(&mut builder, path)?;
        }
        if let Some(name) = &self.env {
            builder.add_environment(name)?;
        }
        builder.add_settings(defaults)?;
        let own = [
            ("nt", "modem.nt", self.nt.as_deref()),
            ("nr", "modem.nr", self.nr.as_deref()),
            ("psk", "modem.psk", self.psk.as_deref()),
            ("codebook", "modem.codebook", self.codebook.as_deref()),
        ];
        for (flag, key, value) in own.iter().chain(flags) {
            if let Some(value) = value {
                builder.add_setting(&format!("{key}={value}"), format!("--{flag}"))?;
            }
        }
        for setting in &self.set {
            builder.add_setting(setting, "--set".into())?;
        }
        caller.attach(&mut builder)?;
        Ok(builder)
    }

    /// Whether the flowgraph's power may be the user's own.
    pub fn sets_power(&self, caller: &Caller) -> bool {
        self.flowgraph.is_some()
            || caller.flowgraph.is_some()
            || self.set.iter().any(|setting| setting.to_lowercase().contains("radio.power"))
    }
}
