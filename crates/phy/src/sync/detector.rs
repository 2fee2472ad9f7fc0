//! The preamble detector: a search around the carrier, and a coarse frequency search over the sampled band.
//!
//! The main search stays where frames last were, so junk that misleads the spectrum costs nothing there.
//! With the wide search on, further searches go wherever the spectrum shows a signal.

use num_complex::Complex32;

use super::carrier::{CarrierFinder, MAX_CARRIERS, SPAN};
use super::search::Candidate;
use super::{MatchedFilter, Search, Starved, Window};
use crate::simd::Backend;

/// The offset from its centre that is left to a search, in symbol rates.
const TOLERANCE: f64 = 0.2;
/// The distance, in symbol rates, within which two carriers belong to one signal.
const SAME_SIGNAL: f64 = 0.75;
/// How many slots past a step's start the spectrum is taken from, so that it sees a preamble which
/// only begins in that step.
const LOOKAHEAD: usize = 48;
/// How many slots into a candidate's preamble the spectrum is taken from.
const INSET: usize = 20;
/// The slots after a frame for which the signals that were on the air beside it count as neighbours.
const NEIGHBOUR_SLOTS: i64 = 1 << 18;

/// Where the carrier is looked for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CarrierSearch {
    /// Around the centre.
    Narrow,
    /// In the whole band until the first header, and from then on around that one's carrier.
    WideAtFirst,
    Wide,
}

/// A search that goes to the spectrum's peaks.
struct Roaming {
    search: Search,
    /// The position at which the spectrum last showed its carrier, unless it rests.
    confirmed: Option<i64>,
}

struct WideSearch {
    /// Whether it ends with the first header.
    once: bool,
    finder: CarrierFinder,
    searches: Vec<Roaming>,
    /// The carriers in the latest spectrum, and the sample at which that starts.
    carriers: Vec<f64>,
    carriers_at: Option<i64>,
    /// The other carriers that were on the air during the latest header, and the position up to which
    /// their frames are passed over.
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
        // A candidate that waits for its samples asks again at each push.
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

    /// Puts a search on `carrier`: the one that is near it, or else the one that has been idle longest.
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

    /// See [`Search::position`].
    pub fn position(&self) -> i64 {
        self.main.position()
    }

    /// See [`Search::memory`].
    pub fn memory(&self) -> usize {
        self.main.memory()
    }

    fn searches(&mut self) -> impl Iterator<Item = &mut Search> {
        let roaming = self.wide.iter_mut().flat_map(|wide| &mut wide.searches);
        let active = roaming.filter(|roaming| roaming.confirmed.is_some()).map(|roaming| &mut roaming.search);
        std::iter::once(&mut self.main).chain(active)
    }

    /// See [`Search::sees_tone`].
    pub fn sees_tone(&mut self) -> bool {
        self.searches().any(|search| search.sees_tone())
    }

    pub fn restart(&mut self, position: i64) {
        self.main.restart(position);
        self.wide.iter_mut().flat_map(|wide| &mut wide.searches).for_each(|roaming| roaming.confirmed = None);
    }

    /// Takes note of the carrier offset of the latest candidate's frame. Says whether the frame before
    /// belonged to another signal, which is still on the air.
    pub fn follow(&mut self, matched: &MatchedFilter, frequency: f64) -> bool {
        let Some(wide) = &mut self.wide else { return false };
        let before = self.main.centre();
        let changed = self.main.position() < wide.neighbours_until
            && (frequency - before).abs() > SAME_SIGNAL
            && wide.carriers.iter().any(|carrier| (carrier - before).abs() < SAME_SIGNAL / 2.0);
        // The user tuned to the centre, so a signal there is never passed over.
        let others =
            wide.carriers.iter().filter(|&carrier| carrier.abs().min((carrier - frequency).abs()) > 1.5);
        wide.neighbours.clear();
        wide.neighbours.extend(others);
        wide.neighbours_until = self.main.position() + NEIGHBOUR_SLOTS * self.sps as i64;
        // Zero is kept for as long as it serves, since it also serves the opposite offset.
        let centre = if frequency.abs() < 0.3 { 0.0 } else { frequency };
        if (centre - before).abs() > TOLERANCE / 2.0 {
            self.main.tune(matched, centre);
        }
        self.wide.take_if(|wide| wide.once);
        changed
    }

    /// The search whose candidate comes first, if any has one.
    fn first(&mut self) -> Option<(&mut Search, Candidate)> {
        let waiting =
            self.searches().filter_map(|search| search.candidate().map(|candidate| (search, candidate)));
        waiting.min_by_key(|(_, candidate)| candidate.start.sample())
    }

    /// The earliest candidate that has not been dismissed.
    pub fn candidate(&mut self, window: &Window) -> Result<Option<Candidate>, Starved> {
        let Some((_, mut candidate)) = self.first() else { return Ok(None) };
        if let Some(wide) = &mut self.wide {
            // A strong frame also shows through a filter's side lobes, whole symbol rates from where
            // it is. Its own spectrum tells.
            let start = candidate.start.sample() + (INSET * self.sps) as i64;
            wide.find_carriers(self.backend, window, start, self.sps)?;
            let shifts = wide.carriers.iter().map(|carrier| carrier - candidate.frequency);
            let nearest = shifts.min_by(|a, b| a.abs().total_cmp(&b.abs()));
            candidate.shift = nearest.unwrap_or(0.0).round();
        }
        Ok(Some(candidate))
    }

    /// Whether a frame on this carrier belongs to a signal that was on the air beside the latest frame.
    pub fn is_neighbour(&self, carrier: f64) -> bool {
        self.wide.as_ref().is_some_and(|wide| wide.is_neighbour(carrier, self.position()))
    }

    pub fn dismiss(&mut self) {
        if let Some((search, _)) = self.first() {
            search.dismiss();
        }
    }

    /// Searches on, once there are no candidates left.
    pub fn step(&mut self, window: &Window, matched: &MatchedFilter) -> Result<(), Starved> {
        let position = self.main.position();
        let Some(wide) = &mut self.wide else { return self.main.step(window) };
        // The spectrum reaches further than a step does, so no search can starve after it.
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
