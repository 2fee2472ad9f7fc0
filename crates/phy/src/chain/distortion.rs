//! Measures the impairments in a failed frame (echoes, spur, IQ image, phase noise, fading), from the known
//! symbols and from the body's decisions.

use std::cmp::Reverse;
use std::f32::consts::TAU;
use std::sync::Arc;

use num_complex::Complex32;
use rustfft::{Fft, FftPlanner};

use crate::modem::{Blocks, Encoder, MAX_NR, MAX_NT, Modulation, lcml};
use crate::simd::{Backend, PLANE};
use crate::sync::{KNOWN_SLOTS, KnownSlots};
use padsm_common::math::{phasor, wrap};

/// One slot's value at each receive antenna. Entries beyond the number of antennas are zero.
type Vector = [Complex32; MAX_NR];

/// Number of preamble and header slots that are analysed. The last 16 are left out, because an early switch
/// corrupts them.
const SLOTS: usize = KNOWN_SLOTS - 16;
/// The delays at which an echo is looked for, in slots from the strongest path.
const ECHO_DELAYS: std::ops::RangeInclusive<isize> = -8..=48;
/// Half-width, in slots, of the moving average that estimates the carrier phase.
const PHASE_REACH: usize = 4;
/// Detection threshold: a correlation is significant if its power is this many times the mean that noise
/// alone gives.
const SIGNIFICANT: f32 = 8.0;
/// Fading is detected if the error's slot-to-slot correlation coefficient exceeds this, which is over four
/// standard deviations for white noise.
const CORRELATED: f32 = 0.27;
/// Smallest fading power, relative to the signal, that is reported. A sample clock offset alone changes the
/// level by almost as much.
const LEAST_FADING: f32 = 2e-3;
/// A periodogram's highest bin counts as a spectral line if it is this many times the mean bin power.
const LINE: f32 = 18.0;
/// Two slots count as having the same channel gain if their squared distance is under this fraction of the
/// residual power.
const CLUSTER_RADIUS: f32 = 0.02;
/// Number of slots at the start of a body that are used to test whether the error is present from the first
/// block.
const FIRST_SLOTS: usize = 32;
/// Largest number of a body's slots that are analysed.
pub const BODY_SLOTS: usize = 512;

fn inner(a: &Vector, b: &Vector) -> Complex32 {
    a.iter().zip(b).map(|(a, b)| a.conj() * b).sum()
}

fn energy(values: &[Vector]) -> f32 {
    values.iter().map(|value| inner(value, value).re).sum()
}

fn unit(value: Complex32) -> Complex32 {
    value / value.norm_sqr().sqrt().max(f32::MIN_POSITIVE)
}

/// Returns, for each antenna, the least-squares gain of the sequence `model` in `values`. `model` must have
/// unit magnitude.
fn project(values: &[Vector], model: impl Fn(usize) -> Complex32) -> Vector {
    let mut gains = Vector::default();
    for (k, value) in values.iter().enumerate() {
        let weight = model(k).conj() / values.len() as f32;
        gains.iter_mut().zip(value).for_each(|(gain, value)| *gain += weight * value);
    }
    gains
}

fn subtract(values: &mut [Vector], gains: &Vector, model: impl Fn(usize) -> Complex32) {
    for (k, value) in values.iter_mut().enumerate() {
        let model = model(k);
        value.iter_mut().zip(gains).for_each(|(value, gain)| *value -= gain * model);
    }
}

/// The error on the preamble and header, split by impairment. Each part is a power per antenna.
pub struct Distortion {
    pub nr: usize,
    /// The power of a slot, summed over the antennas.
    pub signal: f64,
    pub echoes: f64,
    pub spur: f64,
    /// The power of the image due to IQ imbalance.
    pub image: f64,
    /// The power of the channel's change from one block to the next due to fast fading.
    pub fading: f64,
    pub noise: f64,
    /// The variance of the carrier's phase step from one block to the next, in rad².
    pub phase_variance: f64,
    /// The error power in the header's last slot.
    pub last_slot: f64,
    /// The residual CFO after acquisition, in cycles per slot.
    drift: f64,
    /// The CFO that acquisition has removed, in cycles per slot.
    frequency: f64,
}

