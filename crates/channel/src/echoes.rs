//! The delays of a link's scattered rays.

use rand::RngExt;

use super::{RAYS, Stream};
use padsm_common::math::{random, to_db};

/// Each named environment's RMS delay spread in seconds, with and without a line of sight: the medians of
/// 3GPP TR 38.901, table 7.5-6, at 16.95 GHz.
pub const DELAY_SPREADS: [(&str, [f64; 2]); 3] =
    [("office", [20e-9, 30e-9]), ("factory", [40e-9, 43e-9]), ("canyon", [36e-9, 74e-9])];

/// The longest delay of an echo, as a multiple of the mean delay. It bounds the emulator's filters.
const CUT_OFF: f64 = 4.0;
/// The K-factor of the paper's model at a distance of zero, which no link exceeds.
const HIGHEST_K_DB: f64 = 13.0;

/// The delays of the scattered rays after the direct ray, which are exponentially distributed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Echoes {
    /// The mean excess delay of the scattered rays in seconds, the same on every link.
    MeanDelay(f64),
    /// The RMS delay spread of a link in seconds, including its direct ray: `[with line of sight, without]`.
    DelaySpread([f64; 2]),
}

impl Echoes {
    /// Returns the mean excess delay of the scattered rays in seconds, on a link whose direct and scattered
    /// parts have these amplitudes.
    pub fn mean_delay(self, direct: f32, scatter: f32) -> f64 {
        match self {
            Self::MeanDelay(mean) => mean,
            Self::DelaySpread([_, blocked]) if direct == 0.0 => blocked,
            Self::DelaySpread([clear, _]) => clear / los_scaling(2.0 * to_db((direct / scatter).into())),
        }
    }

    /// The longest time by which an echo can follow its direct ray, in seconds.
    pub fn longest(self) -> f64 {
        CUT_OFF
            * match self {
                Self::MeanDelay(mean) => mean,
                Self::DelaySpread([clear, blocked]) => blocked.max(clear / los_scaling(HIGHEST_K_DB)),
            }
    }
}

/// `C_τ` of TR 38.901's equation 7.5-3. A strong direct ray narrows the RMS delay spread, so equation 7.5-4 divides
/// the echoes' delays by this factor. Its polynomial reaches 1 at a K-factor of -5 dB, and is held there.
fn los_scaling(k_db: f64) -> f64 {
    let k = k_db.clamp(-5.0, HIGHEST_K_DB);
    0.7705 - 0.0433 * k + 0.0002 * k.powi(2) + 0.000017 * k.powi(3)
}

/// Each scattered ray's delay after the direct ray, as a multiple of the mean delay, up to [`CUT_OFF`].
pub fn excess_delays(seed: u64, tap: usize, antenna: usize) -> [f64; RAYS] {
    let mut random = random(seed, &[Stream::Echoes as u64, tap as u64, antenna as u64]);
    std::array::from_fn(|_| (1.0 - random.random::<f64>()).recip().ln().min(CUT_OFF))
}

#[cfg(test)]
mod tests;
