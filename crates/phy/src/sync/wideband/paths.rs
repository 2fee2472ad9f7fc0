//! Where a frame's paths lie, from the power delay profile of its training.
//!
//! The ports of a training follow each other by [`PORT_SPACING`] slots, so a late path of one port looks like an early
//! path of the next. The strong paths are taken to lie within [`SPAN`] slots of each other. A weak path is taken for an
//! echo of those, unless it precedes them by only a few slots.

use std::ops::Range;

use super::fft::BINS;
use super::responses::{LONGEST, SHORTEST, sum};
use crate::frame::wideband::{CHIPS, EXTENSION, PORT_SPACING, SPAN, Training};
use crate::modem::MAX_NT;

/// The farthest that the strong paths' middle is looked for from where it is expected, in slots.
const REACH: i64 = PORT_SPACING as i64 / 2;
/// The slots by which a weak path may precede the first strong one.
const PRECURSOR: i64 = 12;
/// The power at a lag, over the noise there, that marks a path in one port, and in the sum of the ports.
const OVER_NOISE: [f32; 2] = [6.0, 2.5];
/// The share of its port's peak from which a path is strong.
const STRONG: f32 = 0.1;
/// The shares of all the paths' energy from which a path sets the segments' overlap, and from which it is equalised.
const NOTABLE: f32 = 1e-3;
const WEAK: f32 = 1e-4;
/// The slots that a response keeps on each side of its paths, for the pulse's ringing.
const RINGING: i64 = 2;

/// The power in each slot of lag of a training, summed over the antennas.
pub type Profile = [f32; BINS];

/// The lags here are in slots, and count from an origin that keeps the strong paths within the cyclic extension.
#[derive(Clone, Debug, Default)]
pub struct Paths {
    /// The slots from where the training was correlated to that origin.
    pub shift: i64,
    /// The lags that the responses cover, and those of the strong paths.
    pub lags: Range<i64>,
    pub strong: Range<i64>,
    /// The slots from the first notable path to the last.
    pub span: usize,
    /// The share of the training's energy that lies in the [`SHORTEST`] lags which hold most. For noise it is about a half.
    pub share: f32,
    /// The error, against the signal, that correlating again at the origin would remove. It comes from paths beyond the
    /// cyclic extension.
    pub misalignment: f32,
}

impl Paths {
    /// Finds the paths in the trainings of a frame with `nt` taps.
    pub fn find(nt: usize, profiles: &[Profile]) -> Self {
        let ports = Ports { trainings: Training::all(nt), profiles };
        // Paths that seem to lie beyond the reach are those of the port before or after.
        let core = ports.find_core(-REACH);
        let middle = (core.strong.start + core.strong.end) / 2;
        let far = middle - middle.signum() * PORT_SPACING as i64;
        ports.add_weak_paths(if middle.abs() <= REACH { core } else { ports.find_core(far - REACH) })
    }

    /// The slots after a part of the frame in which its echoes arrive, and nothing yet of what follows the silence.
    pub fn tail(&self) -> i64 {
        self.lags.end.min(self.strong.start + SPAN as i64 + 1)
    }
}

struct Ports<'a> {
    trainings: &'a [Training],
    profiles: &'a [Profile],
}

/// The [`SHORTEST`] lags that hold most energy.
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

    /// Tries each middle of the core from the lag `least` on, for one spacing of the ports.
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
        let [notable, weak] = [NOTABLE, WEAK].map(|share| {
            let lags = lags_above(&powers, first, (OVER_NOISE[1] * noise).max(share * energy));
            lags.map_or(strong.clone(), |lags| union(lags, strong.clone()))
        });
        let cyclic = EXTENSION as i64 - RINGING;
        let shift = ((notable.start + notable.end) / 2).max(strong.end - cyclic).min(strong.start + cyclic);
        // A short channel gets its spare lags mostly after its paths, where those under the threshold are.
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
            share: energy / total,
            misalignment: wrapped(0) - wrapped(shift),
        }
    }
}

/// From the first to the last lag with more than `least` power, where `powers` starts at the lag `first`.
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
