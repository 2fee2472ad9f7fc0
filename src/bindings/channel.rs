//! Channels and sweeps as a program's numbers.

use std::sync::Arc;

use num_complex::{Complex32, Complex64};

use super::reserve;
use crate::files::Output;
use crate::flowgraph::Flowgraph;
use crate::measurement::{MOST_PATHS, Paths, Ray};
use padsm_common::cancel::Cancel;
use padsm_common::error::{Result, require};
use padsm_phy::modem::MAX_NR;
use padsm_phy::selection::{Sounded, Sweep};
use padsm_phy::waveform::MAX_TAPS;

/// A tap, an antenna, the real and imaginary parts of the gain at the carrier, and the delay in seconds.
pub type Path = (usize, usize, [f64; 2], f64);

/// What a channel file holds.
#[derive(Clone, PartialEq)]
pub struct Channel(pub(super) Arc<Paths>);

impl Channel {
    /// From its numbers of taps and antennas, and its paths. The limits are those of a channel file.
    pub fn new([taps, antennas]: [usize; 2], paths: impl IntoIterator<Item = Path>) -> Result<Self> {
        require!(
            (1..=MAX_TAPS).contains(&taps) && (1..=MAX_NR).contains(&antennas),
            "the channel has {taps} taps and {antennas} antennas; give 1 to {MAX_TAPS} taps and 1 to {MAX_NR} antennas"
        );
        let mut links = vec![vec![Vec::new(); antennas]; taps];
        for (index, (tap, antenna, [re, im], delay)) in paths.into_iter().enumerate() {
            require!(index < MOST_PATHS, "there are over {MOST_PATHS} paths; leave out the weakest");
            let gain = Complex64::new(re, im);
            require!(
                tap < taps && antenna < antennas,
                "path {index} is to a tap or an antenna that the channel lacks"
            );
            // A file's gain at the limit may be rounded past it with its phase.
            require!(
                gain.norm() <= Ray::GREATEST_GAIN * (1.0 + 1e-9),
                "the gain of tap {tap} at antenna {antenna} is {gain}; give linear amplitudes up to {:e}",
                Ray::GREATEST_GAIN
            );
            require!(
                delay.abs() <= Ray::LONGEST_DELAY,
                "the delay of path {index} is {delay}; give seconds, up to {}",
                Ray::LONGEST_DELAY
            );
            links[tap][antenna].extend((gain.norm() >= Ray::LEAST_GAIN).then_some(Ray { gain, delay }));
        }
        require!(
            links.iter().flatten().any(|rays| !rays.is_empty()),
            "every gain is 0; give linear amplitudes"
        );
        Ok(Self(Paths::new(links).into()))
    }

    /// The one that a flowgraph's emulator has after `time` seconds.
    pub fn of(flowgraph: &Flowgraph, time: f64) -> Result<Self> {
        require!((0.0..=1e6).contains(&time), "the time is {time}; give 0 to 1e6 seconds");
        flowgraph.check_emulation()?;
        let (fading, mut paths) = (flowgraph.fading(), Vec::new());
        for (tap, antenna) in
            (0..fading.taps()).flat_map(|tap| (0..fading.nr()).map(move |antenna| (tap, antenna)))
        {
            let first = if flowgraph.setup.tap_delays { fading.delay_at(tap, time) } else { 0.0 };
            fading.paths(tap, antenna, time, |gain, later| {
                paths.push((tap, antenna, [gain.re.into(), gain.im.into()], first + later));
            });
        }
        Self::new([fading.taps(), fading.nr()], paths)
    }

    /// Writes it as a channel file.
    pub fn save(&self, file: &std::path::Path) -> Result<()> {
        Output::holding(file, crate::measurement::channel_csv(&self.0).as_bytes())?.finish(true).map(drop)
    }

    /// Its taps and its antennas.
    pub fn shape(&self) -> [usize; 2] {
        [self.0.taps(), self.0.antennas()]
    }

    /// Every path, by tap, antenna and delay.
    pub fn paths(&self) -> Vec<Path> {
        self.0
            .rays()
            .map(|(tap, antenna, ray)| (tap, antenna, [ray.gain.re, ray.gain.im], ray.delay))
            .collect()
    }

    /// The sum of a link's paths at the carrier.
    pub fn gain(&self, tap: usize, antenna: usize) -> Complex64 {
        self.0.gain(tap, antenna)
    }

    /// What a result records in the place of a file's name.
    pub(super) fn name(&self) -> String {
        format!("own channel {:08x}", crc32fast::hash(crate::measurement::channel_csv(&self.0).as_bytes()))
    }
}

/// A sweep that found these levels.
pub fn sweep_of(rssi_db: &[f64]) -> Result<Sweep> {
    require!(
        (1..=MAX_TAPS).contains(&rssi_db.len()),
        "a sweep has 1 to {MAX_TAPS} levels, not {}",
        rssi_db.len()
    );
    require!(
        rssi_db.iter().all(|&level| level < f64::INFINITY),
        "a level is not a number of dB; give -inf for a tap with no reading"
    );
    Ok(Sweep { rssi_db: rssi_db.into(), ..Sweep::default() })
}

/// The complex gains that a sweep holds for the separation rule.
pub fn sounded(sweep: &mut Sweep) -> &mut Vec<Sounded> {
    &mut sweep.sounded
}

/// The gains that the emulator has with `count` seeds from the flowgraph's own on: by seed, antenna and tap.
/// It also gives the number of taps.
pub fn draw_gains(flowgraph: &Flowgraph, count: usize, cancel: &Cancel) -> Result<(Vec<Complex32>, usize)> {
    flowgraph.check_emulation()?;
    let (mut seeded, taps, nr) = (flowgraph.clone(), flowgraph.propagation.environment.taps, flowgraph.nr);
    let mut gains = reserve(count.saturating_mul(taps * nr))?;
    for later in (0..count as u64).take_while(|_| !cancel.is_cancelled()) {
        seeded.setup.seed = flowgraph.setup.seed.wrapping_add(later);
        let fading = seeded.fading();
        gains.extend((0..nr * taps).map(|link| fading.gain(link % taps, link / taps, 0.0)));
    }
    Ok((gains, taps))
}
