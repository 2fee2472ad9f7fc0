//! The preamble detector: a search around the carrier, and a coarse frequency search over the sampled band.
//!
//! The main correlator stays tuned to the carrier of the latest frames, so interference that misleads the
//! spectral search cannot make it miss them. With the wide search on, extra correlators are tuned to each
//! signal that the spectrum shows.

use num_complex::Complex32;

use super::carrier::{CarrierFinder, MAX_CARRIERS, SPAN};
use super::search::Candidate;
use super::{MatchedFilter, Search, Starved, Window};
use crate::simd::Backend;

/// The largest CFO, in symbol rates, that a correlator is left to absorb before it is retuned.
const TOLERANCE: f64 = 0.2;
/// Two carriers closer than this, in symbol rates, are taken to be the same signal.
const SAME_SIGNAL: f64 = 0.75;
/// The spectrum is measured this many slots into each stretch of samples that is searched, so that it
/// includes a preamble which begins within that stretch.
const LOOKAHEAD: usize = 48;
/// The spectrum used to check a candidate's CFO is measured this many slots into its preamble.
const INSET: usize = 20;
/// For this many slots after a frame, other signals that were on the air with it are treated as adjacent
/// channels, and their frames are ignored.
const NEIGHBOUR_SLOTS: i64 = 1 << 18;

/// Where the carrier is looked for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CarrierSearch {
    /// Search only near the centre frequency.
    Narrow,
    /// Search the whole sampled band until the first header decodes, and then only near that frame's carrier.
    WideAtFirst,
    Wide,
}

/// An extra preamble correlator that is retuned to follow a peak in the spectrum.
struct Roaming {
    search: Search,
    /// The sample position at which the spectrum last showed this correlator's carrier, or `None` if the
    /// correlator is idle.
    confirmed: Option<i64>,
}

struct WideSearch {
    /// Whether the wide search stops once the first header has decoded.
    once: bool,
    finder: CarrierFinder,
    searches: Vec<Roaming>,
    /// The carriers found in the latest spectrum, and the first sample of that spectrum.
    carriers: Vec<f64>,
    carriers_at: Option<i64>,
    /// The other carriers that were on the air during the latest header, and the sample position until which
    /// their frames are ignored.
    neighbours: Vec<f64>,
    neighbours_until: i64,
    scratch: Vec<Complex32>,
}

impl WideSearch {
    fn find_carriers(
        &mut self,
        backend: Backend,
        window: &Window,
        start: i64,
        sps: usize,
    ) -> Result<(), Starved> {
        // Reuse the last result: a candidate that is waiting for samples repeats this request on every push.
        if self.carriers_at != Some(start) {
            let samples = window.get(start, SPAN * sps)?.floats(backend, &mut self.scratch);
            self.finder.find(samples, &mut self.carriers);
            self.carriers_at = Some(start);
        }
        Ok(())
    }

    fn is_neighbour(&self, carrier: f64, position: i64) -> bool {
        position < self.neighbours_until
            && self.neighbours.iter().any(|other| (other - carrier).abs() < SAME_SIGNAL)
    }

    /// Assigns a correlator to `carrier`: the one that is already tuned near it, or else the one that has
    /// been idle longest.
    fn cover(&mut self, matched: &MatchedFilter, carrier: f64, position: i64) {
        let distance = |roaming: &Roaming| (roaming.search.centre() - carrier).abs();
        let rank = |roaming: &&mut Roaming| (distance(roaming) > SAME_SIGNAL, roaming.confirmed);
        let Some(roaming) = self.searches.iter_mut().min_by_key(rank) else { return };
        if roaming.confirmed.replace(position).is_none() {
            roaming.search.restart(position);
        }
        if distance(roaming) > TOLERANCE {
            roaming.search.tune(matched, carrier);
        }
    }
}

pub struct PreambleDetector {
    backend: Backend,
    sps: usize,
    nr: usize,
    main: Search,
    wide: Option<WideSearch>,
}

impl PreambleDetector {
    pub fn new(backend: Backend, matched: &MatchedFilter, nr: usize) -> Self {
        Self { backend, sps: matched.sps(), nr, main: Search::new(backend, matched, nr), wide: None }
    }

    pub fn set_search(&mut self, matched: &MatchedFilter, search: CarrierSearch) {
        let roaming =
            |matched| Roaming { search: Search::new(self.backend, matched, self.nr), confirmed: None };
        self.wide = (search != CarrierSearch::Narrow).then(|| WideSearch {
            once: search == CarrierSearch::WideAtFirst,
            finder: CarrierFinder::new(self.sps, self.nr),
            searches: (0..MAX_CARRIERS).map(|_| roaming(matched)).collect(),
            carriers: Vec::with_capacity(MAX_CARRIERS),
            carriers_at: None,
            neighbours: Vec::with_capacity(MAX_CARRIERS),
            neighbours_until: i64::MIN,
            scratch: Vec::new(),
        });
    }

    /// Returns the index of the first sample that has not been searched.
    pub fn position(&self) -> i64 {
        self.main.position()
    }

