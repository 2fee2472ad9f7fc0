//! The `import` job: builds a channel file from a network analyser's Touchstone files.

mod check;
mod order;

use std::path::{Path, PathBuf};

use serde::Serialize;

use super::{Control, MeasuredChannel};
use crate::files::{Guard, Output};
use crate::measurement::{FitBand, FittedLink, Paths, Ports, Touchstone};
use padsm_common::error::{Error, Result, require};
use padsm_common::math::to_db;
use padsm_phy::modem::MAX_NR;
use padsm_phy::waveform::MAX_TAPS;

/// Makes a channel file from Touchstone files, as `padsm import` does. `docs/reference/channel-files.md`
/// says how their names are put in order.
///
/// ```
/// # use padsm::jobs::{Control, Import};
/// # let folder = tempfile::tempdir().unwrap();
/// # let path = folder.path().join("tap0.s2p");
/// std::fs::write(&path, "# GHz S DB R 50\n2.445 0 0 -40 -32.4 0 0 0 0\n2.455 0 0 -40 -39.6 0 0 0 0\n").unwrap();
/// let channel = Import::new([path], 2.45e9).run(&mut Control::new())?.channel;
/// assert!((channel.phase_deg[0] + 36.0).abs() < 1e-6 && (channel.delay_ns[0] - 2.0).abs() < 1e-6);
/// # Ok::<(), padsm::Error>(())
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Import {
    /// The files, in any order, each of up to 64 MiB.
    pub files: Vec<PathBuf>,
    /// The carrier in hertz.
    pub frequency: f64,
    /// The port numbers, counted from 1, that are taps in each file. For a two-port file the default is port
    /// 1.
    pub tap_ports: Vec<usize>,
    /// The port numbers that are receive antennas. For a two-port file the default is port 2.
    pub antenna_ports: Vec<usize>,
    /// The bandwidth around the carrier, in Hz, over which paths are fitted. The default is 100 MHz.
    pub bandwidth: f64,
    /// The longest delay that the set-up can have, in seconds. It resolves the delay ambiguity of files with
    /// wide frequency steps.
    pub max_delay: Option<f64>,
    /// The number that the file names use for tap 0. Each file's tap is then the number in its name minus
    /// this.
    pub first_tap: Option<usize>,
    /// Whether to number the taps from 0 in the order of the names' numbers, or as given if the names have none.
    pub in_order: bool,
    /// The channel file to write, or `-` for standard output.
    pub output: Option<PathBuf>,
}

/// The result of an [`Import`] job.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ImportResult {
    /// The imported channel.
    #[serde(flatten)]
    pub channel: MeasuredChannel,
    /// The carrier frequency.
    pub frequency_hz: f64,
    /// For each tap, the file that holds its link to the first antenna. It is empty for a tap with no file.
    pub files: Vec<String>,
    /// For each tap, the number of paths fitted to the first antenna.
    pub paths: Vec<usize>,
    /// The narrowest span of frequencies that any link was fitted to.
    pub bandwidth_hz: f64,
    /// The power of the fit's residual, noise included, relative to the measured response's power.
    pub residual_db: f64,
}

/// The link from one tap to one antenna, and the file that holds it.
type Link<'a> = (&'a Path, FittedLink);

impl Import {
    /// Creates a job that reads S21 from two-port files, and writes no output file.
    pub fn new(files: impl IntoIterator<Item = impl Into<PathBuf>>, frequency: f64) -> Self {
        let files = files.into_iter().map(Into::into).collect();
        let (tap_ports, antenna_ports, max_delay, first_tap, in_order, output) = Default::default();
        Self {
            files,
            frequency,
            tap_ports,
            antenna_ports,
            bandwidth: 100e6,
            max_delay,
            first_tap,
            in_order,
            output,
        }
    }

