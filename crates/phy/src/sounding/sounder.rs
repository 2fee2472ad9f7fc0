//! Finds sounding bursts in a stream of samples, and averages the measurements of each tap.

use std::f64::consts::TAU;
use std::sync::Arc;

use num_complex::{Complex32, Complex64};
use rustfft::{Fft, FftPlanner};

use super::burst::{Design, Visit};
use super::fit::Band;
use crate::chain::{Frame, Receiver};
use crate::frame::Kind;
use crate::modem::MAX_NR;
use crate::paths::{Paths, Ray};
use crate::samples::{Samples, is_clipped};
use padsm_common::history::History;
use padsm_common::math::{narrow, widen};

/// The most paths that are fitted to one link.
const MOST_PATHS: usize = 24;
/// Number of samples pushed into the receiver per call.
const PIECE: usize = 1 << 12;
/// Upper bound on the receiver's latency in reporting a frame, in samples.
const LAG: usize = 1 << 16;
/// Two delays count as equal if they differ by less than `[0]` standard deviations plus `[1]` slots.
const SAME_DELAY: [f64; 2] = [4.0, 0.002];

/// The spectra of all antennas, concatenated.
type Spectra = Vec<Complex64>;

/// The frame that opens or closes a burst.
#[derive(Clone, Copy)]
struct Marker {
    tap: usize,
    is_last: bool,
    /// The frame's range of samples.
    span: [i64; 2],
    carrier_offset: f64,
    inverted: bool,
}

/// Running sums of the spectra measured in a tap's visits (dwells), from which their mean and variance
/// follow.
#[derive(Clone, Default)]
struct Sum {
    spectra: Spectra,
    /// The sum of the energies of the dwells on this tap.
    energy: f64,
    count: f64,
}

impl Sum {
    fn add(&mut self, spectra: impl Iterator<Item = Complex64>) {
        for (index, value) in spectra.enumerate() {
            self.spectra.resize(self.spectra.len().max(index + 1), Complex64::ZERO);
            self.spectra[index] += value;
            self.energy += value.norm_sqr();
        }
        self.count += 1.0;
    }

    /// The noise variance in one bin of one visit.
    fn variance(&self) -> f64 {
        let explained = self.spectra.iter().map(Complex64::norm_sqr).sum::<f64>() / self.count;
        (self.energy - explained).max(0.0) / ((self.count - 1.0) * self.spectra.len() as f64)
    }
}

pub struct Sounder {
    design: Design,
    nr: usize,
    receiver: Receiver,
    /// Recent samples, with the antennas interleaved.
    samples: History<Complex32>,
    opened: Option<Marker>,
    transform: Arc<dyn Fft<f32>>,
    /// The sent spectrum, normalised to unit energy, and its energy before that.
    sent: Vec<Complex64>,
    sent_energy: f64,
    band: Band,
    /// The summed visits to the anchor tap, which are the phase and delay reference for all other visits.
    anchor: Sum,
    off: Sum,
    taps: Vec<Sum>,
    /// The bursts that were measured, and the latest burst's carrier frequency offset (CFO) in symbol rates.
    pub bursts: usize,
    pub carrier_offset: f64,
    /// Whether any burst reached full scale.
    pub clipped: bool,
}

/// The FFT bins of one period that lie within a symbol rate of the carrier.
fn in_band(
    transform: &dyn Fft<f32>,
    mut samples: Vec<Complex32>,
    period: usize,
) -> impl Iterator<Item = Complex64> + use<> {
    transform.process(&mut samples);
    (0..=2 * period).map(move |bin| widen(samples[(samples.len() + bin - period) % samples.len()]))
}

impl Sounder {
    /// For a waveguide with this many `taps`, and a `receiver` with `nr` antennas.
    pub fn new(design: Design, taps: usize, receiver: Receiver, nr: usize) -> Self {
        let length = design.period * design.waveform.sps();
        let transform = FftPlanner::new().plan_fft_forward(length);
        let period = design.visits(0).samples[length / 2..][..length].to_vec();
        let mut sent = Vec::from_iter(in_band(&*transform, period, design.period));
        let sent_energy: f64 = sent.iter().map(Complex64::norm_sqr).sum();
        sent.iter_mut().for_each(|value| *value /= sent_energy.sqrt());
        Self {
            design,
            nr,
            receiver,
            samples: History::new(0),
            opened: None,
            transform,
            band: Band::new(sent.iter().map(Complex64::norm_sqr).collect()),
            sent,
            sent_energy,
            anchor: Sum::default(),
            off: Sum::default(),
            taps: vec![Sum::default(); taps],
            bursts: 0,
            carrier_offset: 0.0,
            clipped: false,
        }
    }

