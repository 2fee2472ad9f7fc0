//! What a wideband frame shows of the channel: each tap's delay and response.

use num_complex::Complex32;

use crate::modem::MAX_NT;
use crate::sync::Responses;

/// The channel as a wideband frame's training measured it. Taps are counted in the transmitter's order.
///
/// A response is the pulse of one slot as it arrives, with its echoes, on the scale of the receiver's samples.
/// All share one time axis and one unknown phase. Values that do not stand out of the noise are 0.
///
/// Frames that follow each other without a pause share one estimate while their trainings agree within the noise. Each
/// frame scales that estimate by its own gain. From the 18th such frame on, the estimate is the mean of 16 trainings,
/// and every 256th frame starts a new one.
///
/// ```
/// # use padsm::{Feed, Modulation, Receiver, Transmitter, Waveform};
/// let mut transmitter = Transmitter::new(Modulation::new(1, 4)?, Waveform::default(), &[0])?.with_wideband(true);
/// transmitter.load(b"hello", true)?;
/// let (mut feed, mut samples) = (Feed::default(), Vec::new());
/// while transmitter.read(&mut feed) {
///     samples.extend_from_slice(&feed.samples);
/// }
/// // An echo at half the amplitude, five slots late.
/// for n in (20..samples.len()).rev() {
///     samples[n] = samples[n] + 0.5 * samples[n - 20];
/// }
///
/// let mut ratios = Vec::new();
/// Receiver::new(Waveform::default(), 1)?.push(&samples, |frame| {
///     let responses = frame.responses.unwrap();
///     let at = |slots: f64| ((slots - responses.start()) * responses.sps() as f64).round() as usize;
///     let response = responses.get(0, 0).unwrap();
///     ratios.push(response[at(5.0)] / response[at(0.0)]);
/// });
/// assert!((ratios[0] - 0.5).norm() < 0.01);
/// # Ok::<(), padsm::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TapResponses<'a> {
    delays: &'a [f64],
    values: &'a [Complex32],
    nr: usize,
    sps: usize,
    start: f64,
}

impl<'a> TapResponses<'a> {
    /// The delay of each tap's strongest path after that of the first tap, in slots.
    pub fn delays(&self) -> &'a [f64] {
        self.delays
    }

    /// Returns the impulse response from `tap` to `antenna`, or `None` if either index is out of range.
    pub fn get(&self, tap: usize, antenna: usize) -> Option<&'a [Complex32]> {
        let length = self.values.len() / (self.delays.len() * self.nr);
        (tap < self.delays.len() && antenna < self.nr)
            .then(|| &self.values[(tap * self.nr + antenna) * length..][..length])
    }

    /// Samples per slot of the impulse responses. It depends on the pulse, and is 3 for the half sine.
    pub fn sps(&self) -> usize {
        self.sps
    }

    /// The time of each response's first sample, in slots relative to the peak of the first tap's strongest
    /// path. It is negative.
    pub fn start(&self) -> f64 {
        self.start
    }
}

/// A [`TapResponses`] that owns its values.
pub struct KeptResponses(TapResponses<'static>, Vec<f64>, Vec<Complex32>);

impl KeptResponses {
    pub fn new(TapResponses { delays, values, nr, sps, start }: TapResponses) -> Self {
        Self(TapResponses { delays: &[], values: &[], nr, sps, start }, delays.into(), values.into())
    }

    pub fn get(&self) -> TapResponses<'_> {
        TapResponses { delays: &self.1, values: &self.2, ..self.0 }
    }
}

/// Reusable storage for the data that a [`TapResponses`] borrows.
#[derive(Clone, Default)]
pub struct ResponseBuffer {
    delays: [f64; MAX_NT],
    values: Vec<Complex32>,
}

impl ResponseBuffer {
    /// Converts the equaliser's `responses` to the public form, dividing out `scale`, the gain that the
    /// receiver applied to the samples.
    pub fn describe(&mut self, responses: &Responses, scale: f32) -> TapResponses<'_> {
        let (first, delays) = (responses.peaks[0], &mut self.delays[..responses.nt]);
        delays.iter_mut().enumerate().skip(1).for_each(|(tap, delay)| *delay = responses.peaks[tap] - first);
        let gain = scale.recip();
        self.values.clear();
        self.values.extend(responses.all().iter().map(|value| value * gain));
        TapResponses { delays, values: &self.values, nr: responses.nr, sps: responses.rate, start: -first }
    }
}
