//! Schedulers, which decide which user gets the next turn.

use std::collections::BTreeMap;

/// A user that has data to send or to receive, and that answers its polls.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Candidate {
    /// The user's id, from 1 to 16.
    pub id: u8,
    /// The bit/s that a turn would carry now: the net rate of the user's downlink MCS, reduced by its recent
    /// frame loss.
    pub rate_bps: f64,
}

/// Shares a base station's air time among the users that want it.
///
/// Polling idle users, probing lost users and inviting new users happen between the turns, outside the
/// scheduler.
pub trait Scheduler {
    /// Returns the index in `candidates` of the user that gets the next turn. `candidates` is never empty. An
    /// index past the end selects the last.
    fn pick(&mut self, candidates: &[Candidate]) -> usize;

    /// Records that the turn of user `id` took `seconds` of air time, with its poll and any sweep, and delivered `bits`
    /// in both directions together.
    fn charge(&mut self, _id: u8, _seconds: f64, _bits: f64) {}
}

/// The index of the candidate with the lowest `cost`. The first wins a tie.
fn cheapest(candidates: &[Candidate], mut cost: impl FnMut(&Candidate) -> f64) -> usize {
    candidates
        .iter()
        .map(&mut cost)
        .enumerate()
        .min_by(|a, b| a.1.total_cmp(&b.1))
        .map_or(0, |(index, _)| index)
}

/// Gives every busy user the same air time, however long their turns are.
#[derive(Clone, Debug, Default)]
pub struct RoundRobin {
    /// The air time that each user has had, in seconds.
    used: BTreeMap<u8, f64>,
    /// The air time used by the user that was picked last. An idle user's count is raised to this, so that
    /// idling earns no credit.
    floor: f64,
}

impl Scheduler for RoundRobin {
    fn pick(&mut self, candidates: &[Candidate]) -> usize {
        let index = cheapest(candidates, |candidate| {
            let used = self.used.entry(candidate.id).or_default();
            *used = used.max(self.floor);
            *used
        });
        self.floor = candidates.get(index).map_or(self.floor, |candidate| self.used[&candidate.id]);
        index
    }

    fn charge(&mut self, id: u8, seconds: f64, _bits: f64) {
        *self.used.entry(id).or_default() += seconds;
    }
}

/// Proportional-fair scheduling: picks the user with the highest ratio of present rate to recent throughput,
/// so each user is served when its channel is good.
#[derive(Clone, Debug, Default)]
pub struct ProportionalFair {
    /// The bits delivered for each user, as an exponentially decaying sum.
    served: BTreeMap<u8, f64>,
}

impl ProportionalFair {
    /// The time constant of the average throughput, in seconds.
    const MEMORY: f64 = 1.0;
}

impl Scheduler for ProportionalFair {
    fn pick(&mut self, candidates: &[Candidate]) -> usize {
        cheapest(candidates, |user| self.served.get(&user.id).map_or(0.0, |bits| bits / user.rate_bps))
    }

    fn charge(&mut self, id: u8, seconds: f64, bits: f64) {
        let kept = (-seconds / Self::MEMORY).exp();
        self.served.values_mut().for_each(|served| *served *= kept);
        *self.served.entry(id).or_default() += bits;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs 3000 turns. `users(turn)` gives each busy user's id, rate and turn length. Returns the air time and the
    /// bits by user.
    fn run(mut scheduler: impl Scheduler, users: impl Fn(usize) -> Vec<(u8, f64, f64)>) -> [[f64; 2]; 2] {
        let mut totals = [[0.0; 2]; 2];
        for users in (0..3000).map(users) {
            let candidates =
                Vec::from_iter(users.iter().map(|&(id, rate_bps, _)| Candidate { id, rate_bps }));
            let (id, rate, seconds) = users[scheduler.pick(&candidates)];
            scheduler.charge(id, seconds, rate * seconds);
            totals[0][usize::from(id)] += seconds;
            totals[1][usize::from(id)] += rate * seconds;
        }
        totals
    }

    #[test]
    fn round_robin_shares_air_time_and_a_late_user_gets_no_back_pay() {
        let [time, _] = run(RoundRobin::default(), |_| vec![(0, 1e6, 0.02), (1, 4e6, 0.05)]);
        assert!((time[0] - time[1]).abs() <= 0.05, "{time:?}");
        let late = |turn| [(0, 1e6, 0.02), (1, 1e6, 0.02)][..if turn < 1000 { 1 } else { 2 }].to_vec();
        let [time, _] = run(RoundRobin::default(), late);
        assert!((time[1] - 20.0).abs() < 0.05, "{time:?}");
    }

    #[test]
    fn proportional_fair_serves_each_user_at_its_good_moments() {
        let [time, _] = run(ProportionalFair::default(), |_| vec![(0, 1e6, 0.02), (1, 4e6, 0.02)]);
        assert!((time[0] / time[1] - 1.0).abs() < 0.05, "{time:?}");
        let rate = |turn: usize, id: usize| if (turn / 10 + id).is_multiple_of(2) { 4e6 } else { 1e6 };
        let fading = |turn| vec![(0, rate(turn, 0), 0.02), (1, rate(turn, 1), 0.02)];
        let [fair, turns] = [run(ProportionalFair::default(), fading), run(RoundRobin::default(), fading)];
        assert!((0..2).all(|id| fair[1][id] > 1.5 * turns[1][id]), "{fair:?}, {turns:?}");
    }
}
