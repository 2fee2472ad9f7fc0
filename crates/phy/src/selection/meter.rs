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

/// The result of a phase-coherent sweep for one tap: its number, and its complex gain to each antenna. Each
/// antenna's gains may share an unknown phase.
pub type Sounded = (usize, [Complex32; MAX_NR]);

/// The beacon's frequency, in symbol rates. It stays clear of DC at any carrier frequency offset (CFO) that the link tolerates.
pub const BEACON: f64 = 0.5;
/// The largest CFO that the link tolerates, in symbol rates. A tone this close to `-BEACON` is taken to be
/// the beacon in an inverted spectrum.
const MIRROR_RANGE: f64 = 0.25;
/// The beacon is taken to lie on DC if the variance of the per-dwell sample means exceeds this fraction of
/// the dwells' AC power. A tone 1.5 FFT resolution cells or more from DC stays below it.
const DC_SPREAD: f64 = 0.05;
/// A tone is steady, like a spur, if its weakest dwell holds at least this share of its mean power.
const STEADY: f64 = 0.5;
/// Half-width of the band over which the beacon's narrowband power is summed, in FFT resolution cells: the
/// Hann window's main lobe plus a margin for drift.
const LOBE: f64 = 2.5;

/// Generates `slots` slots of the beacon tone, at the data's mean power and with no tap selected. An even
/// number of slots can be looped without a phase jump.
pub fn beacon(waveform: Waveform, slots: usize) -> Feed {
    let (sps, amplitude) = (waveform.sps(), waveform.mean_power().sqrt() as f32);
    let samples = (0..slots * sps).map(|n| phasor(BEACON * n as f64 / sps as f64) * amplitude).collect();
    Feed { samples, codes: vec![0; slots] }
}

/// Converts a beacon offset from [`Meter::end_round`] into the CFO and a flag for an inverted spectrum.
pub fn unmirror(offset: f64) -> (f64, bool) {
    let mirrored = offset + 2.0 * BEACON;
    if mirrored.abs() <= MIRROR_RANGE { (mirrored, true) } else { (offset, false) }
}

/// A base station's radio and switch, at a fixed gain.
pub trait Listener {
    /// Selects `tap` (or no tap), drops `discard` samples while the switch settles, and fills `samples` with
    /// the next ones. Full scale is 1.
    fn listen(&mut self, tap: Option<usize>, discard: usize, samples: &mut [Complex32]) -> Result<()>;

    /// Returns the number of samples that have elapsed up to the end of the latest `listen`, including
    /// discarded ones.
    fn position(&self) -> u64;

    /// Whether `position` is sample-exact, so that phases can be compared between calls of `listen`.
    fn keeps_phase(&self) -> bool {
        true
    }

    /// Whether the switch can turn all taps off. If not, a request for no tap leaves some tap selected.
    fn has_off_state(&self) -> bool {
        true
    }

    /// Waits, with no tap selected, until at least `samples` samples have passed.
    fn rest(&mut self, samples: u64) -> Result<()> {
        self.listen(None, samples as usize, &mut [Complex32::ZERO])
    }

    /// Asks the UE to send its beacon from `antenna`. Returns whether that is possible; by default only
    /// antenna 0 is.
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

/// The result of an RSSI sweep over all taps.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Sweep {
    /// The mean power through each tap, noise included, in dB from a sample of magnitude 1.
    pub rssi_db: Vec<f64>,
    /// The beacon's frequency offset as a fraction of the symbol rate, if a tone stood out.
    pub beacon_offset: Option<f64>,
    /// Whether the beacon was found at the mirror of its frequency (within a quarter of the symbol rate),
    /// which shows an inverted spectrum. `beacon_offset` is then relative to the mirrored frequency.
    pub inverted: bool,
    /// The complex gains of the strongest taps. Empty unless the selection rule needs them.
    #[doc(hidden)]
    pub sounded: Vec<Sounded>,
}

