//! The search around the carrier, and for a carrier that may lie anywhere in the sampled band.
//!
//! One search stays where frames last were, so junk that misleads the spectrum costs nothing there.
//! A second one, the scout, goes wherever the spectrum shows a signal.

use num_complex::Complex32;

use super::carrier::{CarrierFinder, SPAN};
use super::search::Candidate;
use super::{MatchedFilter, Search, Starved, Window};
use crate::samples::Samples;
use crate::simd::Backend;

/// The offset from its centre that is left to a search, in symbol rates.
const TOLERANCE: f64 = 0.2;
/// How many slots past a step's start the spectrum is taken from, so that it sees a preamble which
/// only begins in that step.
const LOOKAHEAD: usize = 48;
/// How many slots into a candidate's lead the spectrum is taken from.
const INSET: usize = 20;

struct Scout {
    finder: CarrierFinder,
    search: Search,
    active: bool,
    scratch: Vec<Complex32>,
}

impl Scout {
    fn find(&mut self, backend: Backend, samples: Samples) -> Option<f64> {
        self.finder.find(samples.floats(backend, &mut self.scratch))
    }
}

pub struct PreambleDetector {
    backend: Backend,
    sps: usize,
    nr: usize,
    home: Search,
    scout: Option<Scout>,
}

impl PreambleDetector {
    pub fn new(backend: Backend, matched: &MatchedFilter, nr: usize) -> Self {
        Self { backend, sps: matched.sps(), nr, home: Search::new(backend, matched, nr), scout: None }
    }

    /// Adds the scout, or takes it away.
    pub fn widen(&mut self, matched: Option<&MatchedFilter>) {
        self.scout = matched.map(|matched| Scout {
            finder: CarrierFinder::new(self.sps, self.nr),
            search: Search::new(self.backend, matched, self.nr),
            active: false,
            scratch: Vec::new(),
        });
    }

    /// See [`Search::position`].
    pub fn position(&self) -> i64 {
        self.home.position()
    }

    /// See [`Search::memory`].
    pub fn memory(&self) -> usize {
        self.home.memory()
    }

    pub fn restart(&mut self, position: i64) {
        self.home.restart(position);
        if let Some(scout) = &mut self.scout {
            scout.search.restart(position);
            scout.active = false;
        }
    }

    /// Takes note of a frame's carrier offset.
    pub fn follow(&mut self, matched: &MatchedFilter, frequency: f64) {
        // Zero is kept for as long as it serves, since it also serves the opposite offset.
        let centre = if frequency.abs() < 0.3 { 0.0 } else { frequency };
        if self.scout.is_some() && (centre - self.home.centre()).abs() > TOLERANCE / 2.0 {
            self.home.tune(matched, centre);
        }
    }

    /// The search whose candidate comes first.
    fn first(&mut self) -> &mut Search {
        let start =
            |search: &Search| search.candidate().map_or(i64::MAX, |candidate| candidate.start.sample());
        match &mut self.scout {
            Some(scout) if start(&scout.search) < start(&self.home) => &mut scout.search,
            _ => &mut self.home,
        }
    }

    /// The earliest candidate that has not been dismissed.
    pub fn candidate(&mut self, window: &Window) -> Result<Option<Candidate>, Starved> {
        let Some(mut candidate) = self.first().candidate() else { return Ok(None) };
        if let Some(scout) = &mut self.scout {
            // A strong frame also shows through a filter's side lobes, whole symbol rates from where
            // it is. Its own spectrum tells.
            let lead = window.get(candidate.start.sample() + (INSET * self.sps) as i64, SPAN * self.sps)?;
            if let Some(carrier) = scout.find(self.backend, lead) {
                candidate.frequency += (carrier - candidate.frequency).round();
            }
        }
        Ok(Some(candidate))
    }

    pub fn dismiss(&mut self) {
        self.first().dismiss();
    }

    /// Searches on, once there are no candidates left.
    pub fn step(&mut self, window: &Window, matched: &MatchedFilter) -> Result<(), Starved> {
        let position = self.home.position();
        let Some(scout) = &mut self.scout else { return self.home.step(window) };
        // This reaches further than a step does, so neither search can starve after it.
        let ahead = window.get(position + (LOOKAHEAD * self.sps) as i64, SPAN * self.sps)?;
        let carrier = scout.find(self.backend, ahead);
        if let Some(carrier) = carrier.filter(|carrier| (carrier - self.home.centre()).abs() > TOLERANCE) {
            if !std::mem::replace(&mut scout.active, true) {
                scout.search.restart(position);
            }
            if (carrier - scout.search.centre()).abs() > TOLERANCE {
                scout.search.tune(matched, carrier);
            }
        }
        if scout.active {
            scout.search.step(window)?;
        }
        self.home.step(window)
    }
}
