//! A static channel that a program builds from numbers. It holds the same data as a channel file.

use std::path::Path;
use std::sync::Arc;

use num_complex::{Complex32, Complex64};
use padsm_common::cancel::Cancel;
use padsm_common::error::{Error, require};
use padsm_phy::modem::MAX_NR;
use padsm_phy::selection::Sweep;
use padsm_phy::waveform::MAX_TAPS;

use super::Flowgraph;
use crate::files::Output;
use crate::measurement::{MOST_PATHS, Measured, Paths, Ray, channel_csv};

/// One propagation path: its tap, its antenna, the real and imaginary parts of its gain at the carrier, and its
/// delay in seconds.
pub type ChannelPath = (usize, usize, [f64; 2], f64);

/// A static channel: the propagation paths from each tap to each antenna.
///
/// ```
/// # use padsm::{Channel, Flowgraph};
/// let channel = Channel::new([2, 1], [(0, 0, [1e-3, 0.0], 0.0), (1, 0, [0.0, 2e-3], 5e-9)])?;
/// let flowgraph = Flowgraph::shipped("office")?.with(&["modem.nt=1"])?.with_channel(&channel)?;
/// assert_eq!(flowgraph.choose_taps(&flowgraph.sweep()), [1]);
/// # Ok::<(), padsm::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct Channel(pub(super) Arc<Paths>);

impl Channel {
    /// Builds a channel with `taps` taps and `antennas` antennas from a list of paths.
    ///
    /// # Errors
    /// If a number is past the limits of a channel file, or every gain is 0.
    pub fn new(
        [taps, antennas]: [usize; 2],
        paths: impl IntoIterator<Item = ChannelPath>,
    ) -> Result<Self, Error> {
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
                "path {index} is to a tap or an antenna that the channel lacks; number taps and antennas \
                 from 0, or raise the channel's counts of them"
            );
            // Allow a tiny tolerance: a gain exactly at the limit can round above it when converted from dB
            // and phase.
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
            "every gain is 0, so the channel carries nothing; give each path's gain as a linear amplitude"
        );
        Ok(Self(Paths::new(links).into()))
    }

    /// Writes a channel file.
    ///
    /// # Errors
    /// If the file cannot be written.
    pub fn save(&self, file: impl AsRef<Path>) -> Result<(), Error> {
        Output::holding(file.as_ref(), channel_csv(&self.0).as_bytes())?.finish(true).map(drop)
    }

    /// The numbers of taps and of antennas.
    pub fn shape(&self) -> [usize; 2] {
        [self.0.taps(), self.0.antennas()]
    }

    /// Every path, in the order of tap, antenna and delay.
    pub fn paths(&self) -> Vec<ChannelPath> {
        self.0
            .rays()
            .map(|(tap, antenna, ray)| (tap, antenna, [ray.gain.re, ray.gain.im], ray.delay))
            .collect()
    }

    /// Returns the narrowband gains at the carrier, ordered by antenna and then by tap. Each is the sum of
    /// that link's paths.
    pub fn gains(&self) -> Vec<Complex64> {
        let [taps, antennas] = self.shape();
        (0..antennas * taps).map(|link| self.0.gain(link % taps, link / taps)).collect()
    }

    /// Returns the name that a saved result records for this channel instead of a file name. It includes a
    /// checksum of the paths.
    pub fn name(&self) -> String {
        format!("own channel {:08x}", crc32fast::hash(channel_csv(&self.0).as_bytes()))
    }
}

impl Flowgraph {
    /// The number of taps on the waveguide.
    pub fn waveguide_taps(&self) -> usize {
        self.propagation.environment.taps
    }

    /// The emulator's channel after `time` seconds.
    ///
    /// # Errors
    /// If `time` is not from 0 to 1e6, or the emulator cannot run the flowgraph.
    pub fn channel(&self, time: f64) -> Result<Channel, Error> {
        require!(
            (0.0..=1e6).contains(&time),
            "the time is {time}, which is out of range; give 0 to 1e6 seconds"
        );
        self.check_emulation()?;
        let (fading, mut paths) = (self.fading(), Vec::new());
        for (tap, antenna) in
            (0..fading.taps()).flat_map(|tap| (0..fading.nr()).map(move |antenna| (tap, antenna)))
        {
            let first = if self.setup.tap_delays { fading.delay_at(tap, time) } else { 0.0 };
            fading.paths(tap, antenna, time, |gain, later| {
                paths.push((tap, antenna, [gain.re.into(), gain.im.into()], first + later));
            });
        }
        Channel::new([fading.taps(), fading.nr()], paths)
    }

    /// Appends the channel gains for `count` consecutive seeds, starting at the flowgraph's seed, ordered by
    /// seed, antenna and tap.
    ///
    /// # Errors
    /// If the emulator cannot run the flowgraph.
    pub fn draw_gains(&self, count: usize, gains: &mut Vec<Complex32>, cancel: &Cancel) -> Result<(), Error> {
        self.check_emulation()?;
        let (mut seeded, taps) = (self.clone(), self.waveguide_taps());
        for later in (0..count as u64).take_while(|_| !cancel.is_cancelled()) {
            seeded.setup.seed = self.setup.seed.wrapping_add(later);
            let fading = seeded.fading();
            gains.extend((0..self.nr * taps).map(|link| fading.gain(link % taps, link / taps, 0.0)));
        }
        Ok(())
    }

    /// Reads a channel file, using the parsing options in the flowgraph's `[sweep_file]` keys.
    ///
    /// # Errors
    /// If the file cannot be read, is ambiguous, or is a sweep file.
    pub fn read_channel(&self, file: impl AsRef<Path>) -> Result<Channel, Error> {
        let file = file.as_ref();
        match Measured::read(file, &self.builder.sweep_format()?)? {
            Measured::Channel(paths) => Ok(Channel(paths)),
            Measured::Sweep(_) => Err(Error::Invalid(format!(
                "{file:?} is a sweep file, which has no phases; read it as a sweep, or name it as channel.measured"
            ))),
        }
    }

    /// Reads each tap's level from a sweep file or a channel file, using the parsing options in the
    /// `[sweep_file]` keys. A tap with no reading gets minus infinity.
    ///
    /// # Errors
    /// If the file cannot be read, or is ambiguous.
    pub fn read_sweep(&self, file: impl AsRef<Path>) -> Result<Sweep, Error> {
        let mut sweep = Sweep::default();
        match Measured::read(file.as_ref(), &self.builder.sweep_format()?)? {
            Measured::Channel(paths) => sweep = paths.sweep(),
            Measured::Sweep(levels) => sweep.rssi_db = levels.by_tap(),
        }
        Ok(sweep)
    }
}
