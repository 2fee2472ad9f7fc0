//! Aligns an RSSI sweep with received samples that carry no timestamps, to find which samples belong to which
//! tap.
//!
//! The delay from a tap command to the samples that show it is unknown. So the switch goes through the taps
//! three times or more, in different orders, and the delay is found as the one at which every tap gives the
//! same level at each of its visits. If either stream lost samples, no such delay exists.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use num_complex::Complex32;
use rand::seq::SliceRandom;
use rustfft::{Fft, FftPlanner};

use padsm_common::math::{self, random};

/// The minimum number of times that a sweep visits every tap. With three, each tap's median level is right
/// even if one whole pass is wrong.
const PASSES: usize = 3;
/// The minimum number of repeat visits to taps in one sweep. With this many, noise alone matches the sweep's
/// tap sequence at only one trial delay in 10¹⁰.
const REPEATS: usize = 32;
/// A trial delay matches only if differences between visits to the same tap make up at most this fraction of
/// the amplitudes' variance.
const UNEXPLAINED: f32 = 0.1;
/// How far a visit's amplitude may be from its tap's median. The limit is the sum of three terms: a share of that
/// median, a share of the strongest tap's median, and a multiple of the median absolute deviation.
const TOLERANCE: [f32; 3] = [0.2, 0.02, 6.0];
/// The samples of a visit to a tap are used only if their amplitude is within this fraction of that tap's
/// median amplitude.
const CLOSE: f32 = 0.03;
/// The number of consecutive trial delays at which the samples must match the tap sequence. The middle delay
/// is then clear of the switch's transitions.
const RUN: usize = 3;
/// The threshold for deciding that the switch moves: some received amplitude must be at least this factor
/// above or below the median.
const FLAT: f32 = 1.8;
/// A bin of the summed spectrum counts as a tone if its power is this many times the median bin's.
const LINE: f32 = 2.0;

/// Returns the sequence of tap codes that a sweep plays: first `route`, and then repeated passes, in other
/// orders, through the codes of `route` and `marks`.
pub fn schedule(route: &[u8], marks: &[u8]) -> Vec<u8> {
    let mut codes = [route, marks].concat();
    codes.sort_unstable();
    codes.dedup();
    let mut schedule = route.to_vec();
    schedule.extend(codes.iter().filter(|code| !route.contains(code)));
    // Visiting the taps in reverse in the second pass gives each tap a unique interval between its first two
    // visits.
    codes.reverse();
    let mut random = random(0, &[]);
    for _ in 1..PASSES.max(1 + REPEATS.div_ceil(codes.len())) {
        schedule.extend(&codes);
        codes.shuffle(&mut random);
    }
    schedule
}

/// The received samples of one dwell on one tap.
pub struct Dwell {
    pub code: u8,
    pub samples: Vec<Complex32>,
    /// The position of the dwell's end, in samples from the start of the capture.
    pub end: u64,
}

/// A short excerpt of the received stream, as long as one dwell. The alignment search works on these cells.
struct Cell {
    samples: Vec<Complex32>,
    /// The cell's amplitude in the whole band, and that of its strongest spectral line, which works below the
    /// noise floor.
    amplitudes: [f32; 2],
}

/// Keeps one dwell-long excerpt (a *cell*) of every `stride` received samples, and searches those cells for
/// the delay at which a tap schedule appears.
pub struct Capture {
    length: usize,
    stride: usize,
    fft: Arc<dyn Fft<f32>>,
    /// The dwell-long excerpts that are still needed: those from the start of the current run of matching
    /// trial delays onwards.
    cells: VecDeque<Cell>,
    dropped: usize,
    partial: Vec<Complex32>,
    taken: u64,
    /// The number of consecutive trial delays that have matched so far, for the wideband amplitude and for
    /// the tone's amplitude.
    runs: [usize; 2],
    amplitudes: Vec<[f32; 2]>,
    /// The sum of the cells' power spectra.
    spectrum: Vec<f32>,
}

/// The result of aligning a sweep: the delay at which its tap sequence was found in the samples, and the
/// samples of each dwell.
pub struct Alignment {
    /// The delay from a tap command to the middle of its dwell, in samples.
    pub delay: u64,
    /// The dwells in the order in which the taps were selected, each with its relative deviation from its
    /// tap's median amplitude.
    dwells: Vec<(Dwell, f32)>,
}

