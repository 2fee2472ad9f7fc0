//! The flags that `ber` and `theory` share: the paper's parameters, and the output files, which `curve` takes too.

use std::path::PathBuf;

use clap::Args;

use crate::cli::Call;
use crate::cli::key_flags::KeyFlags;
use crate::cli::values::quantity;
use crate::flowgraph::{Builder, shipped, units};
use crate::settings::groups;
use padsm_common::error::Result;

#[derive(Args, Clone)]
#[command(next_help_heading = "Model")]
pub struct Model {
    /// A flowgraph file. Keys that it does not set keep the paper's values
    flowgraph: Option<PathBuf>,
    /// One of the paper's environments [default: office]
    #[arg(long, value_name = "NAME", value_parser = ["office", "factory", "canyon"])]
    pub env: Option<String>,
    #[command(flatten)]
    pub keys: KeyFlags<{ groups::MODEL }>,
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
    /// Plot the points to a .svg, .png or .pdf file. May be repeated
    #[arg(long, value_name = "FILE")]
    pub plot: Vec<PathBuf>,
}

impl Model {
    /// Adds settings to `builder`, from lowest to highest priority: the file, `--env`, `scheme_keys`, the
    /// flags, `ber_flags` and `--set`.
    pub fn add_to(
        &self,
        mut builder: Builder,
        caller: &Call,
        scheme_keys: &[&str],
        ber_flags: Option<&KeyFlags<{ groups::BER }>>,
    ) -> Result<Builder> {
        caller.start(&mut builder);
        if let Some(path) = &self.flowgraph {
            shipped::add_file(&mut builder, path)?;
        }
        if let Some(name) = &self.env {
            builder.clear_geometry();
            builder.add("channel.environment", name, "--env".into())?;
        }
        builder.add_settings(scheme_keys)?;
        self.keys.add_to(&mut builder)?;
        ber_flags.map_or(Ok(()), |flags| flags.add_to(&mut builder))?;
        for setting in &self.set {
            builder.add_setting(setting, "--set".into())?;
        }
        caller.attach(&mut builder)?;
        Ok(builder)
    }

    /// Whether the user may have set `radio.power`, in a flowgraph or with `--set`.
    pub fn sets_power(&self, caller: &Call) -> bool {
        self.flowgraph.is_some()
            || caller.flowgraph.is_some()
            || self.set.iter().any(|setting| setting.to_lowercase().contains("radio.power"))
    }
}
