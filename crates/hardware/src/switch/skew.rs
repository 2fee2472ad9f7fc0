//! Measures how late the switch moves against the RF.
//!
//! The test burst is a tone. The switch cuts a gap into it, and then the tone itself ends while the
//! tap is still selected. Both show in the received envelope, so their distance gives the skew with
//! no clock shared between the two radios.

use num_complex::Complex32;
use rustfft::FftPlanner;

use padsm_common::math::{median, phasor};
use padsm_phy::waveform::Feed;

/// In slots: the switch's gap, the end of the tone, and the end of the selection.
const GAP: std::ops::Range<usize> = 96..128;
const TONE: usize = 256;
pub const SLOTS: usize = 336;
/// The largest skew that can be told, in slots.
pub const RANGE: f64 = 60.0;
/// The tone's frequency in symbol rates, and its amplitude.
const FREQUENCY: f64 = 0.25;
const AMPLITUDE: f32 = 0.7;
/// The slots that the tone's frequency, and its level, are each measured over.
const SPECTRUM_SLOTS: usize = 64;
const LEVEL_SLOTS: usize = 32;
/// The slots from the median past which a burst's reading is left out.
const OUTLIER: f64 = 0.5;
/// The slots for which [`guard`] holds a tap on each side of a frame.
pub const GUARD_SLOTS: usize = RANGE as usize + 2;

/// Pads a frame that goes through one tap, so that the frame arrives whole at any skew within [`RANGE`]. A frame
/// through several taps is returned as it is.
pub fn guard(frame: &Feed, sps: usize) -> Feed {
    let mut taps = frame.codes.iter().filter(|&&code| code != 0);
    let Some(&code) = taps.next().filter(|&first| taps.all(|code| code == first)) else {
        return frame.clone();
    };
    let silence = vec![Complex32::ZERO; GUARD_SLOTS * sps];
    let mut codes = vec![code; frame.codes.len() + 2 * GUARD_SLOTS - 1];
    codes.push(0);
    Feed { samples: [&silence[..], &frame.samples, &silence].concat(), codes }
}

/// The readings near the median, if those are of more than half of the `bursts` that were sent.
pub fn agreeing(mut readings: Vec<f64>, bursts: usize) -> Option<Vec<f64>> {
    let median = median(readings.iter().copied())?;
    readings.retain(|reading| (reading - median).abs() <= OUTLIER);
    (2 * readings.len() > bursts).then_some(readings)
}

/// The test burst through the tap with the code `code`.
pub fn burst(code: u8, sps: usize) -> Feed {
    let mut samples: Vec<_> =
        (0..TONE * sps).map(|n| phasor(FREQUENCY * n as f64 / sps as f64) * AMPLITUDE).collect();
    samples.resize(SLOTS * sps, Complex32::ZERO);
    let codes =
        (0..SLOTS).map(|slot| if GAP.contains(&slot) || slot == SLOTS - 1 { 0 } else { code }).collect();
    Feed { samples, codes }
}

/// The skew of each test burst in `samples`, in slots. The samples have `nr` interleaved antennas, and no DC.
pub fn measure(samples: &[Complex32], nr: usize, sps: usize) -> Vec<f64> {
    let envelope = envelope(samples, nr, sps);
    let mean = |levels: &[f32]| levels.iter().sum::<f32>() / levels.len() as f32;
    let level = envelope.chunks_exact(LEVEL_SLOTS * sps).map(mean).fold(0.0, f32::max);
    let edges: Vec<_> = edges(&envelope, level).into_iter().map(|sample| sample / sps as f64).collect();
    let skew = |edges: &[f64]| {
        let &[rise, cut, resumed, end] = edges else { return None };
        let skew = (cut + resumed) / 2.0 - end + TONE as f64 - (GAP.start + GAP.end) as f64 / 2.0;
        let fits =
            (resumed - cut - GAP.len() as f64).abs() < 4.0 && cut - rise > 24.0 && skew.abs() <= RANGE + 1.0;
        fits.then_some(skew)
    };
    edges.windows(4).step_by(2).filter_map(skew).collect()
}

/// The tone's amplitude, as a mean over the last slot. That makes each edge a straight ramp.
fn envelope(samples: &[Complex32], nr: usize, sps: usize) -> Vec<f32> {
    let frequency = strongest_tone(samples, nr, SPECTRUM_SLOTS * sps);
    let mut power = vec![0.0; samples.len() / nr];
    for antenna in 0..nr {
        let (mut recent, mut sum) = (vec![Complex32::ZERO; sps], Complex32::ZERO);
        for (n, (sample, power)) in samples.iter().skip(antenna).step_by(nr).zip(&mut power).enumerate() {
            let mixed = sample * phasor(-frequency * n as f64);
            sum += mixed - std::mem::replace(&mut recent[n % sps], mixed);
            *power += sum.norm_sqr();
        }
    }
    power.into_iter().map(f32::sqrt).collect()
}

/// The frequency of the strongest tone, in cycles per sample.
fn strongest_tone(samples: &[Complex32], nr: usize, size: usize) -> f64 {
    let (fft, mut spectrum, mut bins) =
        (FftPlanner::new().plan_fft_forward(size), vec![0.0; size], Vec::new());
    for piece in samples.chunks_exact(size * nr) {
        for antenna in 0..nr {
            bins.clear();
            bins.extend(piece[antenna..].iter().step_by(nr));
            fft.process(&mut bins);
            spectrum.iter_mut().zip(&bins).for_each(|(sum, bin): (&mut f32, _)| *sum += bin.norm_sqr());
        }
    }
    (0..size).max_by(|&a, &b| spectrum[a].total_cmp(&spectrum[b])).unwrap_or(0) as f64 / size as f64
}

/// Where the envelope passes half of `level`, rising first. Noise on a ramp makes no extra edges.
fn edges(envelope: &[f32], level: f32) -> Vec<f64> {
    let (mut edges, mut crossing) = (Vec::new(), 0.0);
    for (n, pair) in envelope.windows(2).enumerate() {
        let [before, after] = [pair[0], pair[1]].map(|value| value / level - 0.5);
        if (before < 0.0) != (after < 0.0) {
            crossing = n as f64 + f64::from(before / (before - after));
        }
        if if edges.len().is_multiple_of(2) { after > 0.2 } else { after < -0.2 } {
            edges.push(crossing);
        }
    }
    edges
}
