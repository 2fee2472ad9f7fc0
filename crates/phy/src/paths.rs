//! A static channel, as a list of propagation paths from each tap to each antenna.

use num_complex::Complex64;

use crate::selection::{CANDIDATES, Sweep, strongest};
use padsm_common::math::{narrow, to_db};

/// One propagation path: a complex gain at the carrier frequency, and a delay in seconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Ray {
    pub gain: Complex64,
    pub delay: f64,
}

impl Ray {
    /// The range of path amplitudes: weaker paths are dropped, and stronger ones refused. The limits keep
    /// amplitudes and powers within the range of floats.
    pub const LEAST_GAIN: f64 = 1e-20;
    pub const GREATEST_GAIN: f64 = 1e4;
    /// The lower and upper limits on a path's gain, in dB as in a channel file.
    pub const GAINS_DB: [f64; 2] = [-400.0, 80.0];
    /// The greatest magnitude of a delay, in seconds.
    pub const LONGEST_DELAY: f64 = 1.0;

    pub fn strongest<'a>(rays: impl IntoIterator<Item = &'a Self>) -> Option<Self> {
        rays.into_iter().copied().max_by(|a, b| a.gain.norm_sqr().total_cmp(&b.gain.norm_sqr()))
    }
}

/// A static multipath channel. A link (one tap to one antenna) with no paths carries no signal.
#[derive(Clone, Debug, PartialEq)]
pub struct Paths {
    /// The paths, indexed by tap and then by antenna, and sorted by delay.
    links: Vec<Vec<Vec<Ray>>>,
    /// The delay of each tap's first path to any antenna.
    first: Vec<f64>,
    /// The earliest path delay of all taps if that is negative, and otherwise 0.
    origin: f64,
}

impl Paths {
    /// Builds the channel from lists of paths indexed by tap and then by antenna.
    pub fn new(mut links: Vec<Vec<Vec<Ray>>>) -> Self {
        let antennas = links.iter().map(Vec::len).max().unwrap_or(0);
        links.iter_mut().for_each(|tap| tap.resize(antennas, Vec::new()));
        for rays in links.iter_mut().flatten() {
            rays.retain(|ray| ray.gain != Complex64::ZERO);
            // Sort the paths, so that floating-point rounding in their sums does not depend on the order of
            // the file's rows.
            let key = |ray: &Ray| [ray.delay, ray.gain.re, ray.gain.im];
            rays.sort_by(|a, b| key(a).partial_cmp(&key(b)).expect("paths are finite"));
        }
        let earliest = |tap: &Vec<Vec<Ray>>| tap.iter().flatten().map(|ray| ray.delay).reduce(f64::min);
        let first = Vec::from_iter(links.iter().map(|tap| earliest(tap).unwrap_or(0.0)));
        Self { origin: first.iter().copied().fold(0.0, f64::min), links, first }
    }

    /// Returns the paths, indexed by tap and then by antenna, and sorted by delay.
    pub fn links(&self) -> &[Vec<Vec<Ray>>] {
        &self.links
    }

    pub fn taps(&self) -> usize {
        self.links.len()
    }

    pub fn antennas(&self) -> usize {
        self.links.first().map_or(0, Vec::len)
    }

    /// Every path, with its tap and its antenna.
    pub fn rays(&self) -> impl Iterator<Item = (usize, usize, &Ray)> {
        self.links.iter().enumerate().flat_map(|(tap, antennas)| {
            antennas
                .iter()
                .enumerate()
                .flat_map(move |(antenna, rays)| rays.iter().map(move |ray| (tap, antenna, ray)))
        })
    }

    /// Returns the narrowband gain from `tap` to `antenna`: the sum of its paths' gains at the carrier.
    pub fn gain(&self, tap: usize, antenna: usize) -> Complex64 {
        self.links[tap][antenna].iter().map(|ray| ray.gain).sum()
    }

    /// Returns the result of an ideal, noise-free RSSI sweep of this channel, with the complex gains to every
    /// antenna.
    pub fn sweep(&self) -> Sweep {
        let rssi_db = Vec::from_iter((0..self.taps()).map(|tap| to_db(self.gain(tap, 0).norm_sqr())));
        let gain = |tap, antenna| {
            if antenna < self.antennas() { narrow(self.gain(tap, antenna)) } else { 0f32.into() }
        };
        let heard = strongest(&rssi_db, CANDIDATES).into_iter().filter(|&tap| rssi_db[tap].is_finite());
        let sounded = heard.map(|tap| (tap, std::array::from_fn(|antenna| gain(tap, antenna)))).collect();
        Sweep { rssi_db, sounded, ..Sweep::default() }
    }

    /// Returns the delay in seconds of the strongest path from `tap` to `antenna`, without the shift that
    /// [`delay`](Self::delay) applies.
    pub fn strongest_delay(&self, tap: usize, antenna: usize) -> Option<f64> {
        Ray::strongest(&self.links[tap][antenna]).map(|ray| ray.delay)
    }

    /// Returns the delay in seconds of a tap's first path. If any tap's delay is negative, all are shifted so
    /// that the earliest is 0.
    pub fn delay(&self, tap: usize) -> f64 {
        self.first[tap] - self.origin
    }

    /// Yields each path from `tap` to `antenna` as its gain and its excess delay in seconds after the tap's
    /// first path.
    pub fn echoes(&self, tap: usize, antenna: usize) -> impl Iterator<Item = (Complex64, f64)> {
        self.links[tap]
            .get(antenna)
            .into_iter()
            .flatten()
            .map(move |ray| (ray.gain, ray.delay - self.first[tap]))
    }

    /// Returns the largest excess delay, in seconds, of any path after its tap's first path.
    pub fn longest_echo(&self) -> f64 {
        let lasts = self
            .links
            .iter()
            .zip(&self.first)
            .flat_map(|(tap, first)| tap.iter().filter_map(move |rays| Some(rays.last()?.delay - first)));
        lasts.fold(0.0, f64::max)
    }
}
