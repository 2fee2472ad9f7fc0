//! The flags that say how a recording's samples are stored.

use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser};

use super::values::quantity;
use crate::flowgraph::units::HERTZ;
use crate::recording::{self, Datatype, Storage};

#[derive(Args)]
#[command(next_help_heading = "Files without metadata")]
pub struct Format {
    /// The sample format, such as cf32_le (GNU Radio) or ci16_le (rx_samples_to_file)
    #[arg(long, value_name = "TYPE", visible_alias = "format")]
    datatype: Option<Datatype>,
    /// The number of interleaved channels in each file [default: 1]
    #[arg(long, value_name = "N")]
    channels: Option<usize>,
    /// Samples per second
    #[arg(long, value_name = "RATE", value_parser = quantity(HERTZ, 1.0, 1e12))]
    sample_rate: Option<f64>,
    /// Treat the files as sample-aligned from their start, ignoring any offsets and times in their metadata
    #[arg(long)]
    aligned: bool,
}

impl Format {
    pub fn get(&self) -> recording::Format {
        let Self { datatype, channels, sample_rate, aligned } = *self;
        recording::Format { datatype, channels, sample_rate, aligned }
    }
}

/// Returns the clap parser for the values of `--record-type`.
pub fn storage() -> impl TypedValueParser<Value = Storage> {
    PossibleValuesParser::new(["cf32_le", "ci16_le"])
        .map(|name| if name == "ci16_le" { Storage::Ci16 } else { Storage::Cf32 })
}
