//! The RSSI measurement: the UE sends a tone, and the base station listens through one tap at a time.

use std::f64::consts::LN_2;
use std::sync::Arc;

use num_complex::{Complex32, Complex64};
use rustfft::{Fft, FftPlanner};

use crate::modem::MAX_NR;
use crate::samples::is_clipped;
use crate::waveform::{Feed, Waveform};
use padsm_common::error::Result;
use padsm_common::math::{hann, median, phasor, to_db, wrap};

/// A tap, and its gain to each antenna. Each antenna's gains may share an unknown phase.
pub type Sounded = (usize, [Complex32; MAX_NR]);

/// The beacon's frequency, in symbol rates. It stays clear of DC at any carrier frequency offset (CFO) that the link tolerates.
pub const BEACON: f64 = 0.5;
/// The largest CFO that the link tolerates, in symbol rates. A tone this close to `-BEACON` is taken to be
/// the beacon in an inverted spectrum.
const MIRROR_RANGE: f64 = 0.25;
/// A beacon is on DC if the variance of the dwells' means exceeds this share of their AC power. A tone
/// 1.5 resolution cells or more from DC stays below it.
const DC_SPREAD: f64 = 0.05;
/// A tone is steady, like a spur, if its weakest dwell holds at least this share of its mean power.
const STEADY: f64 = 0.5;
/// The half width of the narrowband estimate, in resolution cells: the Hann window's main lobe, and
/// a little for drift.
const LOBE: f64 = 2.5;

/// `slots` of the beacon, at the mean power of the data and through no tap.
/// An even number of slots repeats seamlessly.
pub fn beacon(waveform: Waveform, slots: usize) -> Feed {
    let (sps, amplitude) = (waveform.sps(), waveform.mean_power().sqrt() as f32);
    let samples = (0..slots * sps).map(|n| phasor(BEACON * n as f64 / sps as f64) * amplitude).collect();
    Feed { samples, codes: vec![0; slots] }
}

/// Splits an offset from [`Meter::end_round`] into the carrier offset, and whether the spectrum is inverted.
pub fn unmirror(offset: f64) -> (f64, bool) {
    let mirrored = offset + 2.0 * BEACON;
    if mirrored.abs() <= MIRROR_RANGE { (mirrored, true) } else { (offset, false) }
}

/// A base station's radio and switch, at a fixed gain.
pub trait Listener {
    /// Selects a tap, or none, lets `discard` samples pass, and fills `samples` with the next ones.
    /// Full scale is 1.
    fn listen(&mut self, tap: Option<usize>, discard: usize, samples: &mut [Complex32]) -> Result<()>;

    /// The samples from the start to the end of those last given, whether or not they were used.
    fn position(&self) -> u64;

    /// Whether the position is exact to the sample, so that phases can be compared between visits.
    fn keeps_phase(&self) -> bool {
        true
    }

    /// Whether every tap can be off. If not, some tap stays selected in place of none.
    fn has_off_state(&self) -> bool {
        true
    }

    /// Lets at least this many samples pass.
    fn rest(&mut self, samples: u64) -> Result<()> {
        self.listen(None, samples as usize, &mut [Complex32::ZERO])
    }

    /// Asks the UE to send its beacon from this antenna, and returns whether it can. The default is antenna 0.
    fn beacon_from(&mut self, antenna: usize) -> bool {
        antenna == 0
    }
}

/// The timing of a sweep, in slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Plan {
    /// The slots that are averaged for each tap.
    pub dwell: usize,
    /// The slots skipped before each dwell, while the switch settles.
    pub discard: usize,
}

/// What a sweep found.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Sweep {
    /// The mean power through each tap, noise included, in dB from a sample of magnitude 1.
    pub rssi_db: Vec<f64>,
    /// The beacon's frequency offset as a fraction of the symbol rate, if a tone stood out.
    pub beacon_offset: Option<f64>,
    /// Whether the beacon was found mirrored, within a quarter of the symbol rate, as with an inverted
    /// spectrum. The offset is then relative to the mirrored frequency.
    pub inverted: bool,
    /// The complex gains of the strongest taps, if the rule needs them.
    #[doc(hidden)]
    pub sounded: Vec<Sounded>,
}

