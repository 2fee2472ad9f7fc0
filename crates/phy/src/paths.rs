//! A still channel as a list of paths from each tap to each antenna.

use num_complex::Complex64;

use crate::selection::{CANDIDATES, Sweep, strongest};
use padsm_common::math::{narrow, to_db};

/// One path. Its gain has the phase at the carrier, and its delay is in seconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Ray {
    pub gain: Complex64,
    pub delay: f64,
}

impl Ray {
    /// The least gain that counts as a path, and the greatest that is taken. Amplitudes have to fit a
    /// float, and so do their squares.
    pub const LEAST_GAIN: f64 = 1e-20;
    pub const GREATEST_GAIN: f64 = 1e4;
    /// The same two in dB, as a channel file gives them.
    pub const GAINS_DB: [f64; 2] = [-400.0, 80.0];
    /// The greatest magnitude of a delay, in seconds.
    pub const LONGEST_DELAY: f64 = 1.0;

    pub fn strongest<'a>(rays: impl IntoIterator<Item = &'a Self>) -> Option<Self> {
        rays.into_iter().copied().max_by(|a, b| a.gain.norm_sqr().total_cmp(&b.gain.norm_sqr()))
    }
}

/// A channel that holds still. A link with no paths is silent.
#[derive(Clone, Debug, PartialEq)]
pub struct Paths {
    /// By tap and then by antenna, each in the order of its delays.
    links: Vec<Vec<Vec<Ray>>>,
    /// The delay of each tap's first path to any antenna.
    first: Vec<f64>,
    /// The earliest of those, if it is negative.
    origin: f64,
}

impl Paths {
    /// From the paths of each tap, by antenna.
    pub fn new(mut links: Vec<Vec<Vec<Ray>>>) -> Self {
        let antennas = links.iter().map(Vec::len).max().unwrap_or(0);
        links.iter_mut().for_each(|tap| tap.resize(antennas, Vec::new()));
        for rays in links.iter_mut().flatten() {
            rays.retain(|ray| ray.gain != Complex64::ZERO);
            // A fixed order hides that of the rows from the rounding of their sums.
            let key = |ray: &Ray| [ray.delay, ray.gain.re, ray.gain.im];
            rays.sort_by(|a, b| key(a).partial_cmp(&key(b)).expect("paths are finite"));
        }
        let earliest = |tap: &Vec<Vec<Ray>>| tap.iter().flatten().map(|ray| ray.delay).reduce(f64::min);
        let first = Vec::from_iter(links.iter().map(|tap| earliest(tap).unwrap_or(0.0)));
        Self { origin: first.iter().copied().fold(0.0, f64::min), links, first }
    }

    /// The paths by tap and then by antenna, each in the order of its delays.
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

    /// The sum of a link's paths at the carrier.
    pub fn gain(&self, tap: usize, antenna: usize) -> Complex64 {
        self.links[tap][antenna].iter().map(|ray| ray.gain).sum()
    }

    /// What a sweep without noise would find, with every antenna sounded.
    pub fn sweep(&self) -> Sweep {
        let rssi_db = Vec::from_iter((0..self.taps()).map(|tap| to_db(self.gain(tap, 0).norm_sqr())));
        let gain = |tap, antenna| {
            if antenna < self.antennas() { narrow(self.gain(tap, antenna)) } else { 0f32.into() }
        };
        let heard = strongest(&rssi_db, CANDIDATES).into_iter().filter(|&tap| rssi_db[tap].is_finite());
        let sounded = heard.map(|tap| (tap, std::array::from_fn(|antenna| gain(tap, antenna)))).collect();
        Sweep { rssi_db, sounded, ..Sweep::default() }
    }

    /// The delay of a link's strongest path, as the file has it.
    pub fn strongest_delay(&self, tap: usize, antenna: usize) -> Option<f64> {
        Ray::strongest(&self.links[tap][antenna]).map(|ray| ray.delay)
    }

    /// The delay of a tap's first path. If the file has negative ones, they count from the earliest.
    pub fn delay(&self, tap: usize) -> f64 {
        self.first[tap] - self.origin
    }

    /// The gain of each of a link's paths, and the seconds by which it follows the tap's first.
    pub fn echoes(&self, tap: usize, antenna: usize) -> impl Iterator<Item = (Complex64, f64)> {
        self.links[tap]
            .get(antenna)
            .into_iter()
            .flatten()
            .map(move |ray| (ray.gain, ray.delay - self.first[tap]))
    }

    /// The most of those seconds.
    pub fn longest_echo(&self) -> f64 {
        let lasts = self
            .links
            .iter()
            .zip(&self.first)
            .flat_map(|(tap, first)| tap.iter().filter_map(move |rays| Some(rays.last()?.delay - first)));
        lasts.fold(0.0, f64::max)
    }
}