/// The power measurements from one dwell on one tap.
#[derive(Clone, Copy, Debug, Default)]
pub struct Reading {
    /// The paper's RSSI: the mean power, without DC.
    pub wideband: f64,
    /// The power in a narrow band at the beacon's frequency, as found in the previous pass over the taps,
    /// minus the noise in that band. It can be negative.
    pub narrowband: f64,
    /// The noise that was subtracted from `narrowband`.
    pub narrowband_noise: f64,
    pub clipped: bool,
}

/// An RSSI meter that also finds the beacon's frequency, from the base station's samples alone.
pub struct Meter {
    discard: usize,
    sps: usize,
    /// A Hann window, scaled so that the bins of a power spectrum sum to the mean power.
    window: Vec<f32>,
    fft: Arc<dyn Fft<f32>>,
    bins: Vec<Complex32>,
    /// The sum of the power spectra of the dwells in this round (one pass over all taps), and the number of
    /// those dwells.
    spectrum: Vec<f64>,
    visits: usize,
    /// The minimum power of each FFT bin over the dwells of this round (one pass over all taps).
    weakest: Vec<f64>,
    /// Sums over the dwells of this round (one pass over all taps) of three quantities: the sample mean, its
    /// squared magnitude, and the AC power.
    means: (Complex64, f64, f64),
    beacon_bin: usize,
    dc: Dc,
}

/// How the meter estimates the receiver's DC offset.
#[derive(Clone, Copy, PartialEq)]
enum Dc {
    /// Use each dwell's own sample mean.
    OwnMean,
    /// Use the mean of an extra dwell with no tap selected, at the start of each round. This is for a beacon
    /// on DC, which subtracting each dwell's own mean would remove.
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

    /// Returns the half-width, in FFT bins, of the band over which the beacon's power is summed.
    fn lobe(&self) -> usize {
        (LOBE * self.bins.len() as f64 / self.window.len() as f64).round() as usize
    }

    /// Captures one dwell on `tap` into the start of the FFT buffer, and returns the samples' mean.
    fn dwell(&mut self, listener: &mut dyn Listener, tap: Option<usize>) -> Result<Complex32> {
        let dwell = &mut self.bins[..self.window.len()];
        listener.listen(tap, self.discard, dwell)?;
        dwell.iter_mut().filter(|sample| !sample.is_finite()).for_each(|sample| *sample = Complex32::ZERO);
        Ok(dwell.iter().sum::<Complex32>() / dwell.len() as f32)
    }

    /// Whether the latest pass over the taps showed the beacon on DC.
    fn is_on_dc(&self) -> bool {
        self.dc != Dc::OwnMean
    }

    /// Measures the power through `tap`, or with no tap selected, over one dwell.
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
        // A noise bin's power is exponentially distributed, so the mean is the median divided by ln 2.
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

    /// Returns the FFT bin and the frequency (cycles per sample) of the beacon in this round. It takes the
    /// strongest tone, but prefers one whose level varies between taps, because a spur's does not.
    fn find_tone(&self) -> Option<(usize, f64)> {
        let (size, visits, spectrum) = (self.bins.len(), self.visits as f64, &self.spectrum);
        let margin = if self.is_on_dc() { 0 } else { self.lobe() / 2 };
        // With noise alone, each bin is a sum of `visits` exponential variables. Set the threshold far out in
        // that distribution's tail.
        let threshold = median(spectrum.iter().copied())? * (1.0 + 6.0 / visits.sqrt() + 20.0 / visits);
        let around = |bin: usize| [size - 1, 0, 1].map(|step| spectrum[(bin + step) % size]);
        let peaks = (margin..size - margin).filter(|&bin| {
            let [before, top, after] = around(bin);
            top > threshold && top > before.max(after)
        });
        let by_power = |&a: &usize, &b: &usize| spectrum[a].total_cmp(&spectrum[b]);
        let strongest = peaks.clone().max_by(by_power)?;
        let varies = |&bin: &usize| self.weakest[bin] * visits < STEADY * spectrum[bin];
        // Ignore peaks more than 30 dB below the strongest: they may be its Hann side lobes, at -31 dB.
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