/// Statistics of a body's decision residual: each slot minus its matched slot in the previous block, rotated
/// by the decided PSK step.
pub struct BodyResidual {
    /// The mean residual power per slot and antenna.
    pub power: f64,
    /// Whether the residual power is about the same in both halves of the analysed slots.
    pub is_steady: bool,
    /// Whether the residual is far weaker when the two compared slots are preceded, or followed, by the same
    /// tap. That points to switch timing.
    pub follows_switching: bool,
    /// Whether the residual correlates with the previous or next slot, as it does with ISI.
    pub follows_neighbours: bool,
    /// Whether much of the residual comes from each tap's phase rotating at a different rate, as with
    /// Doppler.
    pub taps_turn: bool,
    /// Whether the signal is improper: the squared slots have a line at twice the CFO. Above BPSK, only IQ
    /// imbalance causes that.
    pub is_improper: bool,
    /// Whether the residual is already present in the body's first slots.
    pub is_immediate: bool,
    /// The mean power of a slot, summed over the antennas.
    pub signal: f64,
    /// Two slots count as having the same channel gain if their squared distance is under this.
    radius: f32,
    /// Whether at least one slot in ten has almost no energy.
    pub has_gaps: bool,
}

/// One received slot of a body with its decisions: the tap, the matched slot in the previous block, and the
/// PSK step.
struct Decided {
    value: Vector,
    member: usize,
    pair: Option<(usize, Complex32)>,
}

pub struct Analyser {
    backend: Backend,
    nr: usize,
    fft: Arc<dyn Fft<f32>>,
    bins: Vec<Complex32>,
    scratch: Vec<Complex32>,
    encoder: Option<Encoder>,
    body: Vec<Decided>,
    residuals: Vec<Vector>,
    /// Clusters of the channel gains seen in the body's slots: each cluster's gain and its number of slots.
    clusters: Vec<(Vector, usize)>,
    /// The frequency of a spectral line in the latest residuals, if any, in cycles per slot from the carrier.
    pub line: Option<f64>,
}

impl Analyser {
    pub fn new(backend: Backend, nr: usize) -> Self {
        let fft = FftPlanner::new().plan_fft_forward(2 * BODY_SLOTS);
        let (bins, scratch) =
            (vec![Complex32::ZERO; fft.len()], vec![Complex32::ZERO; fft.get_inplace_scratch_len()]);
        Self {
            backend,
            nr,
            fft,
            bins,
            scratch,
            encoder: None,
            body: Vec::new(),
            residuals: Vec::new(),
            clusters: Vec::new(),
            line: None,
        }
    }

