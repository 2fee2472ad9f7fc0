//! A channel file from a network analyser's Touchstone files.

mod order;

use std::path::{Path, PathBuf};

use serde::Serialize;

use super::{Control, MeasuredChannel};
use crate::files::{Guard, Output};
use crate::measurement::{Paths, Ports, Ray, Touchstone};
use padsm_common::error::{Error, Result, require};
use padsm_phy::modem::MAX_NR;
use padsm_phy::waveform::MAX_TAPS;

/// Makes a channel file from Touchstone files, as `padsm import` does. The manual's `docs/channels.md`
/// says how their names are put in order.
///
/// ```
/// # use padsm::jobs::{Control, Import};
/// # let folder = tempfile::tempdir().unwrap();
/// # let path = folder.path().join("tap0.s2p");
/// std::fs::write(&path, "# GHz S DB R 50\n2.4 0 0 -40 0 0 0 0 0\n2.5 0 0 -40 -72 0 0 0 0\n").unwrap();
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
    /// In each file, the ports that stand for taps, counted from 1. A two-port has port 1 by default.
    pub tap_ports: Vec<usize>,
    /// Those that stand for antennas. A two-port has port 2 by default.
    pub antenna_ports: Vec<usize>,
    /// The channel file, or `-` for standard output.
    pub output: Option<PathBuf>,
}

/// What [`Import`] read.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ImportResult {
    /// The channel.
    #[serde(flatten)]
    pub channel: MeasuredChannel,
    /// The carrier.
    pub frequency_hz: f64,
    /// By tap, the file that its first antenna came from.
    pub files: Vec<String>,
}

impl Import {
    /// Reads S21 of two-port files, and writes nothing.
    pub fn new(files: impl IntoIterator<Item = impl Into<PathBuf>>, frequency: f64) -> Self {
        let files = files.into_iter().map(Into::into).collect();
        Self { files, frequency, tap_ports: Vec::new(), antenna_ports: Vec::new(), output: None }
    }

    /// Reads the files, which are its steps.
    ///
    /// # Errors
    /// If a file cannot be read, holds other parameters than S, or does not reach the frequency; if the names
    /// leave the order in doubt; or if the job is cancelled.
    pub fn run(&self, control: &mut Control) -> Result<ImportResult, Error> {
        let _guard = Guard::enter(self.files.iter().filter(|path| path.exists()))?;
        require!(
            (1..=MAX_TAPS * MAX_NR).contains(&self.files.len()),
            "give 1 to {} files",
            MAX_TAPS * MAX_NR
        );
        let (groups, ports) =
            (order::by_tap(&self.files)?, [&self.tap_ports[..], &self.antenna_ports].concat());
        let taps = groups.len() * self.tap_ports.len().max(1);
        let antennas = groups[0].len() * self.antenna_ports.len().max(1);
        require!(taps <= MAX_TAPS, "the files hold {taps} taps; import up to {MAX_TAPS}");
        require!(antennas <= MAX_NR, "the files hold {antennas} antennas; import up to {MAX_NR}");
        if let Some(index) = (0..ports.len()).find(|&index| ports[..index].contains(&ports[index])) {
            return Err(Error::Invalid(format!(
                "port {} is named twice; give each port one role",
                ports[index]
            )));
        }
        let output = self.output.as_deref().map(Output::create).transpose()?;

        let (mut links, mut files, mut doubtful) = (vec![Vec::new(); taps], Vec::new(), None);
        for (group, taps) in groups.iter().zip(links.chunks_mut(taps / groups.len())) {
            control.status(files.len() as u64, None, || group[0].display().to_string());
            if control.is_cancelled() {
                return Err(Error::interrupted());
            }
            group.iter().try_for_each(|path| self.read(path, taps, &mut doubtful))?;
            files.extend(taps.iter().map(|_| group[0].to_string_lossy().into_owned()));
        }
        if let Some((path, cycles)) = doubtful {
            log::warn!(
                "in {path:?} the phase turns by {cycles:.2} cycle from one frequency to the next. A whole cycle more \
                 would look the same and give a wrong phase and delay; if in doubt, sweep with more points"
            );
        }
        let paths = Paths::new(links);
        let is_heard = (0..taps).any(|tap| paths.strongest_delay(tap, 0).is_some());
        require!(is_heard, "the transmission is 0 in every file; check that it was measured, and the ports");
        Ok(ImportResult {
            channel: MeasuredChannel::save(paths, output)?,
            frequency_hz: self.frequency,
            files,
        })
    }

    /// Adds a file's antennas to each of its taps. `doubtful` gets the first file whose steps are too wide to be sure of.
    fn read<'a>(
        &self,
        path: &'a Path,
        taps: &mut [Vec<Vec<Ray>>],
        doubtful: &mut Option<(&'a Path, f64)>,
    ) -> Result<()> {
        let file = Touchstone::read(path)?;
        let other = |ports: &[usize]| vec![if ports == [1] { 2 } else { 1 }];
        let (from, to) = match (&self.tap_ports[..], &self.antenna_ports[..], file.ports()) {
            ([], [], 2) => (vec![1], vec![2]),
            ([], to, 2) => (other(to), to.into()),
            (from, [], 2) => (from.into(), other(from)),
            ([], _, ports) | (_, [], ports) => {
                return Err(Error::Invalid(format!(
                    "{path:?} has {ports} ports; say which are which, as in --tap-ports 1 --antenna-ports 2,3"
                )));
            }
            (from, to, _) => (from.into(), to.into()),
        };
        for (&from, antennas) in from.iter().zip(taps) {
            for &to in &to {
                let found = file.transmission(Ports { to, from }).and_then(|line| line.at(self.frequency));
                let (ray, cycles) =
                    found.map_err(|problem| Error::Invalid(format!("{}: {problem}", path.display())))?;
                *doubtful = doubtful.or((cycles > 0.5).then_some((path, cycles)));
                antennas.push(vec![ray]);
            }
        }
        Ok(())
    }
}
