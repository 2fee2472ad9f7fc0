//! Runs padsm's detectors on a caller's received blocks, stored in the layout of the paper's matrices.

use num_complex::Complex32;
use padsm_common::cancel::Cancel;
use padsm_common::error::{Error, require};
use padsm_phy::modem::blocks::{Lcml, Value};
use padsm_phy::modem::{Modulation, check_antennas, check_exhaustive};

use super::Detector;

const MOST_ANTENNAS: usize = 1024;

/// Independent runs of the paper's received blocks `Y_k`. Each run begins with its reference block.
///
/// ```
/// # use padsm::{Complex32, Modulation, jobs::Cancel, paper::{Detector, ReceivedBlocks}};
/// // One tap, one antenna and 2-PSK: the phase holds, then flips.
/// let (values, mut words) = ([1.0, 0.9, -0.2].map(Complex32::from), Vec::new());
/// ReceivedBlocks::new(Modulation::new(1, 2)?, &values, 3, 1)?.detect(Detector::Lcml, &mut words, &Cancel::new())?;
/// assert_eq!(words, [0, 1]);
/// # Ok::<(), padsm::Error>(())
/// ```
pub struct ReceivedBlocks<'a> {
    modulation: Modulation,
    values: &'a [Complex32],
    blocks: usize,
    antennas: usize,
}

impl<'a> ReceivedBlocks<'a> {
    /// Wraps `values`, which are ordered by run, block, antenna and slot, with `blocks` blocks in each run.
    ///
    /// # Errors
    /// If there are no blocks, the antennas are not 1 to 1024, or `values` ends inside a run.
    pub fn new(
        modulation: Modulation,
        values: &'a [Complex32],
        blocks: usize,
        antennas: usize,
    ) -> Result<Self, Error> {
        require!(
            blocks > 0,
            "there are no blocks; give the reference block, followed by the data blocks to detect"
        );
        require!(
            (1..=MOST_ANTENNAS).contains(&antennas),
            "a block has {antennas} antennas; give 1 to {MOST_ANTENNAS}"
        );
        let run = blocks.saturating_mul(antennas * modulation.nt());
        require!(
            values.len().is_multiple_of(run),
            "{} values are not whole runs of blocks; give a multiple of {run}, which is blocks times \
             antennas times Nt",
            values.len()
        );
        Ok(Self { modulation, values, blocks, antennas })
    }

    /// The number of blocks that carry data, in all the runs.
    pub fn data_blocks(&self) -> usize {
        self.runs().len() * (self.blocks - 1)
    }

    /// Detects each data block, and appends its bits as one word to `words`. [`blocks`](crate::blocks) gives
    /// the order of a word's bits.
    ///
    /// # Errors
    /// If decision feedback has over 4 antennas, or the exhaustive search has too many codewords.
    pub fn detect(&self, detector: Detector, words: &mut Vec<u64>, cancel: &Cancel) -> Result<(), Error> {
        match detector {
            Detector::Feedback => check_antennas(self.antennas)?,
            Detector::Exhaustive => check_exhaustive(self.modulation)?,
            _ => {}
        }
        let mut lcml = Lcml::with_rows(self.modulation, self.antennas);
        self.runs()
            .for_each(|value| lcml.decide(detector, self.blocks, value, words, &|| cancel.is_cancelled()));
        Ok(())
    }

    /// Appends LC-ML's max-log LLR, `ln(P(0) / P(1))`, of each bit to `llrs`. `noise` is the noise power of one value.
    ///
    /// # Errors
    /// If `noise` is not a positive number.
    pub fn llrs(&self, noise: f32, llrs: &mut Vec<f32>, cancel: &Cancel) -> Result<(), Error> {
        require!(noise > 0.0 && noise.is_finite(), "the noise power is {noise}; give a positive number");
        let (mut lcml, first) = (Lcml::with_rows(self.modulation, self.antennas), llrs.len());
        self.runs().for_each(|value| lcml.weigh(self.blocks, value, llrs, &|| cancel.is_cancelled()));
        llrs[first..].iter_mut().for_each(|llr| *llr /= noise);
        Ok(())
    }

    fn runs(&self) -> impl ExactSizeIterator<Item = impl Value> {
        let (nt, antennas) = (self.modulation.nt(), self.antennas);
        let runs = self.values.chunks_exact(self.blocks.saturating_mul(antennas * nt));
        runs.map(move |run| {
            move |block: usize, t: usize, antenna: usize| run[(block * antennas + antenna) * nt + t]
        })
    }
}
