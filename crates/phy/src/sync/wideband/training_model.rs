//! The first training as known responses deliver it, and the least-squares fit of a received training by that model.

use num_complex::Complex32;

use super::fft::{BINS, Spectrum};
use super::fixed::{FULL_RMS, FixedSpectrum};
use super::mmse::{MODEL_ERROR, Matrix, Mmse, bins, inverse, radians_per_slot};
use super::responses::Responses;
use super::spectra::Spectra;
use super::streams::Streams;
use crate::frame::wideband::{EXTENSION, Training};
use crate::modem::MAX_NT;
use crate::simd::{Backend, Lanes, PLANE, groups, vectorized};

/// A least-squares fit of a training by the model. Energies are in units of the noise in one bin.
pub struct Fit {
    pub gain: Complex32,
    /// The training's delay in slots, and that delay's variance.
    pub delay: f64,
    pub variance: f64,
    /// The energy that a separate gain for each tap would explain, and the energy that would then remain.
    pub tap_change: f32,
    pub unexplained: f32,
}

pub struct TrainingModel {
    backend: Backend,
    /// The training as it is sent.
    streams: Streams,
    /// Each tap's part of the training, and then the derivative of their sum by the delay. Each of these *templates* has
    /// the rows of [`Spectra::fixed`].
    templates: Vec<FixedSpectrum>,
    /// The reciprocal of the noise in one bin of each row.
    trust: Vec<f32>,
    /// The templates' inner products, and that matrix's inverse.
    gram: Matrix,
    inverse: Matrix,
    /// The energy that a fit is expected to leave unexplained, and the part of the noise that is the equaliser's floor.
    pub unexplained: f32,
    pub floor: f32,
}

impl TrainingModel {
    pub fn new(backend: Backend) -> Self {
        let (streams, templates, trust, gram, inverse, unexplained, floor) = Default::default();
        Self { backend, streams, templates, trust, gram, inverse, unexplained, floor }
    }

    /// Builds the model from `responses`, which are also the channel of `mmse`. `training` is the latest training that
    /// they were estimated from.
    pub fn set(
        &mut self,
        responses: &Responses,
        mmse: &Mmse,
        training: &[FixedSpectrum],
        spectra: &mut Spectra,
    ) {
        let aliases = spectra.aliases;
        let (nt, rows, mut sent) = (responses.nt, training.len(), [FixedSpectrum::default(); MAX_NT]);
        self.streams.reshape(nt, BINS);
        self.streams.clear(0..BINS);
        for (k, slot) in Training::FIRST.slots(nt).skip(EXTENSION).take(BINS).enumerate() {
            self.streams.slot_mut(k)[slot.member()] = slot.symbol();
        }
        self.streams.transform(self.backend, &mut spectra.fft, 0, 0..BINS, &mut sent);
        self.templates.resize((nt + 1) * rows, Default::default());
        let [mut stream, mut template] = [Spectrum::default(); 2];
        vectorized!(self.backend, simd => for row in 0..rows {
            let mut slope = Spectrum::default();
            for (tap, sent) in sent[..nt].iter().enumerate() {
                sent.write_floats(simd, &mut stream);
                for bin in groups(simd, BINS) {
                    let value = bins(simd, &mmse.channel(tap)[row], bin).times(bins(simd, &stream, bin));
                    let turned: Lanes<_> = value.scaled(radians_per_slot(simd, row % aliases * BINS + bin, aliases));
                    value.store(&mut template[bin / PLANE], bin % PLANE);
                    bins(simd, &slope, bin).sub_j(turned).store(&mut slope[bin / PLANE], bin % PLANE);
                }
                self.templates[tap * rows + row].read_floats(simd, &template, FULL_RMS);
            }
            self.templates[nt * rows + row].read_floats(simd, &slope, FULL_RMS);
        });
        let floor = MODEL_ERROR * responses.signal() / aliases as f32;
        self.trust.clear();
        self.trust
            .extend((0..rows).map(|row| (BINS as f32 * (responses.noise[row / aliases] + floor)).recip()));
        self.floor = self.trust.iter().sum::<f32>() * floor * (BINS * BINS) as f32;
        for i in 0..=nt {
            let column = self.correlate(&self.templates[i * rows..][..rows]);
            (0..=nt).for_each(|j| self.gram[j][i] = column[j]);
        }
        self.inverse = inverse(&self.gram, nt + 1).unwrap_or_default();
        // The estimate has absorbed some of its own training's noise, which adds to the noise of any other training.
        let absorbed = 2.0 * responses.error * ((rows * BINS) as f32 - self.floor);
        self.unexplained = self.fit(training).unexplained + absorbed;
    }

    /// The inner product of each template with `spectra`.
    fn correlate(&self, spectra: &[FixedSpectrum]) -> [Complex32; MAX_NT] {
        let mut products = [Complex32::ZERO; MAX_NT];
        for (product, template) in products.iter_mut().zip(self.templates.chunks_exact(spectra.len())) {
            *product = self.inner_product(template, spectra);
        }
        products
    }

    fn inner_product(&self, a: &[FixedSpectrum], b: &[FixedSpectrum]) -> Complex32 {
        vectorized!(self.backend, simd => {
            let mut sum = Complex32::ZERO;
            for ((a, b), trust) in a.iter().zip(b).zip(&self.trust) {
                sum += a.inner_product(simd, b) * trust;
            }
            sum
        })
    }

    pub fn fit(&self, training: &[FixedSpectrum]) -> Fit {
        let (nt, products) = (self.templates.len() / training.len() - 1, self.correlate(training));
        let explained = |i: usize| {
            products[i].conj() * (0..=nt).map(|j| self.inverse[i][j] * products[j]).sum::<Complex32>()
        };
        let by_taps = (0..=nt).map(explained).sum::<Complex32>().re;
        // The fit with one gain, by the sum of the taps and by the part of the derivative that is orthogonal to that sum.
        let sum = |values: &[Complex32; MAX_NT]| values[..nt].iter().sum::<Complex32>();
        let (energy, cross) = (self.gram[..nt].iter().map(sum).sum::<Complex32>().re, sum(&self.gram[nt]));
        let (gain, curvature) = (sum(&products) / energy, self.gram[nt][nt].re - cross.norm_sqr() / energy);
        let slope = (products[nt] - cross * gain) / curvature;
        Fit {
            gain: gain - cross.conj() * slope / energy,
            delay: (slope / gain).re.into(),
            variance: (2.0 * curvature * gain.norm_sqr()).recip().into(),
            tap_change: by_taps - gain.norm_sqr() * energy - slope.norm_sqr() * curvature,
            unexplained: self.inner_product(training, training).re - by_taps,
        }
    }
}
