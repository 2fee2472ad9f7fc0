//! Where a frame's paths lie, from the power delay profile of its training.
//!
//! The ports of a training follow each other by [`PORT_SPACING`] slots, so a late path of one port looks like an early
//! path of the next. The strong paths are taken to lie within [`SPAN`] slots of each other. A weak path is taken for an
//! echo of those, unless it precedes them by only a few slots.

use std::ops::Range;

use super::fft::BINS;
use super::responses::{LONGEST, SHORTEST};
use crate::frame::wideband::{CHIPS, EXTENSION, PORT_SPACING, SPAN, Training};
use crate::modem::MAX_NT;
use crate::simd::sum;

/// The middle of the strong paths is searched for within this many slots of its expected position.
const REACH: i64 = PORT_SPACING as i64 / 2;
/// A weak path is taken to precede the first strong path only if it does so by at most this many slots.
const PRECURSOR: i64 = 12;
/// Thresholds on the power at one lag, relative to the noise, for detecting a path: in one port's profile, and
/// in the sum of all ports' profiles.
const OVER_NOISE: [f32; 2] = [6.0, 2.5];
/// A path is *strong* if it has this fraction of the power of its port's strongest path.
const STRONG: f32 = 0.1;
/// Thresholds on a path's fraction of the total energy. *Major* and *notable* paths set the segments' overlap.
/// A path under `WEAK` is not equalised.
const MAJOR: f32 = 0.02;
const NOTABLE: f32 = 1e-3;
const WEAK: f32 = 1e-4;
/// The slots that a response keeps on each side of its paths, for the pulse's ringing.
const RINGING: i64 = 2;

/// A power delay profile: the power at each whole slot of lag in a training's correlation, summed over the
/// antennas.
pub type Profile = [f32; BINS];

/// The positions of a frame's paths. Lags are in slots, from an origin that is chosen so that the strong paths
/// lie within the training's cyclic extension.
#[derive(Clone, Debug, Default)]
pub struct Paths {
    /// The origin's offset, in slots, from the timing at which the training was correlated.
    pub shift: i64,
    /// The lags that the responses cover, and those of the strong paths.
    pub lags: Range<i64>,
    pub strong: Range<i64>,
    /// The delay spans in slots: from the first notable path to the last, and from the first major path to the
    /// last.
    pub span: usize,
    pub major_span: usize,
    /// The fraction of the training's energy in the strongest window of [`SHORTEST`] lags. Noise alone gives
    /// about a half.
    pub share: f32,
    /// The estimation error, relative to the signal, that correlating again at the origin would remove. It is
    /// caused by paths that lay beyond the cyclic extension.
    pub misalignment: f32,
}

impl Paths {
    /// Finds the paths in the trainings of a frame with `nt` taps.
    pub fn find(nt: usize, profiles: &[Profile]) -> Self {
        let ports = Ports { trainings: Training::all(nt), profiles };
        // If the strong paths appear beyond `REACH`, they belong to the previous or the next port, so search
        // again there.
        let core = ports.find_core(-REACH);
        let middle = (core.strong.start + core.strong.end) / 2;
        let far = middle - middle.signum() * PORT_SPACING as i64;
        ports.add_weak_paths(if middle.abs() <= REACH { core } else { ports.find_core(far - REACH) })
    }

    /// The number of slots after the header or the body that hold its echoes, and none of the signal that
    /// follows the silence.
    pub fn tail(&self) -> i64 {
        self.lags.end.min(self.strong.start + SPAN as i64 + 1)
    }
}

struct Ports<'a> {
    trainings: &'a [Training],
    profiles: &'a [Profile],
}

/// The window of [`SHORTEST`] lags that holds the most energy.
struct Core {
    strong: Range<i64>,
    energy: f32,
    /// The energy of all the lags, and the noise at one lag, both summed over the ports.
    total: f32,
    noise: f32,
}

