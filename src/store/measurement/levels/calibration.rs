//! Converts a sweep's received levels into channel gains.

use padsm_common::error::Result;
use padsm_common::math::to_db;

use super::units::Unit;
use crate::measurement::cells::number;
use crate::text::{Cells, Table};

/// The thermal noise density in dBm/Hz.
const THERMAL_NOISE: f64 = -174.0;
/// The noise figure assumed for a sweep on a radio that does not record one: the default of `radio.noise_figure`.
const NOISE_FIGURE_DB: f64 = 7.0;
/// The largest allowed difference between `channel.measured_offset` and the calibration offset that the file
/// implies.
const OFFSET_TOLERANCE_DB: f64 = 10.0;
/// Header names for the beacon's transmit power in a log from another program.
pub const TX_POWER: [&str; 4] = ["txpower", "txpowerdbm", "txpowerdb", "txdbm"];

/// The indices of the columns (transmit power, SNR, noise figure and so on) that are needed to convert a
/// level into a gain.
pub struct Calibration {
    /// `channel.measured_offset`, if it is set. It then replaces the calibration from the file's columns.
    user_offset_db: Option<f64>,
    power: Option<usize>,
    noise_figure: Option<usize>,
    source: Option<usize>,
    offset: Option<usize>,
    snr: Option<usize>,
    floor: Option<usize>,
    symbol_rate: Option<usize>,
    sps: Option<usize>,
}

impl Calibration {
    pub fn new(table: &Table, is_own: bool, user_offset_db: Option<f64>) -> Result<Self> {
        let own = |name| if is_own { table.column(name) } else { Ok(None) };
        Ok(Self {
            user_offset_db,
            power: own("power_dbm")?.or(table.names.iter().position(|name| TX_POWER.contains(&&**name))),
            noise_figure: own("noise_figure_db")?,
            source: own("source")?,
            offset: own("offset_db")?,
            snr: own("snr_db")?,
            floor: own("floor_db")?,
            symbol_rate: own("symbol_rate")?,
            sps: own("sps")?,
        })
    }

    /// The gain in dB that a row's level stands for, before the user's offset is added.
    pub fn gain_db(&self, cells: Cells, level: f64, unit: Option<Unit>) -> Result<f64, String> {
        let value = |column| number(cells.get(column)).map(|(value, _)| value);
        let stated_offset =
            emulated_offset(cells.get(self.source)).map(|db| db - value(self.offset).unwrap_or(0.0));
        if let Some(user_offset) = self.user_offset_db {
            return match stated_offset.filter(|db| (db - user_offset).abs() > OFFSET_TOLERANCE_DB) {
                None => Ok(level),
                Some(db) => Err(format!(
                    "the transmit power and full scale recorded in the sweep imply an offset of {db:.1} dB \
                     from level to gain, but channel.measured_offset says {user_offset} dB; leave that key \
                     out, and use --power-dbm for a weaker or stronger link"
                )),
            };
        }
        let (snr, power) = (value(self.snr), value(self.power).unwrap_or(0.0));
        // Prefer SNR + noise floor as the signal level, because the wideband RSSI includes the noise.
        let signal = snr.zip(value(self.floor)).map_or(level, |(snr, floor)| snr + floor);
        let sample_rate = value(self.symbol_rate).zip(value(self.sps)).map(|(rate, sps)| rate * sps);
        match (stated_offset, snr.zip(sample_rate)) {
            (Some(offset), _) => Ok(signal + offset),
            (None, Some((snr, sample_rate))) => {
                let noise_figure = value(self.noise_figure).unwrap_or(NOISE_FIGURE_DB);
                Ok(snr + THERMAL_NOISE + noise_figure + to_db(sample_rate) - power)
            }
            (None, None) if unit == Some(Unit::Dbfs) => {
                Err("the levels are in dBFS, and the file has no SNR to turn them into gains; add --set \
                     channel.measured_offset=DB, where DB is the receiver's full scale in dBm minus the \
                     beacon's power in dBm"
                    .into())
            }
            (None, None) => Ok(level - power),
        }
    }
}

/// Returns full scale minus the beacon's power, in dB, parsed from a `source` cell such as
/// `emulated office, seed 1, 0 dBm, full scale -34 dBm`.
fn emulated_offset(source: &str) -> Option<f64> {
    let (start, full_scale) = source.strip_prefix("emulated ")?.split_once(" dBm, full scale ")?;
    Some(number(full_scale)?.0 - number(start.rsplit(' ').next()?)?.0)
}