    /// Takes the next samples, with the antennas interleaved.
    pub fn push(&mut self, samples: &[Complex32]) {
        let sps = self.design.waveform.sps();
        let kept = (2 * self.design.slots() * sps + LAG) * self.nr;
        for piece in samples.chunks(PIECE * self.nr) {
            self.samples.forget(self.samples.end() - kept as i64);
            self.samples.extend_from_slice(piece);
            let mut markers = Vec::new();
            self.receiver.push(piece, |frame: &Frame| {
                if let (Kind::Poll, Some(&[tap])) = (frame.kind, frame.payload) {
                    let Frame { start, carrier_offset, inverted, .. } = *frame;
                    let span = [start, start + (frame.slots * sps) as i64];
                    markers.push(Marker {
                        tap: tap.into(),
                        is_last: frame.sequence > 0,
                        span,
                        carrier_offset,
                        inverted,
                    });
                }
            });
            for marker in markers {
                let opened =
                    std::mem::replace(&mut self.opened, Some(marker).filter(|marker| !marker.is_last));
                opened.into_iter().for_each(|opened| self.close(opened, marker));
            }
        }
    }

    /// Measures the burst between its opening and closing frames, unless the spacing of those frames shows
    /// that samples were lost.
    fn close(&mut self, opened: Marker, last: Marker) {
        let Design { period, waveform, .. } = self.design;
        let (sps, slots) = (waveform.sps(), self.design.slots());
        let slip = (last.span[0] - opened.span[1] - (slots * sps) as i64).unsigned_abs() as usize;
        let samples = self.samples.get(opened.span[1] * self.nr as i64, slots * sps * self.nr);
        let is_whole = last.is_last && last.tap == opened.tap && slip <= period * sps * 3 / 8;
        let Some(samples) = samples.filter(|_| is_whole && opened.tap < self.taps.len()) else { return };
        self.clipped |= is_clipped(samples);
        let visits =
            self.visits(samples, (opened.carrier_offset + last.carrier_offset) / 2.0, opened.inverted);
        if !visits.iter().flatten().all(|value| value.is_finite()) {
            return;
        }

        let mut before = self.align(&visits[0]);
        for number in (1..visits.len()).step_by(2) {
            let after = self.align(&visits[number + 1]);
            let drift = Ray { gain: before.gain + after.gain, delay: (before.delay + after.delay) / 2.0 };
            let sum = if self.design.visit(number).0 == Visit::Off {
                &mut self.off
            } else {
                &mut self.taps[opened.tap]
            };
            sum.add(undone(&self.band, &visits[number], drift));
            before = after;
        }
        (self.bursts, self.carrier_offset) = (self.bursts + 1, opened.carrier_offset);
    }

    /// Returns the spectrum of each dwell (visit to a tap) in a burst, with the DC, the CFO and the
    /// alternating signs removed.
    fn visits(&self, samples: &[Complex32], carrier_offset: f64, inverted: bool) -> Vec<Spectra> {
        let (nr, period, sps) = (self.nr, self.design.period, self.design.waveform.sps());
        let (length, turn) = (period * sps, -TAU * carrier_offset / sps as f64);
        let dc = Samples::Floats(samples).means::<MAX_NR>(nr);
        let spectrum = |number: usize, antenna: usize| {
            let (start, sign) =
                (2 * length * number + length / 2, if self.design.visit(number).1 { -1.0 } else { 1.0 });
            let (mut phase, step) = (Complex64::from_polar(sign, turn * start as f64), Complex64::cis(turn));
            let still = (start..start + length).map(|n| {
                let value = widen(samples[n * nr + antenna] - dc[antenna]) * phase;
                phase *= step;
                narrow(if inverted { value.conj() } else { value })
            });
            in_band(&*self.transform, still.collect(), period)
        };
        let numbers = 0..=2 * self.design.measurements;
        numbers.map(|number| (0..nr).flat_map(|antenna| spectrum(number, antenna)).collect()).collect()
    }

    /// Estimates how far the phase and delay of one visit to the anchor tap have drifted from the earlier
    /// ones. Adds the corrected visit to their sum, and returns the drift.
    fn align(&mut self, visit: &Spectra) -> Ray {
        let mut cross = vec![Complex64::ZERO; self.band.len()];
        for (index, (value, known)) in visit.iter().zip(&self.anchor.spectra).enumerate() {
            cross[index % self.band.len()] += value * known.conj();
        }
        let Ray { gain, delay } = if self.anchor.count > 0.0 {
            self.band.peak(&cross)
        } else {
            Ray { gain: Complex64::ONE, delay: 0.0 }
        };
        let drift = Ray { gain: Complex64::cis(gain.arg()), delay };
        self.anchor.add(undone(&self.band, visit, drift));
        drift
    }