impl Alignment {
    /// Returns every dwell, in the order in which the taps were selected.
    pub fn in_order(self) -> Vec<Dwell> {
        self.dwells.into_iter().map(|(dwell, _)| dwell).collect()
    }

    /// Returns the dwells that are within [`CLOSE`] of their tap's median amplitude, the closest first.
    pub fn best_first(mut self) -> Vec<Dwell> {
        self.dwells.retain(|(_, distance)| *distance <= CLOSE);
        self.dwells.sort_by(|a, b| a.1.total_cmp(&b.1));
        self.in_order()
    }
}

fn median(values: impl Iterator<Item = f32>) -> f32 {
    math::median(values.map(f64::from)).unwrap_or(0.0) as f32
}

/// Tests one trial delay. If repeated visits to each tap agree and the taps differ from each other, returns
/// the median amplitude of each visit's tap.
fn agreement(amplitudes: &[f32], taps: &[Vec<usize>]) -> Option<Vec<f32>> {
    let spread = |visits: &mut dyn Iterator<Item = f32>| {
        let (count, sum, squares) = visits
            .map(f64::from)
            .fold((0.0, 0.0, 0.0), |(n, sum, squares), x| (n + 1.0, sum + x, squares + x * x));
        (squares - sum * sum / count, squares)
    };
    let of = |visits: &'_ [usize]| Vec::from_iter(visits.iter().map(|&visit| amplitudes[visit])).into_iter();
    let (total, squares) = spread(&mut amplitudes.iter().copied());
    let within: f64 =
        taps.iter().map(|visits| spread(&mut visits.iter().map(|&visit| amplitudes[visit])).0).sum();
    // Require a minimum total variance, so that rounding noise on a constant level is not taken for a
    // switching pattern.
    (total > 1e-6 * squares && within <= f64::from(UNEXPLAINED) * total).then_some(())?;
    let mut medians = vec![0.0; amplitudes.len()];
    for visits in taps {
        let middle = median(of(visits));
        visits.iter().for_each(|&visit| medians[visit] = middle);
    }
    let deviations = || amplitudes.iter().zip(&medians).map(|(amplitude, median)| (amplitude - median).abs());
    let [own, of_strongest, in_deviations] = TOLERANCE;
    let slack =
        of_strongest * medians.iter().copied().fold(0.0, f32::max) + in_deviations * median(deviations());
    let agree = deviations().zip(&medians).all(|(deviation, median)| deviation <= own * median + slack);
    agree.then_some(medians)
}

impl Capture {
    /// Creates a capture with cells of `length` samples, one every `stride` samples. The switch must hold
    /// each code for at least [`RUN`] + 2 strides.
    pub fn new(length: usize, stride: usize) -> Self {
        Self {
            length,
            stride,
            fft: FftPlanner::new().plan_fft_forward(length),
            cells: VecDeque::new(),
            dropped: 0,
            partial: Vec::new(),
            taken: 0,
            runs: [0; 2],
            amplitudes: Vec::new(),
            spectrum: vec![0.0; length - 1],
        }
    }

    pub fn push(&mut self, mut samples: &[Complex32]) {
        while !samples.is_empty() {
            let phase = (self.taken % self.stride as u64) as usize;
            let count =
                samples.len().min(if phase < self.length { self.length } else { self.stride } - phase);
            if phase < self.length {
                self.partial.extend(
                    samples[..count].iter().map(|&x| if x.is_finite() { x } else { Complex32::ZERO }),
                );
            }
            if self.partial.len() == self.length {
                self.end_cell();
            }
            (self.taken, samples) = (self.taken + count as u64, &samples[count..]);
        }
    }

    fn end_cell(&mut self) {
        let samples = std::mem::replace(&mut self.partial, Vec::with_capacity(self.length));
        let mut bins = samples.clone();
        self.fft.process(&mut bins);
        // Skip the first FFT bin, which holds the receiver's DC.
        let powers = || bins[1..].iter().map(Complex32::norm_sqr);
        let amplitudes = [powers().sum::<f32>(), powers().fold(0.0, f32::max)].map(f32::sqrt);
        self.amplitudes.push(amplitudes);
        self.spectrum.iter_mut().zip(powers()).for_each(|(sum, power)| *sum += power);
        self.cells.push_back(Cell { samples, amplitudes });
    }

