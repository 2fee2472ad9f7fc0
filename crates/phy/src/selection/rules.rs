//! The rules that pick `nt` taps. Each returns its best tap first.

use std::cmp::Ordering;
use std::hint::select_unpredictable;

/// How the taps are chosen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    /// The strongest in the sweep: the paper's rule.
    Rssi,
    /// The nearest to the UE, which takes knowing where it is.
    Nearest,
    /// Evenly spaced along the waveguide.
    Fixed,
    /// Among the strongest, those that are easiest to tell apart.
    Separation,
    /// A function of the user's: an [`OwnRule`](super::OwnRule).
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

/// The taps with the highest levels, the lower number on a tie.
pub fn strongest(levels: &[f64], nt: usize) -> Vec<usize> {
    // Take the maximum of each of eight lanes. No level under the `nt`th highest maximum can be chosen.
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
    // A simulation does this for every trial, so the candidates are gathered without a branch.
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

/// `nt` of `taps`, evenly spaced from one end to the other. A single tap is the middle one.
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