    /// Returns how many samples before [`position`](Self::position) may still be read. See
    /// [`Search::memory`].
    pub fn memory(&self) -> usize {
        self.main.memory()
    }

    fn searches(&mut self) -> impl Iterator<Item = &mut Search> {
        let roaming = self.wide.iter_mut().flat_map(|wide| &mut wide.searches);
        let active = roaming.filter(|roaming| roaming.confirmed.is_some()).map(|roaming| &mut roaming.search);
        std::iter::once(&mut self.main).chain(active)
    }

    /// Whether any correlator saw a steady tone in the slots that it searched last. See
    /// [`Search::sees_tone`].
    pub fn sees_tone(&mut self) -> bool {
        self.searches().any(|search| search.sees_tone())
    }

    pub fn restart(&mut self, position: i64) {
        self.main.restart(position);
        self.wide.iter_mut().flat_map(|wide| &mut wide.searches).for_each(|roaming| roaming.confirmed = None);
    }

    /// Records the CFO of the frame just acquired, and retunes the main correlator to it. Returns true if the
    /// previous frame came from a different signal that is still on the air.
    pub fn follow(&mut self, matched: &MatchedFilter, frequency: f64) -> bool {
        let Some(wide) = &mut self.wide else { return false };
        let before = self.main.centre();
        let changed = self.main.position() < wide.neighbours_until
            && (frequency - before).abs() > SAME_SIGNAL
            && wide.carriers.iter().any(|carrier| (carrier - before).abs() < SAME_SIGNAL / 2.0);
        // Never list a signal near the centre frequency as a neighbour to ignore, because the user tuned to
        // it.
        let others =
            wide.carriers.iter().filter(|&carrier| carrier.abs().min((carrier - frequency).abs()) > 1.5);
        wide.neighbours.clear();
        wide.neighbours.extend(others);
        wide.neighbours_until = self.main.position() + NEIGHBOUR_SLOTS * self.sps as i64;
        // Stay tuned to zero while the CFO is small, because zero also covers an offset of the opposite sign.
        let centre = if frequency.abs() < 0.3 { 0.0 } else { frequency };
        if (centre - before).abs() > TOLERANCE / 2.0 {
            self.main.tune(matched, centre);
        }
        self.wide.take_if(|wide| wide.once);
        changed
    }

    /// Returns the earliest pending candidate of all correlators, together with its correlator.
    fn first(&mut self) -> Option<(&mut Search, Candidate)> {
        let waiting =
            self.searches().filter_map(|search| search.candidate().map(|candidate| (search, candidate)));
        waiting.min_by_key(|(_, candidate)| candidate.start.sample())
    }

    /// Returns the earliest preamble candidate that has not been rejected.
    pub fn candidate(&mut self, window: &Window) -> Result<Option<Candidate>, Starved> {
        let Some((_, mut candidate)) = self.first() else { return Ok(None) };
        if let Some(wide) = &mut self.wide {
            // A strong frame also triggers correlators that are whole symbol rates off its carrier, through
            // the filter's side lobes. Use the spectrum of the candidate's preamble to find the true carrier.
            let start = candidate.start.sample() + (INSET * self.sps) as i64;
            wide.find_carriers(self.backend, window, start, self.sps)?;
            let shifts = wide.carriers.iter().map(|carrier| carrier - candidate.frequency);
            let nearest = shifts.min_by(|a, b| a.abs().total_cmp(&b.abs()));
            candidate.shift = nearest.unwrap_or(0.0).round();
        }
        Ok(Some(candidate))
    }

    /// Whether `carrier` belongs to an adjacent signal that was on the air with the latest frame, and should
    /// be ignored.
    pub fn is_neighbour(&self, carrier: f64) -> bool {
        self.wide.as_ref().is_some_and(|wide| wide.is_neighbour(carrier, self.position()))
    }

    pub fn dismiss(&mut self) {
        if let Some((search, _)) = self.first() {
            search.dismiss();
        }
    }

    /// Makes all correlators search the next stretch of slots. Call it only when no preamble candidate is
    /// pending.
    pub fn step(&mut self, window: &Window, matched: &MatchedFilter) -> Result<(), Starved> {
        let position = self.main.position();
        let Some(wide) = &mut self.wide else { return self.main.step(window) };
        // Measure the spectrum first. It reads further ahead than the correlators do, so once it succeeds no
        // correlator can run out of samples.
        wide.find_carriers(self.backend, window, position + (LOOKAHEAD * self.sps) as i64, self.sps)?;
        for index in 0..wide.carriers.len() {
            let carrier = wide.carriers[index];
            if (carrier - self.main.centre()).abs() > TOLERANCE && !wide.is_neighbour(carrier, position) {
                wide.cover(matched, carrier, position);
            }
        }
        for roaming in &mut wide.searches {
            roaming.confirmed.take_if(|confirmed| position - *confirmed > (2 * SPAN * self.sps) as i64);
        }
        self.searches().try_for_each(|search| search.step(window))
    }
}
