//! Faults at random times and of random sizes, for a soak. `docs/internals/soak.md` lists them.

use std::ops::Range;

use num_complex::Complex32;
use rand::RngExt;

use padsm_channel::{Blockage, Setup};
use padsm_common::math::{Random, complex_gaussian, from_db, phasor, random};
use padsm_phy::waveform::MAX_TAPS;

/// The id of the faults' random number stream.
const FAULTS: u64 = 101;
/// Faults are timed in units of one frame, or of this many seconds if a frame is shorter.
const SHORTEST_UNIT: f64 = 1e-3;
/// The duration of the longest fault, in the faults' time unit (see [`SHORTEST_UNIT`]).
const LONGEST: f64 = 1000.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Samples that never reach the end that is listening.
    Drop,
    Interference,
    Outage,
    /// An obstacle in front of a tap in use, which forces a change of taps.
    Blockage,
}

impl Fault {
    pub const ALL: [Self; 4] = [Self::Drop, Self::Interference, Self::Outage, Self::Blockage];

    /// The mean time between two faults of this kind, and their shortest and longest duration, in the faults'
    /// time unit (see [`SHORTEST_UNIT`]).
    fn timing(self) -> [f64; 3] {
        match self {
            Self::Drop => [100.0, 0.0, 10.0],
            Self::Interference => [200.0, 0.0, 100.0],
            Self::Outage => [500.0, 0.1, LONGEST],
            Self::Blockage => [500.0, 10.0, LONGEST],
        }
    }
}

enum Interferer {
    /// A tone, with its frequency in cycles per sample.
    Tone(f64),
    Noise,
    /// A replay, in a loop, of the signal that was heard when the interference began. It may hold whole
    /// frames, which are valid but stale.
    Echo(Vec<Complex32>),
}

/// The schedule of one kind of fault. Times are in samples.
#[derive(Clone, Default)]
struct Series {
    count: u64,
    latest: Range<u64>,
    next: u64,
}

pub struct Faults {
    random: Random,
    sample_rate: f64,
    /// The unit of time, in samples.
    unit: f64,
    series: [Series; 4],
    interferer: Interferer,
    /// The interferer's amplitude.
    level: f32,
    /// The latest outage fault and the latest blockage fault, as attenuations of the taps.
    obstacles: [Option<Blockage>; 2],
}

impl Faults {
    pub fn new(setup: &Setup, frame_slots: usize) -> Self {
        let mut faults = Self {
            random: random(setup.seed, &[FAULTS]),
            sample_rate: setup.sample_rate(),
            unit: (frame_slots as f64 / setup.symbol_rate).max(SHORTEST_UNIT) * setup.sample_rate(),
            series: Default::default(),
            interferer: Interferer::Noise,
            level: 0.0,
            obstacles: Default::default(),
        };
        Fault::ALL.into_iter().for_each(|fault| faults.plan(fault));
        faults
    }

    /// How many faults of a kind have begun.
    pub fn count(&self, fault: Fault) -> u64 {
        self.series[fault as usize].count
    }

    /// The most seconds that one fault lasts.
    pub fn longest(&self) -> f64 {
        LONGEST * self.unit / self.sample_rate
    }

    fn plan(&mut self, fault: Fault) {
        let gap = -(1.0 - self.random.random::<f64>()).ln() * fault.timing()[0] * self.unit;
        let series = &mut self.series[fault as usize];
        series.next = series.latest.end + gap as u64;
    }

    /// Starts the faults that are due within `samples`, during which the taps in `codes` are used. A fault
    /// that fell due while all ends were idle starts now. Returns the obstacles, if they have changed.
    pub(super) fn begin(&mut self, samples: Range<u64>, codes: &[u8]) -> Option<Vec<Blockage>> {
        let mut changed = false;
        for fault in Fault::ALL {
            let Series { latest, next, .. } = &self.series[fault as usize];
            if *next >= samples.end || latest.end > samples.start {
                continue;
            }
            // The duration is log-uniform.
            let [_, least, most] = fault.timing().map(|units| (units * self.unit).max(1.0).ln());
            let start = samples.start.max(*next);
            let end = start + self.random.random_range(least..most).exp().round() as u64;
            let time = start as f64 / self.sample_rate..end as f64 / self.sample_rate;
            match fault {
                Fault::Drop => {}
                Fault::Interference => self.draw_interferer(),
                Fault::Outage => self.obstacles[0] = Some(Blockage { time, taps: 0..=MAX_TAPS, factor: 0.0 }),
                Fault::Blockage => {
                    let code = codes[self.random.random_range(0..codes.len())];
                    let Some(tap) = usize::from(code).checked_sub(1) else { continue };
                    let width = self.random.random_range(0..=2);
                    let factor = from_db(self.random.random_range(-60.0..-10.0) / 2.0) as f32;
                    self.obstacles[1] =
                        Some(Blockage { time, taps: tap.saturating_sub(width)..=tap + width, factor });
                }
            }
            changed |= matches!(fault, Fault::Outage | Fault::Blockage);
            let series = &mut self.series[fault as usize];
            (series.count, series.latest) = (series.count + 1, start..end);
            self.plan(fault);
        }
        changed.then(|| self.obstacles.iter().flatten().cloned().collect())
    }

