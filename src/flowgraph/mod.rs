//! Flowgraphs: a whole set-up, from a TOML file and settings on top of it.

mod budget;
mod build;
mod channel;
mod combinations;
mod custom;
mod duplex;
mod fixed_channel;
#[cfg(feature = "soapy")]
mod hardware;
mod interference;
mod json;
mod modulation;
mod packets;
mod prediction;
#[cfg_attr(not(feature = "soapy"), path = "no_radios.rs")]
mod radios;
mod recording;
pub mod shipped;
mod spectrum;
mod sweep_file;
mod taps;
mod trial;
mod unused;
mod uplink;
mod warnings;

use std::path::Path;

pub use budget::Budget;
pub use channel::geometry;
pub use fixed_channel::{Channel, ChannelPath};
#[cfg(feature = "soapy")]
use hardware::Hardware;
pub use shipped::SHIPPED;

pub use crate::settings::{Builder, Variable, keys, units};

use crate::measurement::Measured;
use padsm_channel::{Emulator, Propagation, Setup};
use padsm_common::error::Error;
use padsm_phy::chain::{Receiver, Transmitter};
use padsm_phy::frame::{Fec, Format, Header, Kind};
use padsm_phy::modem::{Detector, Estimator, Modem, Modulation};
use padsm_phy::selection::{OwnRule, Plan, Rule};
use padsm_phy::simd::Backend;
use padsm_phy::sync::CarrierSearch;
use padsm_phy::waveform::Waveform;

/// Where a receiver's samples come from.
#[derive(Clone, Copy)]
pub enum Medium {
    Radio,
    Recording,
    Emulator,
}

/// A checked set-up: modem, waveform, radio, switch, selection and channel.
///
/// `docs/reference/keys.md` lists the keys, and `padsm init` writes a file to start from.
///
/// ```
/// # use padsm::Flowgraph;
/// let flowgraph = Flowgraph::shipped("factory")?.with(&["modem.nt=2", "channel.seed=7"])?;
/// let sweep = flowgraph.sweep();
/// let taps = flowgraph.choose_taps(&sweep);
/// assert_eq!(taps.len(), 2);
/// assert!(sweep.rssi_db.iter().all(|&level| level <= sweep.rssi_db[taps[0]]));
/// # Ok::<(), padsm::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Flowgraph {
    pub(crate) builder: Builder,
    /// Whether [`with`](Self::with) checks the emulator's limits.
    for_emulator: bool,
    pub(crate) backend: Backend,
    pub(crate) modulation: Modulation,
    pub(crate) modem: Modem,
    pub(crate) fec: Fec,
    pub(crate) detector: Detector,
    pub(crate) estimator: Estimator,
    pub(crate) nr: usize,
    pub(crate) frame_bytes: usize,
    pub(crate) setup: Setup,
    pub(crate) environment_name: &'static str,
    pub(crate) propagation: Propagation,
    /// The channel file or sweep file that replaces the propagation model.
    pub(crate) measured: Option<Measured>,
    pub(crate) measured_offset_db: f64,
    /// Whether the beacon's scatter is drawn afresh for each of its slots, as in the paper.
    pub(crate) redraw_beacon: bool,
    pub(crate) rule: Rule,
    /// The taps that the user listed, if any. They override the selection rule.
    pub(crate) listed_taps: Option<Vec<usize>>,
    pub(crate) plan: Plan,
    pub(crate) two_way: duplex::TwoWay,
    pub(crate) packets: packets::Packets,
    wide_search: Option<bool>,
    #[cfg(feature = "soapy")]
    pub(crate) hardware: Hardware,
}

impl Flowgraph {
    /// One of the built-in flowgraphs: `office`, `factory`, `canyon`, `ideal`, `office-50`, `factory-50`
    /// or `canyon-50`.
    ///
    /// # Errors
    /// If no built-in flowgraph has that name.
    pub fn shipped(name: &str) -> Result<Self, Error> {
        let mut builder = Builder::default();
        builder.add_shipped(name)?;
        builder.build()
    }

