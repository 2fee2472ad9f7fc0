//! The RSSI sweep as a measuring instrument: repeated dwells, the noise floor, and flags for faulty taps.

use super::meter::{BEACON, Reading};
use super::{Listener, Meter, Plan, Sounded, sound_strongest, unmirror};
use padsm_common::error::Result;
use padsm_common::math::{from_db, median, to_db};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Estimator {
    /// The paper's RSSI: the mean power in the whole band, noise included.
    Wideband,
    /// The power of the beacon tone alone, with the noise subtracted.
    Narrowband,
}

/// One tap's result in a sweep. Levels are in dBFS.
#[derive(Clone, Debug, Default)]
pub struct TapLevel {
    /// The level from the chosen estimator, averaged over the repeats in linear power.
    pub rssi_db: f64,
    pub wideband_db: f64,
    /// The standard deviation of the repeats, if there were several.
    pub spread_db: Option<f64>,
    /// The beacon's power over the noise floor of the whole sampled band, in dB.
    pub snr_db: f64,
    pub repeats: usize,
    pub findings: Vec<Finding>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Finding {
    Clipping,
    NoBeacon,
    /// Selecting the tap does not raise the level above the noise floor.
    Dead,
    /// The tap is stuck on: the beacon is received with no tap selected, and selecting this tap changes
    /// nothing.
    StuckOn,
}

impl Finding {
    pub const ALL: [Self; 4] = [Self::Clipping, Self::NoBeacon, Self::Dead, Self::StuckOn];

    pub fn name(self) -> &'static str {
        match self {
            Self::Clipping => "clipping",
            Self::NoBeacon => "no_beacon",
            Self::Dead => "dead",
            Self::StuckOn => "stuck_on",
        }
    }
}

/// One sweep. An interrupted sweep holds the taps that were reached.
#[derive(Clone, Debug, Default)]
pub struct Survey {
    /// The listener's sample count when the sweep started.
    pub position: u64,
    pub taps: Vec<TapLevel>,
    /// The wideband power with no tap selected.
    pub floor_db: f64,
    /// The beacon's frequency offset as a fraction of the symbol rate, if the beacon was found.
    pub beacon_offset: Option<f64>,
    /// Whether the spectrum is inverted. See [`Sweep::inverted`](super::Sweep::inverted).
    pub inverted: bool,
    pub complete: bool,
    /// The complex gains of the strongest taps, once [`Instrument::sound`] has measured them.
    pub sounded: Vec<Sounded>,
}

/// The repeated readings of one tap in a sweep.
#[derive(Clone, Default)]
struct Readings(Vec<Reading>);

impl Readings {
    fn mean(&self, part: impl Fn(&Reading) -> f64) -> f64 {
        self.0.iter().map(part).sum::<f64>() / self.0.len().max(1) as f64
    }

    /// Returns the mean level, and the smallest difference between two such means that is statistically
    /// significant.
    fn level(&self, estimator: Estimator, samples: usize) -> (f64, f64) {
        let (wide, noise) =
            (self.mean(|reading| reading.wideband), self.mean(|reading| reading.narrowband_noise));
        let tone = self.mean(|reading| reading.narrowband).max(0.01 * noise);
        // For each estimator: its level, the noise power in its band, and the number of independent noise
        // values averaged.
        let (level, noise, values) = match estimator {
            Estimator::Wideband => (wide, (wide - tone).max(noise), samples as f64),
            Estimator::Narrowband => (tone, noise, 2.5),
        };
        let variance = noise * (noise + 2.0 * tone) / (values * self.0.len() as f64);
        (level, 6.0 * variance.sqrt() + 0.002 * level)
    }

    fn spread_db(&self, estimator: Estimator) -> Option<f64> {
        let level = |reading: &Reading| match estimator {
            Estimator::Wideband => to_db(reading.wideband),
            Estimator::Narrowband => to_db(reading.narrowband.max(0.1 * reading.narrowband_noise)),
        };
        let (mean, count) = (self.mean(level), self.0.len() as f64);
        (count > 1.0)
            .then(|| (self.mean(|reading| (level(reading) - mean).powi(2)) * count / (count - 1.0)).sqrt())
    }
}

pub struct Instrument<'a> {
    listener: &'a mut dyn Listener,
    meter: Meter,
    plan: Plan,
    sps: usize,
    taps: usize,
    estimator: Estimator,
    tuned: bool,
}

impl<'a> Instrument<'a> {
    pub fn new(
        listener: &'a mut dyn Listener,
        plan: Plan,
        sps: usize,
        taps: usize,
        estimator: Estimator,
    ) -> Self {
        Self { listener, meter: Meter::new(plan, sps), plan, sps, taps, estimator, tuned: false }
    }