/// One dwell on one tap.
#[derive(Clone, Copy, Debug, Default)]
pub struct Reading {
    /// The paper's RSSI: the mean power, without DC.
    pub wideband: f64,
    /// The power around where the last round found the beacon, less the noise there. Noise can
    /// make it negative.
    pub narrowband: f64,
    /// The noise that was subtracted from `narrowband`.
    pub narrowband_noise: f64,
    pub clipped: bool,
}

/// An RSSI meter that also finds the beacon's frequency, from the base station's samples alone.
pub struct Meter {
    discard: usize,
    sps: usize,
    /// Hann, scaled so that the bins of a power spectrum sum to the mean power.
    window: Vec<f32>,
    fft: Arc<dyn Fft<f32>>,
    bins: Vec<Complex32>,
    /// The sum of the round's power spectra, and their number.
    spectrum: Vec<f64>,
    visits: usize,
    /// The least power that each bin held in the round's dwells.
    weakest: Vec<f64>,
    /// Sums over the dwells: of the mean, of the squared mean, and of the AC power.
    means: (Complex64, f64, f64),
    beacon_bin: usize,
    dc: Dc,
}

/// Where the meter takes the receiver's DC from.
#[derive(Clone, Copy, PartialEq)]
enum Dc {
    /// The mean of each dwell.
    OwnMean,
    /// The mean of a dwell with no tap selected, at the start of each round. This is for a beacon on DC,
    /// which subtracting a dwell's own mean would remove.
    NoTap(Option<Complex32>),
}

fn power(value: &Complex32) -> f64 {
    f64::from(value.re).powi(2) + f64::from(value.im).powi(2)
}

impl Meter {
    pub fn new(plan: Plan, sps: usize) -> Self {
        let length = plan.dwell * sps;
        let size = (2 * length).next_power_of_two().max(256);
        let scale = (0.375 * (length * size) as f64).sqrt().recip();
        Self {
            discard: plan.discard * sps,
            sps,
            window: (0..length).map(|n| (hann(n, length) * scale) as f32).collect(),
            fft: FftPlanner::new().plan_fft_forward(size),
            bins: vec![Complex32::ZERO; size],
            spectrum: vec![0.0; size],
            visits: 0,
            weakest: vec![f64::INFINITY; size],
            means: Default::default(),
            dc: Dc::OwnMean,
            beacon_bin: (BEACON * size as f64 / sps as f64) as usize,
        }
    }

    /// The half width of the narrowband estimate, in bins.
    fn lobe(&self) -> usize {
        (LOBE * self.bins.len() as f64 / self.window.len() as f64).round() as usize
    }

    /// Fills the first bins with a dwell's samples, and gives their mean.
    fn dwell(&mut self, listener: &mut dyn Listener, tap: Option<usize>) -> Result<Complex32> {
        let dwell = &mut self.bins[..self.window.len()];
        listener.listen(tap, self.discard, dwell)?;
        dwell.iter_mut().filter(|sample| !sample.is_finite()).for_each(|sample| *sample = Complex32::ZERO);
        Ok(dwell.iter().sum::<Complex32>() / dwell.len() as f32)
    }

    /// Whether the latest round showed the beacon on DC.
    fn is_on_dc(&self) -> bool {
        self.dc != Dc::OwnMean
    }

    /// Dwells on a tap, or on none.
    pub fn visit(&mut self, listener: &mut dyn Listener, tap: Option<usize>) -> Result<Reading> {
        if self.dc == Dc::NoTap(None) && listener.has_off_state() {
            self.dc = Dc::NoTap(Some(self.dwell(listener, None)?));
        }
        let mean = self.dwell(listener, tap)?;
        let dc = if let Dc::NoTap(Some(dc)) = self.dc { dc } else { mean };
        let (size, lobe) = (self.bins.len(), self.lobe());
        let (dwell, padding) = self.bins.split_at_mut(self.window.len());
        let clipped = is_clipped(dwell);
        let wideband = dwell.iter().map(|sample| power(&(sample - dc))).sum::<f64>() / dwell.len() as f64;

        dwell.iter_mut().zip(&self.window).for_each(|(sample, weight)| *sample = (*sample - dc) * weight);
        padding.fill(Complex32::ZERO);
        self.fft.process(&mut self.bins);
        for ((sum, weakest), bin) in self.spectrum.iter_mut().zip(&mut self.weakest).zip(&self.bins) {
            (*sum, *weakest) = (*sum + power(bin), weakest.min(power(bin)));
        }
        let (sum, powers, others) = self.means;
        self.means =
            (sum + Complex64::new(mean.re.into(), mean.im.into()), powers + power(&mean), others + wideband);
        self.visits += 1;

        let around = |half: usize| {
            (size - half..=size + half).map(|i| power(&self.bins[(self.beacon_bin + i) % size]))
        };
        // A bin of noise is exponential, so its median is ln 2 of its mean.
        let narrowband_noise =
            median(around((32 * lobe).min(size / 2))).unwrap_or(0.0) / LN_2 * (2 * lobe + 1) as f64;
        Ok(Reading {
            wideband,
            narrowband: around(lobe).sum::<f64>() - narrowband_noise,
            narrowband_noise,
            clipped,
        })
    }