    fn draw_interferer(&mut self) {
        let kind = self.random.random_range(0..3);
        self.interferer = match kind {
            0 => Interferer::Tone(self.random.random()),
            1 => Interferer::Noise,
            _ => Interferer::Echo(Vec::new()),
        };
        // An echo's level is relative to the signal, and the other interferers' levels to full scale.
        let range = if kind == 2 { -20.0..20.0 } else { -50.0..6.0 };
        self.level = from_db(self.random.random_range(range) / 2.0) as f32;
    }

    /// The range of values that the latest `fault` affects, in a buffer of `length` values from `nr` antennas
    /// that starts at sample `first`.
    fn hit(&self, fault: Fault, first: u64, nr: usize, length: usize) -> Range<usize> {
        let latest = &self.series[fault as usize].latest;
        let index = |sample: u64| sample.saturating_sub(first).min((length / nr) as u64) as usize * nr;
        index(latest.start)..index(latest.end)
    }

    /// Adds the interference to `values`, which come from `nr` antennas and start at sample `first`, and
    /// clips the sum.
    pub(super) fn interfere(&mut self, first: u64, nr: usize, values: &mut [Complex32]) {
        let hit = self.hit(Fault::Interference, first, nr, values.len());
        if let Interferer::Echo(heard) = &mut self.interferer
            && heard.is_empty()
            && !hit.is_empty()
        {
            heard.extend_from_slice(values);
        }
        let start = self.series[Fault::Interference as usize].latest.start;
        for index in hit {
            let since = first + (index / nr) as u64 - start;
            let added = match &self.interferer {
                Interferer::Tone(turns) => phasor(turns * since as f64),
                Interferer::Noise => complex_gaussian(&mut self.random),
                Interferer::Echo(heard) => heard[(since as usize * nr + index % nr) % heard.len()],
            };
            let sum = values[index] + added * self.level;
            values[index] = Complex32::new(sum.re.clamp(-1.0, 1.0), sum.im.clamp(-1.0, 1.0));
        }
    }

    /// Adds the interference to `values`, which come from `nr` antennas and start at sample `first`, and
    /// removes the dropped samples.
    pub(super) fn damage(&mut self, first: u64, nr: usize, values: &mut Vec<Complex32>) {
        self.interfere(first, nr, values);
        values.drain(self.dropped(first, nr, values.len()));
    }

    /// The range of values to drop, in a buffer of `length` values from `nr` antennas that starts at sample
    /// `first`.
    fn dropped(&self, first: u64, nr: usize, length: usize) -> Range<usize> {
        self.hit(Fault::Drop, first, nr, length)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use padsm_phy::waveform::{Waveform, tap_code};

    #[test]
    fn each_fault_that_is_counted_does_its_damage() {
        const PIECE: u64 = 4000;
        let mut faults = Faults::new(&Setup::ideal(Waveform::default(), 1e5), 100);
        let (mut drops, mut bursts, mut obstacles) = (0, 0, Vec::new());
        for first in (0..2000).map(|piece| piece * PIECE) {
            let before = Fault::ALL.map(|fault| faults.count(fault));
            for obstacle in faults.begin(first..first + PIECE, &[tap_code(7)]).unwrap_or_default() {
                obstacles.extend((!obstacles.contains(&obstacle)).then_some(obstacle));
            }
            let begun = |fault: Fault| faults.count(fault) > before[fault as usize];
            let (drop, burst) = (begun(Fault::Drop), begun(Fault::Interference));
            let mut values = vec![Complex32::new(0.1, 0.0); 2 * PIECE as usize];
            faults.interfere(first, 2, &mut values);
            bursts += u64::from(burst && values.iter().any(|value| value.re != 0.1));
            drops += u64::from(drop && !faults.dropped(first, 2, values.len()).is_empty());
        }
        assert!(obstacles.iter().all(|obstacle| obstacle.taps.contains(&7) && obstacle.factor < 0.32));
        let outages = obstacles.iter().filter(|obstacle| obstacle.factor == 0.0).count() as u64;
        let seen = [drops, bursts, outages, obstacles.len() as u64 - outages];
        assert_eq!(seen, Fault::ALL.map(|fault| faults.count(fault)));
        assert!(seen.iter().all(|&count| count > 15), "{seen:?}");
    }
}
