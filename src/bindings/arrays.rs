//! The detectors on arrays in the paper's layout.

use num_complex::Complex32;

use super::reserve;
use crate::text::Choice;
use padsm_common::cancel::Cancel;
use padsm_common::error::{Error, Result, require};
use padsm_phy::modem::blocks::{Lcml, Value};
use padsm_phy::modem::{Modulation, Search, check_antennas, check_exhaustive};

/// The most rows of a block.
const MOST_ROWS: usize = 1024;

/// The words of each run of blocks. `values` are by run, block, antenna and slot, and `shape` has the blocks
/// in a run and the antennas.
pub fn detect(
    modulation: Modulation,
    detector: &str,
    values: &[Complex32],
    shape: [usize; 2],
    cancel: &Cancel,
) -> Result<Vec<u64>> {
    let search = Search::parse(detector)
        .map_err(|problem| Error::Invalid(format!("the detector {detector:?} {problem}")))?;
    match search {
        Search::Lcml => {}
        Search::Feedback => check_antennas(shape[1])?,
        Search::Exhaustive => check_exhaustive(modulation)?,
    }
    let (mut lcml, runs) = runs(modulation, values, shape)?;
    let mut words = reserve(runs.len() * (shape[0] - 1))?;
    runs.for_each(|value| lcml.decide(search, shape[0], value, &mut words, &|| cancel.is_cancelled()));
    Ok(words)
}

/// The same for the max-log likelihood ratios of their bits, if each value has noise of this power.
pub fn llr(
    modulation: Modulation,
    noise: f32,
    values: &[Complex32],
    shape: [usize; 2],
    cancel: &Cancel,
) -> Result<Vec<f32>> {
    require!(noise > 0.0 && noise.is_finite(), "the noise power is {noise}; give a positive number");
    let (mut lcml, runs) = runs(modulation, values, shape)?;
    let mut soft = reserve(runs.len() * (shape[0] - 1) * modulation.block_bits() as usize)?;
    runs.for_each(|value| lcml.weigh(shape[0], value, &mut soft, &|| cancel.is_cancelled()));
    soft.iter_mut().for_each(|soft| *soft /= noise);
    Ok(soft)
}

fn runs(
    modulation: Modulation,
    values: &[Complex32],
    [blocks, rows]: [usize; 2],
) -> Result<(Lcml, impl ExactSizeIterator<Item = impl Value>)> {
    require!(blocks > 0, "there are no blocks; give the reference block, and then those to decide");
    require!((1..=MOST_ROWS).contains(&rows), "a block has {rows} antennas; give 1 to {MOST_ROWS}");
    let nt = modulation.nt();
    let runs = values.chunks_exact(blocks.saturating_mul(rows * nt));
    let runs =
        runs.map(move |run| move |block: usize, t: usize, row: usize| run[(block * rows + row) * nt + t]);
    Ok((Lcml::with_rows(modulation, rows), runs))
}
