//! The rules that pick `nt` taps. Each returns its best tap first.

use std::cmp::Ordering;
use std::hint::select_unpredictable;

/// How the taps are chosen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    /// The taps with the highest RSSI in the sweep: the paper's rule.
    Rssi,
    /// The taps nearest to the UE. This needs the UE's position.
    Nearest,
    /// Taps that are evenly spaced along the waveguide, whatever the channel.
    Fixed,
    /// Among the strongest taps, the set whose channels are easiest to tell apart.
    Separation,
    /// A user-supplied rule: an [`OwnRule`](super::OwnRule).
    Own,
}

impl Rule {
    pub const NAMES: [(&str, Self); 4] = [
        ("rssi", Self::Rssi),
        ("nearest", Self::Nearest),
        ("fixed", Self::Fixed),
        ("separation", Self::Separation),
    ];
}

/// Returns the `nt` taps with the highest levels, strongest first. A tie goes to the lower tap number.
pub fn strongest(levels: &[f64], nt: usize) -> Vec<usize> {
    // Prefilter: split the levels into eight interleaved groups and take each group's maximum. A level below
    // the `nt`th highest of these maxima cannot be among the `nt` strongest.
    let mut highest = [f64::NEG_INFINITY; 8];
    for run in levels.as_chunks::<8>().0 {
        highest =
            std::array::from_fn(|part| if run[part] > highest[part] { run[part] } else { highest[part] });
    }
    let mut floor = f64::NEG_INFINITY;
    for level in highest {
        let reaching = highest.iter().map(|&other| usize::from(other >= level)).sum::<usize>();
        floor = select_unpredictable((reaching >= nt) & (level > floor), level, floor);
    }
    // Gather the candidates without a branch, because a Monte Carlo run calls this in every trial.
    let (mut taps, mut count) = (vec![0; levels.len() + 1], 0);
    for (tap, level) in levels.iter().enumerate() {
        taps[count] = tap;
        count += usize::from(level.partial_cmp(&floor) != Some(Ordering::Less));
    }
    taps.truncate(count);
    taps.sort_by(|&a, &b| levels[b].total_cmp(&levels[a]));
    taps.truncate(nt);
    taps
}

pub fn nearest(distances: &[f64], nt: usize) -> Vec<usize> {
    strongest(&distances.iter().map(|distance| -distance).collect::<Vec<_>>(), nt)
}

/// Returns `nt` of the `taps` tap numbers, evenly spaced from the first to the last. For `nt` = 1 it returns
/// the middle tap.
pub fn fixed(taps: usize, nt: usize) -> Vec<usize> {
    let place = |i: usize| if nt == 1 { 0.5 } else { i as f64 / (nt - 1) as f64 };
    (0..nt).map(|i| (place(i) * (taps - 1) as f64).round() as usize).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_strongest_are_the_first_of_a_stable_sort() {
        let mut random = padsm_common::math::random(1, &[]);
        for (count, nt) in (1..120).flat_map(|count| [1, 4, 8, 9].map(|nt| (count, nt))) {
            let levels =
                Vec::from_iter((0..count).map(|_| (9.0 * padsm_common::math::gaussian(&mut random)).round()));
            let mut sorted = Vec::from_iter(0..count);
            sorted.sort_by(|&a, &b| levels[b].total_cmp(&levels[a]));
            assert_eq!(strongest(&levels, nt), sorted[..nt.min(count)]);
        }
    }

    #[test]
    fn each_rule_picks_its_taps() {
        assert_eq!(strongest(&[-70.0, -50.0, -60.0, -50.0], 3), [1, 3, 2]);
        assert_eq!(nearest(&[3.0, 2.0, 1.0, 2.5], 2), [2, 1]);
        assert_eq!(fixed(100, 4), [0, 33, 66, 99]);
        assert_eq!(fixed(6, 6), [0, 1, 2, 3, 4, 5]);
        assert_eq!(fixed(15, 1), [7]);
    }
}
