//! The flags that say how to read a sweep file.

use clap::Args;

use super::values::Flag;

#[derive(Args, Clone)]
#[command(next_help_heading = "Sweep files of other programs")]
pub struct SweepFile {
    /// The number that the file gives to the first tap, such as 1 [default: 0]
    #[arg(long, value_name = "N")]
    first_tap: Option<String>,
    /// negative if the levels lack their minus sign, as an AD9361's do, or as-written
    #[arg(long, value_name = "SIGN")]
    rssi_sign: Option<String>,
    /// The names of the two columns to read
    #[arg(long, value_name = "TAP,LEVEL")]
    columns: Option<String>,
    /// The values that stand for no reading, such as 127,n/a,empty, or none
    #[arg(long, value_name = "LIST", allow_hyphen_values = true)]
    no_reading: Option<String>,
}

impl SweepFile {
    pub fn flags(&self) -> [Flag<'_>; 4] {
        [
            ("first-tap", "sweep_file.first_tap", &self.first_tap),
            ("rssi-sign", "sweep_file.rssi_sign", &self.rssi_sign),
            ("columns", "sweep_file.columns", &self.columns),
            ("no-reading", "sweep_file.no_reading", &self.no_reading),
        ]
    }
}