    /// Reads a flowgraph file of up to 1 MiB.
    ///
    /// # Errors
    /// If the file cannot be read, a key or a value is wrong, or the emulator cannot run the result. The
    /// message gives the line in the file.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, Error> {
        let mut builder = Builder::default();
        builder.add_file(path.as_ref())?;
        builder.build()
    }

    /// A flowgraph for a radio or a recording, to which the emulator's limits do not apply.
    ///
    /// `source` is any name that `padsm init --list` shows, or else the path of a file. `settings` are
    /// `section.key=value` strings, as for [`with`](Self::with). Later calls of `with` also skip the
    /// emulator's limits, but a job that emulates still checks them.
    ///
    /// ```
    /// # use padsm::Flowgraph;
    /// let flowgraph = Flowgraph::for_radio("b210-gpio", &["waveform.symbol_rate=1k"])?;
    /// assert_eq!(flowgraph.with(&["modem.nr=1"])?.symbol_rate(), 1000.0);
    /// # Ok::<(), padsm::Error>(())
    /// ```
    ///
    /// # Errors
    /// If the file cannot be read, or a key or a value is wrong.
    pub fn for_radio(source: impl AsRef<Path>, settings: &[&str]) -> Result<Self, Error> {
        let mut builder = shipped::named_or_file(source.as_ref())?;
        builder.add_settings(settings)?;
        builder.build_for_radio()
    }

    /// This flowgraph with some keys changed, each given as `section.key=value`.
    ///
    /// # Errors
    /// If a key or a value is wrong, or the emulator cannot run the result.
    pub fn with(&self, settings: &[&str]) -> Result<Self, Error> {
        self.changed(|builder| builder.add_settings(settings))
    }

    /// Applies `change` to a copy of this flowgraph's keys, and builds a new flowgraph from them.
    fn changed(&self, change: impl FnOnce(&mut Builder) -> Result<(), Error>) -> Result<Self, Error> {
        let mut builder = self.builder.clone();
        change(&mut builder)?;
        let flowgraph = if self.for_emulator { builder.build() } else { builder.build_for_radio() };
        Ok(Self { backend: self.backend, ..flowgraph? })
    }

    /// The number of taps in a block, and the PSK order.
    pub fn modulation(&self) -> Modulation {
        self.modulation
    }

    /// The scheme of the data frames, with its pilots.
    pub fn modem(&self) -> Modem {
        self.modem
    }

    /// The scheme and its modulation, in words.
    pub(crate) fn describe_modem(&self) -> String {
        self.modem.describe(self.modulation)
    }

    /// The pulse and its samples per slot.
    pub fn waveform(&self) -> Waveform {
        self.setup.waveform
    }

    /// The number of receive antennas.
    pub fn nr(&self) -> usize {
        self.nr
    }

    /// The payload of a full frame, in bytes.
    pub fn frame_bytes(&self) -> usize {
        self.frame_bytes
    }

    /// Slots per second.
    pub fn symbol_rate(&self) -> f64 {
        self.setup.symbol_rate
    }

    /// The payload's bits per second, with frames back to back and none lost.
    pub(crate) fn net_rate(&self) -> f64 {
        8.0 * self.frame_bytes as f64 / padsm_phy::frame::frame_slots(&self.header()) as f64
            * self.symbol_rate()
    }

    /// A transmitter with the flowgraph's modem and waveform. `taps` are as for [`Transmitter::new`].
    ///
    /// # Errors
    /// If `taps` are not `nt` different numbers from 0 to 254.
    pub fn transmitter(&self, taps: &[usize]) -> Result<Transmitter, Error> {
        Ok(Transmitter::new(self.modulation, self.waveform(), taps)?
            .with_modem(self.modem)
            .with_fec(self.fec)
            .with_wideband(self.setup.wideband)
            .with_backend(self.backend))
    }

    /// A receiver for `nr` antennas, with the flowgraph's waveform, codebook, detector and carrier search.
    ///
    /// # Errors
    /// If `nr` is not from 1 to 4.
    pub fn receiver(&self, nr: usize) -> Result<Receiver, Error> {
        self.receiver_on(Medium::Emulator, nr)
    }

    /// Returns the user-supplied selection rule, which [`Rule::Own`] refers to, if there is one.
    pub(crate) fn own_rule(&self) -> Option<&OwnRule> {
        self.builder.own_rule()
    }

    /// Returns two sets of keys: those set by the flowgraph file, and those that flags or the program set on
    /// top.
    pub(crate) fn record(&self) -> [crate::settings::Values; 2] {
        self.builder.record()
    }

    /// Returns the path of the file that this flowgraph was read from, if any.
    pub(crate) fn file(&self) -> Option<&Path> {
        self.builder.file()
    }

    /// The flowgraph file and any measured channel's file, which no output of a job may replace.
    pub(crate) fn files(&self) -> Vec<std::path::PathBuf> {
        self.builder.files()
    }

    /// Whether a flag or a program has set `key`. A value from the flowgraph file does not count.
    pub(crate) fn is_given(&self, key: &str) -> bool {
        self.builder.is_given(key)
    }

    /// Returns the flag or setting that set `key`, for use in a warning, if the key [is
    /// given](Self::is_given).
    pub(crate) fn given_as(&self, key: &str) -> Option<String> {
        self.builder.given_as(key)
    }

    /// Returns the number of taps on the waveguide, or an error if there are fewer than Nt.
    pub(crate) fn available_taps(&self) -> Result<usize, Error> {
        let (nt, available) = (self.modulation.nt(), self.propagation.environment.taps);
        padsm_common::error::require!(
            nt <= available,
            "nt is {nt} but the waveguide has {available} taps; raise geometry.taps"
        );
        Ok(available)
    }

    /// Returns the Nt strongest taps in a sweep file, parsed with the `[sweep_file]` options.
    pub(crate) fn strongest_in(&self, path: &Path) -> Result<Vec<usize>, Error> {
        Ok(Measured::read_strongest(path, &self.builder.sweep_format()?, self.modulation.nt())?.0)
    }

    /// Writes the taps chosen by `--taps-from` into `selection.taps`, so that they survive when other keys
    /// change and the flowgraph is rebuilt.
    pub(crate) fn with_taps_kept(mut self) -> Self {
        if let Some(taps) = self.listed_taps.as_ref().filter(|_| self.builder.is("selection.taps", "auto")) {
            let added = self.builder.add("selection.taps", &crate::text::list(taps), "--taps-from".into());
            added.expect("the key is known");
        }
        self
    }

    /// The header of a full frame of data.
    pub(crate) fn header(&self) -> Header {
        Header {
            format: Format::new(self.setup.wideband),
            kind: Kind::Data,
            modulation: self.modulation,
            modem: self.modem,
            fec: self.fec,
            length: self.frame_bytes,
            ..Header::default()
        }
    }

    /// Returns the emulator for the downlink. The same flowgraph always gives the same channel and the same
    /// noise.
    ///
    /// For a flowgraph built [for a radio](Self::for_radio), any switch faults, tap delays and echoes beyond
    /// the emulator's limits are left out.
    pub fn emulator(&self) -> Emulator {
        Emulator::new(self.backend, &self.within_limits(self.setup), self.fading())
    }

    /// Like [`receiver`](Self::receiver), with the default carrier search chosen for `medium`. On radios and
    /// recordings it searches the whole band, but in a recording with a low oversampling ratio only until the
    /// first frame. `modem.carrier_search` overrides this.
    pub(crate) fn receiver_on(&self, medium: Medium, nr: usize) -> Result<Receiver, Error> {
        let search = match (self.wide_search, medium) {
            (Some(false), _) | (None, Medium::Emulator) => CarrierSearch::Narrow,
            (None, Medium::Recording) if self.waveform().sps() < 8 => CarrierSearch::WideAtFirst,
            _ => CarrierSearch::Wide,
        };
        let receiver = Receiver::with_backend(self.waveform(), nr, self.backend)?
            .with_modem(self.modem)
            .with_estimator(self.estimator)
            .with_fec(self.fec);
        Ok(receiver.with_detector(self.detector).with_codebook(self.modulation).with_search(search))
    }
}

#[cfg(test)]
mod tests;
