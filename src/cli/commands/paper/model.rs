//! The paper's parameters, and the flowgraph and flags that change them.

use std::path::PathBuf;

use clap::Args;

use crate::error::Result;
use crate::flowgraph::shipped;
use crate::flowgraph::{Draft, units};

/// The most points in one run. Its file is written anew after each.
pub const MOST_POINTS: usize = 1000;
/// The paper's, in seconds.
pub const PILOT_INTERVAL: f64 = 0.5e-3;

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
    /// The time between a coherent receiver's pilots [default: 0.5ms]
    #[arg(long, value_name = "TIME", value_parser = pilot_interval)]
    pub pilot_interval: Option<f64>,
    /// Set any key of the flowgraph, such as --set channel.speed=3
    #[arg(long, value_name = "SECTION.KEY=VALUE")]
    set: Vec<String>,
}

/// The paper's table of parameters.
pub fn paper() -> Result<Draft> {
    let mut draft = Draft::default();
    draft.add_shipped("ideal")?;
    draft.add_setting("channel.speed=1", "the paper".into())?;
    Ok(draft)
}

/// A flag's name, the key that it sets, and its value if it was given.
pub type Flag<'a> = (&'a str, &'a str, Option<&'a str>);

impl Model {
    /// The paper's values, then the file, `--env`, `defaults`, the flags and `--set`.
    pub fn draft(&self, defaults: &[Flag], flags: &[Flag]) -> Result<Draft> {
        let mut draft = paper()?;
        if let Some(path) = &self.flowgraph {
            shipped::add_file(&mut draft, path)?;
        }
        if let Some(name) = &self.env {
            draft.add_environment(name)?;
        }
        let own = [
            ("nt", "modem.nt", self.nt.as_deref()),
            ("nr", "modem.nr", self.nr.as_deref()),
            ("psk", "modem.psk", self.psk.as_deref()),
        ];
        for (flag, key, value) in defaults.iter().chain(&own).chain(flags) {
            if let Some(value) = value {
                draft.add_setting(&format!("{key}={value}"), format!("--{flag}"))?;
            }
        }
        for setting in &self.set {
            draft.add_setting(setting, "--set".into())?;
        }
        Ok(draft)
    }

    /// Whether the flowgraph's power may be the user's own.
    pub fn sets_power(&self) -> bool {
        self.flowgraph.is_some()
            || self.set.iter().any(|setting| setting.to_lowercase().contains("radio.power"))
    }
}

pub type Parsed<T> = std::result::Result<T, String>;

/// Completes one of the messages of [`units`].
pub fn explain<T>(parsed: Parsed<T>) -> Parsed<T> {
    parsed.map_err(|problem| format!("it {problem}"))
}

fn pilot_interval(text: &str) -> Parsed<f64> {
    explain(units::SECONDS.parse(text, [1e-9, 100.0]))
}

pub fn count(low: usize, high: usize) -> impl Fn(&str) -> Parsed<usize> + Clone {
    crate::cli::values::count(low as u64, high as u64)
}

/// The values of a sweep.
#[derive(Clone, Debug)]
pub struct List(pub Vec<f64>);

pub fn list(units: units::Units, range: [f64; 2]) -> impl Fn(&str) -> Parsed<List> + Clone {
    move |text| {
        let values = explain(units.parse_list(text, range))?;
        if values.len() > MOST_POINTS {
            return Err(format!("it has {} values; use at most {MOST_POINTS}", values.len()));
        }
        // Steps of 0.1 should not show their binary rounding.
        Ok(List(values.iter().map(|value| (value * 1e9).round() / 1e9 + 0.0).collect()))
    }
}
