//! Gray-labelled 16-QAM of unit mean power, for the benchmark schemes.

use num_complex::Complex32;

use padsm_phy::modem::gray;
pub use padsm_phy::modem::qam16 as symbol;

pub const BITS: u32 = 4;
/// Half the distance between adjacent 16-QAM points at unit mean power: `1 / √10`.
const UNIT: f32 = 0.316_227_76;

/// The label of the symbol nearest to `value`.
pub fn slice(value: Complex32) -> u32 {
    let label = |level: f32| gray(((level / (2.0 * UNIT) + 2.0) as u32).min(3));
    label(value.re) << 2 | label(value.im)
}

/// The max-log LLRs of a label's bits, the most significant first.
pub fn llrs(value: Complex32, noise: f32) -> [f32; BITS as usize] {
    let axis = |level: f32| {
        let costs = [0, 1, 2, 3].map(|label| (level - symbol(label).im).powi(2) / noise);
        [costs[2].min(costs[3]) - costs[0].min(costs[1]), costs[1].min(costs[3]) - costs[0].min(costs[2])]
    };
    let ([a, b], [c, d]) = (axis(value.re), axis(value.im));
    [a, b, c, d]
}