    /// Looks for the beacon anywhere in the band, in the visits since the last call. Returns its
    /// offset as a fraction of the symbol rate, or `None` if no tone stood out or the round must be repeated.
    pub fn end_round(&mut self) -> Option<f64> {
        let (visits, (sum, powers, others)) = (self.visits as f64, self.means);
        let tone = self.find_tone();
        self.spectrum.fill(0.0);
        self.weakest.fill(f64::INFINITY);
        (self.visits, self.means) = Default::default();

        let length = self.window.len() as f64;
        let near_dc = tone.is_none_or(|(_, cycles)| cycles.abs() * length < LOBE);
        let means_differ = powers - sum.norm_sqr() / visits > others * DC_SPREAD.max(8.0 / length);
        let was_on_dc = self.is_on_dc();
        self.dc = if near_dc && (was_on_dc || means_differ) { Dc::NoTap(None) } else { Dc::OwnMean };
        if self.is_on_dc() && !was_on_dc {
            log::info!("the beacon lies on DC, so the sweep is made again with DC measured through no tap");
            self.beacon_bin = 0;
            return None;
        }
        tone.map(|(bin, cycles)| {
            self.beacon_bin = bin;
            cycles * self.sps as f64 - BEACON
        })
    }

    /// The bin of the round's strongest tone, and its cycles per sample. A spur has the same level through
    /// every tap, so a weaker tone that varies from tap to tap is preferred.
    fn find_tone(&self) -> Option<(usize, f64)> {
        let (size, visits, spectrum) = (self.bins.len(), self.visits as f64, &self.spectrum);
        let margin = if self.is_on_dc() { 0 } else { self.lobe() / 2 };
        // In noise alone each bin is a sum of one exponential variable for each visit.
        let threshold = median(spectrum.iter().copied())? * (1.0 + 6.0 / visits.sqrt() + 20.0 / visits);
        let around = |bin: usize| [size - 1, 0, 1].map(|step| spectrum[(bin + step) % size]);
        let peaks = (margin..size - margin).filter(|&bin| {
            let [before, top, after] = around(bin);
            top > threshold && top > before.max(after)
        });
        let by_power = |&a: &usize, &b: &usize| spectrum[a].total_cmp(&spectrum[b]);
        let strongest = peaks.clone().max_by(by_power)?;
        let varies = |&bin: &usize| self.weakest[bin] * visits < STEADY * spectrum[bin];
        // The side lobes of the Hann window are 31 dB down.
        let varying = peaks.filter(|&bin| spectrum[bin] > 1e-3 * spectrum[strongest]).filter(varies);
        let peak = varying.max_by(by_power).unwrap_or(strongest);
        let [before, top, after] = around(peak).map(f64::ln);
        let cycles = (peak as f64 + (after - before) / (2.0 * (2.0 * top - before - after))) / size as f64;
        cycles.is_finite().then(|| (peak, wrap(cycles)))
    }

    /// Dwells on each of `taps` taps, and gives their wideband levels in dBFS and [`Meter::end_round`]'s offset.
    pub fn sweep(&mut self, listener: &mut dyn Listener, taps: usize) -> Result<(Vec<f64>, Option<f64>)> {
        loop {
            let was_on_dc = self.is_on_dc();
            let level = |tap| Ok(to_db(self.visit(listener, Some(tap))?.wideband));
            let (levels, offset) = ((0..taps).map(level).collect::<Result<_>>()?, self.end_round());
            if was_on_dc || !self.is_on_dc() {
                return Ok((levels, offset));
            }
        }
    }
}