    /// Starts the analysis of a frame: splits the error on its known preamble and header symbols by
    /// impairment.
    pub fn training(&mut self, known: &KnownSlots, nt: usize) -> Distortion {
        let values: &[_; SLOTS] = &std::array::from_fn(|k| known.values[k]);
        let (symbols, nr) = (&known.symbols, self.nr as f32);
        let first = project(&values[..16], |k| symbols[k].into());
        let mut along: [_; SLOTS] = std::array::from_fn(|k| inner(&first, &values[k]) * symbols[k]);
        let phases: [_; SLOTS] = std::array::from_fn(|k| {
            unit(along[k.saturating_sub(PHASE_REACH)..SLOTS.min(k + PHASE_REACH + 1)].iter().sum())
        });
        let path = |delay: isize| {
            move |k: usize| phases[k] * symbols.get(k.wrapping_add_signed(-delay)).copied().unwrap_or(0.0)
        };
        let gains = project(values, path(0));
        let signal = inner(&gains, &gains).re;
        let mut last = [known.values[KNOWN_SLOTS - 1]];
        subtract(&mut last, &gains, |_| phases[SLOTS - 1] * symbols[KNOWN_SLOTS - 1]);
        let [early, late] =
            [&along[..SLOTS / 2], &along[SLOTS / 2..]].map(|half| half.iter().sum::<Complex32>());
        let mut errors = *values;
        subtract(&mut errors, &gains, path(0));
        self.residuals.clear();
        self.residuals.extend_from_slice(&errors);
        self.line = self.find_line();

        // Matching pursuit: subtract each candidate waveform that correlates significantly with the remaining
        // error.
        let mut take = |model: &dyn Fn(usize) -> Complex32| {
            let (gains, before) = (project(&errors, model), energy(&errors));
            if inner(&gains, &gains).re * (SLOTS * SLOTS) as f32 > SIGNIFICANT * before {
                subtract(&mut errors, &gains, model);
            }
            (before - energy(&errors)) / (SLOTS as f32 * nr)
        };
        let delays = || ECHO_DELAYS.filter(|&delay| delay != 0);
        let mut echoes: f32 = delays().map(|delay| take(&path(delay))).sum();
        if echoes > 0.0 {
            echoes += delays().map(|delay| take(&path(delay))).sum::<f32>();
        }
        let mirror: [_; SLOTS] =
            std::array::from_fn(|k| path(0)(k).conj() * phasor(-2.0 * known.frequency * k as f64));
        let image = take(&|k| mirror[k]);

        // Noise and the symbols are white, so only a narrowband signal correlates over several slots.
        let correlation = |lag: usize| {
            let sum: Complex32 = errors.iter().zip(&errors[lag..]).map(|(a, b)| inner(a, b)).sum();
            sum.norm() / ((SLOTS - lag) as f32 * nr)
        };
        let spur = (2..=5).map(correlation).sum::<f32>() / 4.0;
        let spur = if spur * SLOTS as f32 * nr > 0.2 * energy(&errors) { spur } else { 0.0 };

        // Additive noise perturbs a slot's magnitude as much as its phase, while phase noise perturbs only
        // the phase. Compare the two components.
        for (k, along) in along.iter_mut().enumerate() {
            *along = phases[k] + inner(&gains, &errors[k]) * symbols[k] / signal;
        }
        let (mut radial, mut tangential) = (0.0, 0.0);
        for (a, b) in along.iter().zip(&along[nt..]) {
            let step = (b - a) * unit(a + b).conj();
            (radial, tangential) = (radial + step.re * step.re, tangential + step.im * step.im);
        }
        let pairs = (SLOTS - nt) as f32;
        let phase_variance = if tangential > 1.6 * radial { (tangential - radial) / pairs } else { 0.0 };
        let left = energy(&errors) / (SLOTS as f32 * nr);
        let added = if phase_variance > 0.0 { left.min(radial / pairs * signal) } else { left };

        // Fading multiplies the symbols, so with those divided out it correlates from slot to slot. Noise does not.
        let [first, second, block] = [1, 2, nt.max(2)].map(|lag| {
            let product = |k: usize| inner(&errors[k], &errors[k + lag]).re * symbols[k] * symbols[k + lag];
            (0..SLOTS - lag).map(product).sum::<f32>() / ((SLOTS - lag) as f32 * nr)
        });
        let (mut noise, mut fading) = ((added - spur).max(0.0), 0.0);
        let least = (CORRELATED * left).max(LEAST_FADING * signal / nr);
        if phase_variance == 0.0 && first.abs().max(second.abs()) > least {
            // Extrapolate the autocorrelation at lags 1 and 2 to lag 0 with a parabola to get the fading
            // power. If lag 2 is already uncorrelated, take all the remaining error.
            let power = if second > 0.0 { first + (first - second).max(0.0) / 3.0 } else { left };
            (noise, fading) = ((noise - power).max(0.0), (power - block).max(0.0));
        }
        self.body.clear();
        self.encoder = None;
        Distortion {
            nr: self.nr,
            signal: signal.into(),
            echoes: echoes.into(),
            spur: spur.min(added).into(),
            image: image.into(),
            fading: fading.into(),
            noise: noise.into(),
            phase_variance: phase_variance.into(),
            last_slot: (energy(&last) / nr).into(),
            frequency: known.frequency,
            drift: ((late * early.conj()).arg() / TAU / (SLOTS as f32 / 2.0)).into(),
        }
    }