impl Ports<'_> {
    /// Each port's powers from the lag `first` on.
    fn powers<const LAGS: usize>(&self, first: i64) -> impl Iterator<Item = [f32; LAGS]> + Clone {
        self.trainings.iter().zip(self.profiles).flat_map(move |(training, profile)| {
            let profile = &profile[..training.period()];
            (0..training.ports).map(move |port| {
                let first = ((port * PORT_SPACING) as i64 + first).rem_euclid(profile.len() as i64) as usize;
                let (mut powers, head) = ([0.0; LAGS], LAGS.min(profile.len() - first));
                powers[..head].copy_from_slice(&profile[first..][..head]);
                powers[head..].copy_from_slice(&profile[..LAGS - head]);
                powers
            })
        })
    }

    fn summed<const LAGS: usize>(&self, first: i64) -> [f32; LAGS] {
        self.powers::<LAGS>(first)
            .fold([0.0; LAGS], |sums, powers| std::array::from_fn(|lag| sums[lag] + powers[lag]))
    }

    /// Finds the strongest window, by sliding its middle from lag `least` over one port spacing.
    fn find_core(&self, least: i64) -> Core {
        let first = least - (SHORTEST / 2 - 1) as i64;
        let powers: [_; PORT_SPACING + SHORTEST - 1] = self.summed(first);
        let (mut running, mut best, mut energy) = (sum(&powers[..SHORTEST - 1]), first, 0.0);
        for (start, (leaving, entering)) in (first..).zip(powers.iter().zip(&powers[SHORTEST - 1..])) {
            if running + entering > energy {
                (best, energy) = (start, running + entering);
            }
            running += entering - leaving;
        }
        let periods = self.trainings.iter().zip(self.profiles);
        let total: f32 = periods.map(|(training, profile)| sum(&profile[..training.period()])).sum();
        let noise = (total - energy) / (CHIPS - SHORTEST) as f32;
        let ports = self.trainings.iter().map(|training| training.ports).sum::<usize>().min(MAX_NT);
        let strong = self.powers::<SHORTEST>(best).filter_map(|powers| {
            let peak = powers.iter().copied().fold(0.0, f32::max);
            let floor = (OVER_NOISE[0] * noise / ports as f32).max(WEAK * energy);
            lags_above(&powers, best, floor.max(STRONG * peak))
        });
        let strong = strong.reduce(union).unwrap_or(best..best + SHORTEST as i64);
        Core { strong, energy, total, noise }
    }

    fn add_weak_paths(&self, Core { strong, energy, total, noise }: Core) -> Paths {
        let first = strong.start - PRECURSOR;
        let powers: [_; PORT_SPACING - RINGING as usize] = self.summed(first);
        let [major, notable, weak] = [MAJOR, NOTABLE, WEAK].map(|share| {
            let lags = lags_above(&powers, first, (OVER_NOISE[1] * noise).max(share * energy));
            lags.map_or(strong.clone(), |lags| union(lags, strong.clone()))
        });
        let cyclic = EXTENSION as i64 - RINGING;
        let shift = ((notable.start + notable.end) / 2).max(strong.end - cyclic).min(strong.start + cyclic);
        // A short channel does not fill a response. Put two thirds of the spare lags after its paths, where
        // undetected echoes are likeliest.
        let spare = (SHORTEST as i64 - (weak.end - weak.start)) / 3;
        let mut start = (weak.start - spare.max(RINGING)).min(shift);
        let length = (weak.end + RINGING - start).clamp(SHORTEST as i64, LONGEST as i64);
        if weak.end + RINGING > start + length {
            let within = |start: &i64| {
                let lags =
                    (start + RINGING - first).max(0) as usize..(start + length - first).max(0) as usize;
                sum(&powers[lags.start..lags.end.min(powers.len())]).to_bits()
            };
            start = (start..=strong.start - RINGING).max_by_key(within).unwrap_or(start);
        }
        let wrapped = |origin: i64| {
            let beyond = |lag: i64| ((lag - origin).abs() - cyclic).max(0) as f32;
            let paths = (first..).zip(&powers).filter(|(lag, _)| weak.contains(lag));
            paths.map(|(lag, power)| (power - noise).max(0.0) * beyond(lag)).sum::<f32>()
                / (energy * BINS as f32)
        };
        Paths {
            shift,
            lags: start - shift..start + length - shift,
            strong: strong.start - shift..strong.end - shift,
            span: (notable.end - notable.start - 1) as usize,
            major_span: (major.end - major.start - 1) as usize,
            share: energy / total,
            misalignment: wrapped(0) - wrapped(shift),
        }
    }
}

/// The range from the first to the last lag whose power exceeds `least`. `powers[0]` is at lag `first`.
fn lags_above(powers: &[f32], first: i64, least: f32) -> Option<Range<i64>> {
    let is_above = |&power: &f32| power > least;
    Some(
        first + powers.iter().position(is_above)? as i64
            ..first + 1 + powers.iter().rposition(is_above)? as i64,
    )
}

fn union(a: Range<i64>, b: Range<i64>) -> Range<i64> {
    a.start.min(b.start)..a.end.max(b.end)
}
