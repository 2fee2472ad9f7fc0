//! A curve point's totals over its seeds, in a form that can be merged with those of other runs.

use padsm_phy::modem::MAX_NT;
use serde::{Deserialize, Serialize};

use super::tally::{Tally, frame_sizes};
use crate::flowgraph::Flowgraph;
use crate::jobs::ChosenTaps;

/// The sums over a point's seeds. Each array of three counts raw bits, decoded bits and frames.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct PointTotals {
    /// The size of one frame in each counted unit: `[raw bits, decoded bits, 1 frame]`.
    pub(super) sizes: [u64; 3],
    pub(super) net_rate: f64,
    /// Whether each seed draws a different channel.
    pub(super) is_drawn: bool,
    pub(super) seeds: u64,
    /// The taps in ascending order, if every seed used the same ones.
    #[serde(default)]
    pub(super) taps: Option<[Option<usize>; MAX_NT]>,
    pub(super) total: Tally,
    /// The total with every seed scaled to the same number of frames (that of the longest run), so that all
    /// channels have equal weight.
    pub(super) even: Tally,
    /// The sums over seeds of each seed's squared error counts, scaled like `even`. `worst` is the largest
    /// raw error count of any seed.
    pub(super) seed_squares: [f64; 3],
    pub(super) worst: f64,
    /// The variances of the total error counts, over repeats with new noise on the same channels.
    pub(super) variances: [f64; 3],
}

impl PointTotals {
    /// Sums the tallies of `seeds`, all of which must have the same number of frames.
    pub(super) fn new<'a>(
        flowgraph: &Flowgraph,
        seeds: &[Tally],
        is_drawn: bool,
        tap_sets: impl IntoIterator<Item = &'a [usize]>,
    ) -> Self {
        let mut tap_sets = tap_sets.into_iter().map(|taps| {
            let ascending = ChosenTaps::new(taps, "").taps;
            std::array::from_fn(|index| ascending.get(index).copied())
        });
        let mut total = Tally::default();
        seeds.iter().for_each(|&tally| total += tally);
        let errors = |kind: usize| seeds.iter().map(move |tally| tally.errors[kind] as f64);
        Self {
            sizes: frame_sizes(flowgraph),
            net_rate: flowgraph.net_rate(),
            is_drawn,
            seeds: seeds.len() as u64,
            taps: tap_sets.next().filter(|first| tap_sets.all(|taps| taps == *first)),
            total,
            even: total,
            seed_squares: [0, 1, 2].map(|kind| errors(kind).map(|errors| errors * errors).sum()),
            worst: errors(0).fold(0.0, f64::max),
            variances: [0, 1, 2].map(|kind| variance(seeds, kind)),
        }
    }

    /// Merges the totals of the same point measured on other seeds. Both are rescaled to equal frames per
    /// seed, because a run on good channels lasts longer and must not get more weight.
    pub fn add(&mut self, other: &Self) {
        let each = |totals: &Self| totals.even.frames as f64 / totals.seeds as f64;
        let [own, theirs] = [&*self, other].map(|totals| each(self).max(each(other)) / each(totals));
        self.even = self.even.scaled(own);
        self.even += other.even.scaled(theirs);
        self.total += other.total;
        self.seeds += other.seeds;
        self.taps.take_if(|taps| other.taps != Some(*taps));
        self.worst = (self.worst * own).max(other.worst * theirs);
        for kind in 0..3 {
            self.seed_squares[kind] =
                self.seed_squares[kind] * own * own + other.seed_squares[kind] * theirs * theirs;
            self.variances[kind] += other.variances[kind];
        }
    }
}

/// Estimates the variance of an error count over repeats with new noise on the same channels. `kind` is 0 for
/// raw bits, 1 for decoded bits and 2 for frames.
fn variance(seeds: &[Tally], kind: usize) -> f64 {
    /// With fewer frames than this per seed, the sample variance of their error counts is unreliable.
    const ENOUGH_FRAMES: u64 = 16;
    /// The typical size of an error cluster. It is assumed when a seed has too few frames to measure it.
    const CLUSTER: f64 = 4.0;
    let frames = seeds[0].frames;
    let of_seed = |tally: &Tally| {
        let (count, errors, squares) = (frames as f64, tally.errors[kind] as f64, tally.squares[kind]);
        if frames == 1 || frames * (seeds.len() as u64) < ENOUGH_FRAMES {
            return squares;
        }
        let least = if frames < ENOUGH_FRAMES { CLUSTER * errors } else { errors };
        ((squares - errors * errors / count) * count / (count - 1.0)).max(least)
    };
    seeds.iter().map(of_seed).sum::<f64>().round()
}