    /// Detects and stores the body's next blocks for analysis. The first call must start with the reference
    /// block.
    pub fn take(&mut self, modulation: Modulation, Blocks { current, previous, count }: Blocks) {
        let (nt, mut words) = (modulation.nt(), [0; PLANE]);
        lcml(self.backend, modulation, previous, current, &mut words);
        let encoder = self.encoder.get_or_insert_with(|| Encoder::new(modulation));
        for (block, &word) in words[..count].iter().enumerate() {
            let mut before = [None; MAX_NT];
            if let Some(first) = self.body.len().checked_sub(nt) {
                for (t, slot) in encoder.block().iter().enumerate() {
                    before[slot.member()] = Some((first + t, slot.symbol()));
                }
                encoder.encode(word);
            }
            self.body.extend(encoder.block().iter().enumerate().map(|(t, slot)| Decided {
                value: std::array::from_fn(|antenna| match antenna < self.nr {
                    true => current.get(block, t, antenna),
                    false => Complex32::ZERO,
                }),
                member: slot.member(),
                pair: before[slot.member()].map(|(at, symbol)| (at, slot.symbol() * symbol.conj())),
            }));
        }
    }

    /// Returns the residual statistics of the stored blocks, or `None` if they hold fewer than 64 slots.
    pub fn body(&mut self, training: &Distortion) -> Option<BodyResidual> {
        let body = &self.body[..self.body.len().min(BODY_SLOTS)];
        if body.len() < 64 {
            return None;
        }
        self.residuals.clear();
        self.residuals.extend(body.iter().map(|slot| match slot.pair {
            Some((at, symbol)) => {
                std::array::from_fn(|antenna| slot.value[antenna] - symbol * body[at].value[antenna])
            }
            None => Vector::default(),
        }));
        let (total, early) = (energy(&self.residuals), energy(&self.residuals[..body.len() / 2]));
        let mean = total / body.len() as f32;
        let pairs =
            || (1..body.len() - 1).filter_map(|k| Some((k, body[k].pair.filter(|pair| pair.0 > 0)?.0)));

        let follows_switching = [&[-1][..], &[1], &[-1, 1]].iter().any(|sides| {
            let tap = |k: usize, side: isize| body[k.wrapping_add_signed(side)].member;
            let alike = pairs().filter(|&(k, at)| sides.iter().all(|&side| tap(k, side) == tap(at, side)));
            let (count, sum) = alike
                .fold((0.0, 0.0), |(count, sum), (k, _)| (count + 1.0, sum + energy(&self.residuals[k..=k])));
            count >= 24.0 && sum < 0.45 * mean * count
        });
        let follows_neighbours = [-1, 1].into_iter().any(|side| {
            let others = pairs()
                .map(|(k, at)| (k, at, k.wrapping_add_signed(side)))
                .filter(|(_, at, other)| at != other);
            let products = others.map(|(k, _, other)| inner(&body[other].value, &self.residuals[k]));
            let (sum, noise) =
                products.fold((Complex32::ZERO, 0.0), |(sum, noise), z| (sum + z, noise + z.norm_sqr()));
            sum.norm_sqr() > 1.5 * SIGNIFICANT * noise
        });
        let mut turns = [(0.0, f32::MIN_POSITIVE); MAX_NT];
        for (k, _) in pairs() {
            let (sum, power) = &mut turns[body[k].member];
            *sum += inner(&body[k].value, &self.residuals[k]).im;
            *power += inner(&body[k].value, &body[k].value).re;
        }
        // A phase rotation common to all taps is CFO, not Doppler, so subtract it.
        let (sum, power) = turns.iter().fold((0.0, 0.0), |all, tap| (all.0 + tap.0, all.1 + tap.1));
        let turning = turns.iter().map(|(sum, power)| sum * sum / power).sum::<f32>() - sum * sum / power;
        let signal =
            body.iter().map(|slot| inner(&slot.value, &slot.value).re).sum::<f32>() / body.len() as f32;
        let square = |(k, slot): (usize, &Decided)| {
            slot.value.iter().map(|value| value * value).sum::<Complex32>()
                * phasor(2.0 * training.frequency * k as f64)
        };
        let squares = body.iter().enumerate().map(square).sum::<Complex32>().norm_sqr();
        let is_improper = squares > 2.0 * SIGNIFICANT * signal * signal * body.len() as f32;
        let empty = body.iter().filter(|slot| inner(&slot.value, &slot.value).re < 0.02 * signal);
        let has_gaps = 10 * empty.count() >= body.len();
        let is_immediate = energy(&self.residuals[..FIRST_SLOTS]) > 0.25 * mean * FIRST_SLOTS as f32;
        let radius = (CLUSTER_RADIUS * mean).max(4.0 * self.nr as f32 * training.noise as f32);
        self.line = self.find_line().or(self.line);
        Some(BodyResidual {
            power: (mean / (2 * self.nr) as f32).into(),
            is_steady: (0.33 * total..0.67 * total).contains(&early),
            follows_switching,
            follows_neighbours,
            taps_turn: turning > 0.25 * total,
            is_improper,
            is_immediate,
            signal: signal.into(),
            radius,
            has_gaps,
        })
    }

