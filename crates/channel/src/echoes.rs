//! How late the scattered rays of a link arrive.

use rand::RngExt;

use super::{RAYS, Stream};
use padsm_common::math::random;

/// Each named environment's mean excess delay in seconds, with and without a line of sight: the median
/// delay spread of 3GPP TR 38.901, table 7.5-6, at 16.95 GHz.
pub const MEAN_ECHOES: [(&str, [f64; 2]); 3] =
    [("office", [20e-9, 30e-9]), ("factory", [40e-9, 43e-9]), ("canyon", [36e-9, 74e-9])];

/// The latest that an echo arrives, as a multiple of the mean. It bounds the emulator's filters.
pub const CUT_OFF: f64 = 4.0;

/// Each scattered ray's delay after the direct ray, as a multiple of the mean: exponential, and held
/// to [`CUT_OFF`].
pub fn excess_delays(seed: u64, tap: usize, antenna: usize) -> [f64; RAYS] {
    let mut random = random(seed, &[Stream::Echoes as u64, tap as u64, antenna as u64]);
    std::array::from_fn(|_| (1.0 - random.random::<f64>()).recip().ln().min(CUT_OFF))
}

#[cfg(test)]
mod tests;