    /// Reads the files, and fits paths to each link. Progress is in taps.
    ///
    /// # Errors
    /// If a file cannot be read, holds parameters other than S, or does not cover the frequency; if the file
    /// names leave the order of the taps ambiguous; if the frequency steps are too wide to resolve the paths;
    /// or if the job is cancelled.
    pub fn run(&self, control: &mut Control) -> Result<ImportResult, Error> {
        let _guard = Guard::enter(self.files.iter().filter(|path| path.exists()))?;
        require!(
            (1..=MAX_TAPS * MAX_NR).contains(&self.files.len()),
            "give 1 to {} files",
            MAX_TAPS * MAX_NR
        );
        require!(self.bandwidth > 0.0, "the bandwidth has to be a positive number of hertz");
        require!(
            self.max_delay.is_none_or(|delay| delay >= 0.0),
            "the longest delay cannot be negative; give --max-delay as a positive time"
        );
        let groups = order::by_tap(&self.files, self.first_tap, self.in_order)?;
        let ports = [&self.tap_ports[..], &self.antenna_ports].concat();
        let taps = groups.len() * self.tap_ports.len().max(1);
        let antennas = groups.iter().map(Vec::len).max().unwrap_or(0) * self.antenna_ports.len().max(1);
        require!(taps <= MAX_TAPS, "the files hold {taps} taps; import up to {MAX_TAPS}");
        require!(antennas <= MAX_NR, "the files hold {antennas} antennas; import up to {MAX_NR}");
        if let Some(index) = (0..ports.len()).find(|&index| ports[..index].contains(&ports[index])) {
            return Err(Error::Invalid(format!(
                "port {} is named twice; list each port once, in --tap-ports or in --antenna-ports",
                ports[index]
            )));
        }
        let output = self.output.as_deref().map(Output::create).transpose()?;

        let (mut links, mut files) = (Vec::from_iter((0..taps).map(|_| Vec::new())), Vec::new());
        for (group, taps) in groups.iter().zip(links.chunks_mut(taps / groups.len())) {
            let name = group.first().map_or(String::new(), |path| path.to_string_lossy().into());
            control.status(files.len() as u64, None, || name.clone());
            if control.is_cancelled() {
                return Err(Error::interrupted());
            }
            group.iter().try_for_each(|path| self.read(path, taps))?;
            files.extend(taps.iter().map(|_| name.clone()));
        }
        let all = Vec::from_iter(links.iter().flatten());
        check::fits(&all, self.frequency)?;
        let paths = Paths::new(check::rays(&links));
        let is_heard = (0..taps).any(|tap| paths.strongest_delay(tap, 0).is_some());
        require!(
            is_heard,
            "the transmission is 0 or only noise in every file; check that it was measured, and that \
             --tap-ports and --antenna-ports name the right ports"
        );
        let total = |part: fn(&FittedLink) -> f64| all.iter().map(|(_, link)| part(link)).sum::<f64>();
        Ok(ImportResult {
            paths: paths.links().iter().map(|antennas| antennas[0].len()).collect(),
            bandwidth_hz: all.iter().map(|(_, link)| link.span).fold(f64::INFINITY, f64::min),
            residual_db: to_db(total(|link| link.fit.residual) / total(|link| link.fit.power)),
            channel: MeasuredChannel::save(paths, output)?,
            frequency_hz: self.frequency,
            files,
        })
    }

    /// Reads one Touchstone file, fits paths to each of its tap-to-antenna links, and appends them to `taps`.
    fn read<'a>(&self, path: &'a Path, taps: &mut [Vec<Link<'a>>]) -> Result<()> {
        let band = FitBand { carrier: self.frequency, bandwidth: self.bandwidth, max_delay: self.max_delay };
        let file = Touchstone::read(path)?;
        let other = |ports: &[usize]| vec![if ports == [1] { 2 } else { 1 }];
        let (from, to) = match (&self.tap_ports[..], &self.antenna_ports[..], file.ports()) {
            ([], [], 2) => (vec![1], vec![2]),
            ([], to, 2) => (other(to), to.into()),
            (from, [], 2) => (from.into(), other(from)),
            ([], _, ports) | (_, [], ports) => {
                return Err(Error::Invalid(format!(
                    "{path:?} has {ports} ports; say which are taps and which are antennas, as in \
                     --tap-ports 1 --antenna-ports 2,3"
                )));
            }
            (from, to, _) => (from.into(), to.into()),
        };
        for (&from, antennas) in from.iter().zip(taps) {
            for &to in &to {
                let link = file.transmission(Ports { to, from }).and_then(|line| line.fit(band));
                let link =
                    link.map_err(|problem| Error::Invalid(format!("{}: {problem}", path.display())))?;
                antennas.push((path, link));
            }
        }
        Ok(())
    }
}