    /// A link's mean spectrum after the matched filter, less the switch's leakage. A path with a gain of 1 gives a peak of 1.
    fn response(&self, tap: usize, antenna: usize) -> Spectra {
        let mean = |sum: &Sum, bin: usize| sum.spectra[antenna * self.band.len() + bin] / sum.count;
        let value = |bin| (mean(&self.taps[tap], bin) - mean(&self.off, bin)) * self.sent[bin].conj();
        (0..self.band.len()).map(|bin| value(bin) / self.sent_energy.sqrt()).collect()
    }

    /// The variance of the gain of one of a tap's paths, if the tap has been measured.
    fn variance(&self, tap: usize) -> Option<f64> {
        let of_mean = |sum: &Sum| sum.variance() / sum.count / self.sent_energy;
        (self.taps[tap].count > 0.0).then(|| of_mean(&self.taps[tap]) + of_mean(&self.off))
    }

    /// The standard error of a tap's gain at its weakest antenna, as a share of that gain.
    pub fn error(&self, tap: usize) -> Option<f64> {
        let variance = self.variance(tap)?;
        let power = |antenna| self.band.peak(&self.response(tap, antenna)).gain.norm_sqr();
        Some((variance / (0..self.nr).map(power).fold(f64::INFINITY, f64::min)).sqrt())
    }

    /// The SNR per slot and antenna that a channel gain of 1 would give.
    pub fn unit_snr(&self) -> f64 {
        let (period, sps) = (self.design.period as f64, self.design.waveform.sps() as f64);
        self.design.waveform.mean_power() * sps * period * sps / self.off.variance()
    }

    /// Returns the fitted paths, with their gains multiplied by `scale`. Phases are relative to the anchor
    /// tap at antenna 0, and delays to the earliest path. A delay within measurement error of a stronger
    /// link's is set equal to it, so that noise in a narrowband sounding does not appear as delay spread.
    pub fn paths(&self, scale: f64) -> Paths {
        let strongest = |links: &[Vec<Ray>]| Ray::strongest(links.iter().flatten());
        let fit = |tap| match self.variance(tap) {
            Some(variance) => (0..self.nr)
                .map(|antenna| self.band.paths(self.response(tap, antenna), MOST_PATHS, |_| variance))
                .collect(),
            None => vec![Vec::new(); self.nr],
        };
        let mut taps: Vec<Vec<Vec<Ray>>> = (0..self.taps.len()).map(fit).collect();
        let anchor = &taps[self.design.anchor];
        let (common, phase) =
            (strongest(anchor), anchor[0].iter().map(|ray| ray.gain).sum::<Complex64>().arg());
        for (tap, links) in taps.iter_mut().enumerate() {
            let variance = self.variance(tap).unwrap_or(0.0);
            let snapped = |ray: Ray, other: Option<Ray>| {
                let slack = SAME_DELAY[0] * self.band.delay_error(ray.gain, variance) + SAME_DELAY[1];
                other.map(|other| other.delay).filter(|delay| (delay - ray.delay).abs() <= slack)
            };
            let own = strongest(links);
            let settled = own.map(|own| snapped(own, common).unwrap_or(own.delay));
            for ray in links.iter_mut().flatten() {
                ray.delay = snapped(*ray, own).and(settled).unwrap_or(ray.delay);
            }
        }
        let earliest = taps.iter().flatten().flatten().map(|ray| ray.delay).fold(f64::INFINITY, f64::min);
        for Ray { gain, delay } in taps.iter_mut().flatten().flatten() {
            (*gain, *delay) =
                (*gain * Complex64::from_polar(scale, -phase), (*delay - earliest) / self.design.symbol_rate);
        }
        Paths::new(taps)
    }
}

/// Removes the phase and the delay of `drift` from the spectra of one dwell.
fn undone<'a>(band: &'a Band, visit: &'a Spectra, drift: Ray) -> impl Iterator<Item = Complex64> + 'a {
    let phase = Complex64::cis(-drift.gain.arg());
    let antennas = visit.chunks(band.len());
    antennas.flat_map(move |values| {
        values.iter().zip(band.delayed(-drift.delay)).map(move |(value, turn)| value * turn * phase)
    })
}