    /// Waits with no tap selected until the listener's sample count reaches `position`, or `stop` returns
    /// true.
    pub fn wait_until(&mut self, position: u64, mut stop: impl FnMut() -> bool) -> Result<()> {
        while self.listener.position() < position && !stop() {
            let samples = (position - self.listener.position()).min(1 << 14);
            self.listener.rest(samples)?;
        }
        Ok(())
    }

    /// Runs `repeats` rounds, each of which measures the noise floor and then every tap. Before each dwell,
    /// `go_on` gets the number of finished rounds, and may return false to end the sweep.
    pub fn sweep(&mut self, repeats: usize, mut go_on: impl FnMut(usize) -> bool) -> Result<Survey> {
        if !std::mem::replace(&mut self.tuned, true) {
            // Make one extra pass over the taps first to find the beacon's frequency, which the narrowband
            // estimator needs.
            for tap in (0..self.taps).take_while(|_| go_on(0)) {
                self.meter.visit(self.listener, Some(tap))?;
            }
            self.meter.end_round();
        }
        let position = self.listener.position();
        let (mut readings, mut offsets) = (vec![Readings::default(); self.taps + 1], Vec::new());
        for round in 0..repeats {
            for (index, readings) in readings.iter_mut().enumerate().take_while(|_| go_on(round)) {
                // A switch without an off state cannot measure the noise floor, so record zero power for it.
                readings.0.push(match index.checked_sub(1) {
                    None if !self.listener.has_off_state() => Reading::default(),
                    tap => self.meter.visit(self.listener, tap)?,
                });
            }
            if readings[0].0.len() <= round {
                break;
            }
            offsets.extend(self.meter.end_round());
        }
        let complete = readings[self.taps].0.len() == repeats;
        readings.retain(|readings| !readings.0.is_empty());
        let Some((floor, taps)) = readings.split_first() else { return Ok(Survey::default()) };
        let (beacon_offset, inverted) = median(offsets).map(unmirror).unzip();
        let taps = self.judge(floor, taps, beacon_offset.is_some());
        Ok(Survey {
            position,
            taps,
            floor_db: to_db(floor.mean(|reading| reading.wideband)),
            beacon_offset,
            inverted: inverted.unwrap_or_default(),
            complete,
            sounded: Vec::new(),
        })
    }

    /// Adds a phase-coherent sweep of the strongest taps to a survey that found the beacon.
    pub fn sound(&mut self, survey: &mut Survey) -> Result<()> {
        let levels: Vec<_> = survey.taps.iter().map(|tap| tap.rssi_db).collect();
        if let Some(offset) = survey.beacon_offset {
            let offset = if survey.inverted { offset - 2.0 * BEACON } else { offset };
            survey.sounded = sound_strongest(self.listener, self.plan, self.sps, offset, &levels)?;
        }
        Ok(())
    }

    fn judge(&self, floor: &Readings, taps: &[Readings], beacon: bool) -> Vec<TapLevel> {
        /// With no tap selected, a beacon above this level, in dB relative to the strongest tap, shows a
        /// stuck tap and not just switch leakage.
        const STUCK_DB: f64 = -25.0;
        let level = |readings: &Readings| readings.level(self.estimator, self.plan.dwell * self.sps);
        let tone = |readings: &Readings| readings.level(Estimator::Narrowband, self.plan.dwell * self.sps);
        let ((floor_level, doubt), (floor_tone, tone_doubt)) = (level(floor), tone(floor));
        let strongest_tone = taps.iter().map(|tap| tone(tap).0).fold(0.0, f64::max);
        let stuck = floor_tone > tone_doubt && floor_tone > strongest_tone * from_db(STUCK_DB);
        let noise = floor.mean(|reading| reading.wideband);

        let judge = |tap: &Readings| {
            let (rssi, wideband) = (level(tap).0, tap.mean(|reading| reading.wideband));
            let unchanged = (rssi - floor_level).abs() < doubt;
            let applies = |finding: &Finding| match finding {
                Finding::Clipping => tap.0.iter().any(|reading| reading.clipped),
                Finding::NoBeacon => !beacon,
                Finding::Dead => beacon && unchanged && !stuck,
                Finding::StuckOn => beacon && unchanged && stuck,
            };
            let signal = if self.estimator == Estimator::Wideband { wideband - noise } else { rssi };
            TapLevel {
                rssi_db: to_db(rssi),
                wideband_db: to_db(wideband),
                spread_db: tap.spread_db(self.estimator),
                snr_db: to_db(signal.max(1e-4 * noise)) - to_db(noise),
                repeats: tap.0.len(),
                findings: Finding::ALL.into_iter().filter(applies).collect(),
            }
        };
        taps.iter().map(judge).collect()
    }
}
