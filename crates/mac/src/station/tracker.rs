//! Chooses the taps after a sweep, with hysteresis: a tap in use is kept unless another is clearly better.

use padsm_common::math::to_db;
use padsm_phy::modem::{Modulation, separation};
use padsm_phy::selection::{CANDIDATES, OwnRule, Sounded, most_separated, strongest};

/// How a user's taps are chosen.
#[derive(Clone, Debug, PartialEq)]
pub enum TapPolicy {
    /// Always use these taps, and make no sweeps.
    Hold(Vec<usize>),
    Strongest,
    Separated,
    Own(OwnRule),
}

pub struct Tracker {
    pub modulation: Modulation,
    pub hysteresis_db: f64,
    /// The largest allowed difference between the numbers of two chosen taps.
    pub span: usize,
}

impl Tracker {
    /// The levels with the hysteresis added to those of the `current` taps.
    fn favour(&self, levels: &[f64], current: &[usize]) -> Vec<f64> {
        let mut levels = levels.to_vec();
        current.iter().for_each(|&tap| levels[tap] += self.hysteresis_db);
        levels
    }

    /// The `count` strongest taps within one window of `span` + 1 neighbouring taps. The window is the one whose Nt
    /// strongest taps have the highest sum of levels.
    fn best(&self, levels: &[f64], count: usize) -> Vec<usize> {
        let stretches = levels.windows(levels.len().min(self.span.saturating_add(1))).enumerate();
        let worth = |stretch: &[f64]| -> f64 {
            strongest(stretch, self.modulation.nt()).iter().map(|&tap| stretch[tap]).sum()
        };
        let best = stretches.max_by(|a, b| worth(a.1).total_cmp(&worth(b.1)));
        best.map_or(Vec::new(), |(first, stretch)| {
            strongest(stretch, count).iter().map(|tap| first + tap).collect()
        })
    }

    /// Puts the strongest tap first, for the preamble and the header. The hysteresis applies here too.
    fn order(&self, mut taps: Vec<usize>, levels: &[f64], current: &[usize]) -> Vec<usize> {
        let favoured = self.favour(levels, &current[..current.len().min(1)]);
        taps.sort_by(|&a, &b| favoured[b].total_cmp(&favoured[a]));
        let same = taps.len() == current.len()
            && taps.first() == current.first()
            && taps.iter().all(|tap| current.contains(tap));
        if same { current.to_vec() } else { taps }
    }

    pub fn strongest(&self, levels: &[f64], current: &[usize]) -> Vec<usize> {
        self.order(self.best(&self.favour(levels, current), self.modulation.nt()), levels, current)
    }

    /// Chooses taps by a custom rule. That rule gets the raw levels, so it has to supply its own hysteresis.
    pub fn by_rule(&self, rule: &OwnRule, levels: &[f64], current: &[usize]) -> Vec<usize> {
        self.order(rule.choose(levels, self.modulation.nt()), levels, current)
    }

    /// The strongest taps, which are the candidates whose complex gains a sounding measures.
    pub fn candidates(&self, levels: &[f64], current: &[usize]) -> Vec<usize> {
        self.best(&self.favour(levels, current), CANDIDATES)
    }

    pub fn separated(&self, gains: &[Sounded], levels: &[f64], current: &[usize]) -> Vec<usize> {
        let best = most_separated(self.modulation, gains);
        let worth = |taps: &[usize]| {
            let set: Vec<_> = gains.iter().filter(|(tap, _)| taps.contains(tap)).map(|tap| tap.1).collect();
            let nearest = separation(self.modulation, &set);
            if set.len() == self.modulation.nt() { to_db(nearest.symbol.min(nearest.swap)) } else { f64::MIN }
        };
        let keep = worth(current) + self.hysteresis_db > worth(&best);
        self.order(if keep { current.to_vec() } else { best }, levels, current)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tracker(span: usize) -> Tracker {
        Tracker { modulation: Modulation::new(2, 4).unwrap(), hysteresis_db: 2.0, span }
    }

    #[test]
    fn a_tap_is_replaced_only_by_one_that_beats_it_by_the_hysteresis() {
        let choose = |levels: [f64; 4]| tracker(usize::MAX).strongest(&levels, &[0, 1]);
        assert_eq!(choose([0.0, 1.0, 1.9, -9.0]), [0, 1]);
        assert_eq!(choose([0.0, 1.0, 2.1, -9.0]), [2, 1]);
        assert_eq!(choose([0.0, 3.0, 1.0, -9.0]), [1, 0]);
    }

    #[test]
    fn a_set_that_shrinks_keeps_only_its_strongest_taps() {
        assert_eq!(tracker(usize::MAX).strongest(&[3.0, 2.0, 1.0, 0.0], &[0, 1, 2, 3]), [0, 1]);
    }

    #[test]
    fn the_set_stays_within_the_span() {
        let levels = [9.0, 0.0, 1.0, 5.0, 0.0, 8.0];
        assert_eq!(tracker(5).strongest(&levels, &[]), [0, 5]);
        assert_eq!(tracker(2).strongest(&levels, &[]), [5, 3]);
    }
}