    /// Whether the received level has stayed nearly constant, so that there is no sign of a switch moving
    /// while a beacon is on.
    pub fn is_flat(&self) -> bool {
        self.amplitudes.is_empty()
            || (0..2).all(|kind| {
                let all = || self.amplitudes.iter().map(|amplitudes| amplitudes[kind]);
                let middle = median(all());
                all().all(|amplitude| amplitude <= FLAT * middle && middle <= FLAT * amplitude)
            })
    }

    /// Whether the samples so far hold steady noise, and no tone.
    pub fn is_noise(&self) -> bool {
        let middle = median(self.spectrum.iter().copied());
        let steady = self.amplitudes.iter().all(|cell| cell[0] <= FLAT * self.amplitudes[0][0]);
        steady && self.spectrum.iter().all(|&power| power <= LINE * middle)
    }

    /// Assigns the buffered cells to `codes` in order, without alignment. This is valid only if the capture
    /// [is pure noise](Self::is_noise).
    pub fn into_dwells(self, codes: &[u8]) -> Vec<Dwell> {
        let cells = codes.iter().zip(self.cells);
        cells.map(|(&code, cell)| Dwell { code, samples: cell.samples, end: self.taken }).collect()
    }

    /// Tries each delay that the samples so far cover, and returns the alignment once one matches. `commands`
    /// lists each tap code with the sample at which it was selected, and must not change between calls.
    pub fn search(&mut self, commands: &[(u8, u64)]) -> Option<Alignment> {
        let cells = Vec::from_iter(commands.iter().map(|(_, at)| at.div_ceil(self.stride as u64) as usize));
        let mut taps = BTreeMap::<u8, Vec<usize>>::new();
        commands.iter().enumerate().for_each(|(visit, (code, _))| taps.entry(*code).or_default().push(visit));
        let taps = Vec::from_iter(taps.into_values());
        loop {
            // Keep the cells of the current run of matching delays, because the delay returned is the middle
            // one of that run.
            let kept = self.runs[0].max(self.runs[1]);
            if self.cells.len() <= kept + cells.last()? {
                return None;
            }
            let at = |delay: usize, kind: usize| {
                Vec::from_iter(cells.iter().map(|cell| self.cells[cell + delay].amplitudes[kind]))
            };
            let runs =
                [0, 1].map(|kind| agreement(&at(kept, kind), &taps).map_or(0, |_| self.runs[kind] + 1));
            if let Some(kind) = runs.iter().position(|&run| run == RUN) {
                let (middle, amplitudes) = (RUN / 2, at(RUN / 2, kind));
                let medians = agreement(&amplitudes, &taps)?;
                let dwell = |visit: usize| {
                    let (cell, median) = (cells[visit] + middle, medians[visit]);
                    let end = ((self.dropped + cell) * self.stride + self.length) as u64;
                    let dwell =
                        Dwell { code: commands[visit].0, samples: self.cells[cell].samples.clone(), end };
                    (dwell, (amplitudes[visit] - median).abs() / median.max(f32::MIN_POSITIVE))
                };
                let delay = ((self.dropped + middle) * self.stride) as u64;
                return Some(Alignment { delay, dwells: (0..commands.len()).map(dwell).collect() });
            }
            let done = kept + 1 - runs[0].max(runs[1]);
            self.cells.drain(..done);
            (self.runs, self.dropped) = (runs, self.dropped + done);
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use padsm_common::math::{Random, complex_gaussian, from_db, phasor};

    const LENGTH: usize = 256;
    const PERIOD: usize = 5 * LENGTH;

    /// Returns random amplitudes indexed by tap code (zero for code 0), and a sweep schedule through those
    /// codes.
    fn waveguide(random: &mut Random, taps: usize, off_state: bool) -> (Vec<f32>, Vec<u8>) {
        let mut gains = Vec::from_iter((0..=taps).map(|_| from_db(random.random_range(-13.0..0.0)) as f32));
        (gains[0], gains[1], gains[taps]) = (0.0, 0.1, 1.0);
        (gains, schedule(&Vec::from_iter(1..=taps as u8), if off_state { &[0] } else { &[] }))
    }

    /// Returns the received amplitude at each sample, for a schedule of `codes` that appears after `delay`
    /// samples.
    fn envelope(gains: &[f32], codes: &[u8], delay: usize) -> Vec<f32> {
        let dwells = codes.iter().flat_map(|&code| [gains[usize::from(code)]; PERIOD]);
        vec![gains[1]; delay].into_iter().chain(dwells).chain([0.0; 30_000]).collect()
    }

    fn search(random: &mut Random, envelope: &[f32], codes: &[u8], noise: f32) -> Option<Alignment> {
        let sample = |(n, gain): (usize, &f32)| {
            phasor(n as f64 * 0.131) * gain + complex_gaussian(random) * noise + 0.3
        };
        let samples = Vec::from_iter(envelope.iter().enumerate().map(sample));
        let commands = Vec::from_iter(codes.iter().zip((0..).step_by(PERIOD)).map(|(&code, at)| (code, at)));
        let mut capture = Capture::new(LENGTH, LENGTH);
        samples.chunks(3001).find_map(|piece| {
            capture.push(piece);
            capture.search(&commands)
        })
    }

    #[track_caller]
    fn assert_right(fit: Alignment, gains: &[f32]) {
        let dwells = fit.best_first();
        for (code, gain) in gains.iter().enumerate().skip(1) {
            let dwell = dwells.iter().find(|dwell| usize::from(dwell.code) == code).unwrap();
            let power =
                dwell.samples.iter().map(|sample| (sample - 0.3).norm_sqr()).sum::<f32>() / LENGTH as f32;
            assert!((power.sqrt() - gain).abs() < 0.004, "code {code}: {} for {gain}", power.sqrt());
        }
    }

    #[test]
    fn any_delay_is_found_with_or_without_an_off_state() {
        let mut random = random(1, &[]);
        for (delay, taps) in [(0, 16), (1024, 2), (4097, 8), (65_536, 16), (262_144 + 20_480, 40)] {
            for off_state in [true, false] {
                let (gains, codes) = waveguide(&mut random, taps, off_state);
                let fit = search(&mut random, &envelope(&gains, &codes, delay), &codes, 0.01).unwrap();
                assert!((delay..delay + PERIOD).contains(&(fit.delay as usize)), "{} for {delay}", fit.delay);
                assert_right(fit, &gains);
            }
        }
    }

    #[test]
    fn a_gap_in_either_stream_gives_the_right_levels_or_none() {
        let (mut random, mut refused) = (random(2, &[]), 0);
        for trial in 0..300 {
            let (gains, codes) = waveguide(&mut random, 16, trial % 4 > 0);
            let mut envelope = envelope(&gains, &codes, 9000);
            let at = 9000 + random.random_range(0..codes.len() * PERIOD);
            // Include gaps of whole dwells, the hardest case: every later dwell is clean but belongs to the
            // wrong tap.
            let whole = PERIOD * random.random_range(1..18);
            let gap = if trial % 5 < 2 { whole } else { random.random_range(3.0..10.0f64).exp() as usize };
            match trial % 3 {
                0 => drop(envelope.drain(at..at + gap)),
                1 => drop(envelope.splice(at..at, vec![0.0; gap])),
                _ => envelope[at..at + gap].fill(0.0),
            }
            match search(&mut random, &envelope, &codes, 0.01) {
                Some(fit) => assert_right(fit, &gains),
                None => refused += 1,
            }
        }
        assert!((150..290).contains(&refused), "{refused}");
    }

    #[test]
    fn noise_or_a_steady_tone_is_never_taken_for_a_sweep() {
        let mut random = random(3, &[]);
        for (taps, level, noise) in [(2, 0.0, 1.0), (16, 0.0, 1.0), (16, 1.0, 0.01), (3, 1.0, 0.0)] {
            let codes = waveguide(&mut random, taps, true).1;
            assert!(search(&mut random, &vec![level; 400_000], &codes, noise).is_none());
        }
    }

    #[test]
    fn a_beacon_under_the_noise_is_found_by_its_line() {
        let mut random = random(4, &[]);
        let (gains, codes) = waveguide(&mut random, 8, true);
        let fit = search(&mut random, &envelope(&gains, &codes, 20_000), &codes, 1.2).unwrap();
        assert!((20_000..20_000 + PERIOD as u64).contains(&fit.delay), "{}", fit.delay);
    }
}