    /// Counts the distinct channel gains in the body's slots. This uses no decisions, so it works even when
    /// most of them are wrong.
    pub fn gains(&mut self, modulation: Modulation, training: &Distortion, body: &BodyResidual) -> usize {
        let mut count = |drift| self.count_gains(modulation, drift, body.radius);
        count(0.0).min(count(training.drift))
    }

    /// Clusters the slots by channel gain, ignoring their PSK symbols, and returns how many clusters cover
    /// 90% of the slots. `drift` is the residual CFO to remove first, and `radius` a cluster's squared
    /// radius.
    fn count_gains(&mut self, modulation: Modulation, drift: f64, radius: f32) -> usize {
        let length = self.body.len().min(BODY_SLOTS);
        let (step, most) = (TAU / modulation.psk() as f32, 4 * modulation.nt().pow(2));
        let distance = |a: &Vector, b: &Vector| {
            let (magnitude, angle) = inner(a, b).to_polar();
            inner(a, a).re + inner(b, b).re - 2.0 * magnitude * (angle - step * (angle / step).round()).cos()
        };
        self.clusters.clear();
        for (k, slot) in self.body[..length].iter().enumerate() {
            let rotation = phasor(-drift * k as f64);
            let value = &slot.value.map(|value| value * rotation);
            match self.clusters.iter().position(|(gain, _)| distance(gain, value) < radius) {
                Some(index) => self.clusters[index].1 += 1,
                None if self.clusters.len() < most => self.clusters.push((*value, 1)),
                None => return usize::MAX,
            }
        }
        self.clusters.sort_unstable_by_key(|&(_, count)| Reverse(count));
        let mut covered = 0;
        let needed = self.clusters.iter().take_while(|(_, count)| {
            covered += count;
            10 * (covered - count) < 9 * length
        });
        needed.count()
    }

    /// Returns the frequency of the peak in the residuals' periodogram, if it is strong enough to be a
    /// spectral line.
    fn find_line(&mut self) -> Option<f64> {
        let mut powers = [0.0; 2 * BODY_SLOTS];
        for antenna in 0..self.nr {
            self.bins.fill(Complex32::ZERO);
            self.bins.iter_mut().zip(&self.residuals).for_each(|(bin, value)| *bin = value[antenna]);
            self.fft.process_with_scratch(&mut self.bins, &mut self.scratch);
            powers.iter_mut().zip(&self.bins).for_each(|(power, bin)| *power += bin.norm_sqr());
        }
        let (bin, &power) = powers.iter().enumerate().max_by(|a, b| a.1.total_cmp(b.1))?;
        let cycles = bin as f64 / powers.len() as f64;
        (power > LINE * energy(&self.residuals)).then(|| wrap(cycles))
    }
}
