//! How a run picks its taps before it sends. `link` and `curve` share these functions, so they pick the same taps.

use padsm_common::error::{Result, require};
use padsm_phy::selection::{Rule, Sweep};

use super::{Loopback, downlink_sweep};
use crate::flowgraph::Flowgraph;
#[cfg(feature = "soapy")]
use crate::jobs::calibrate::calibrate_link;
use crate::jobs::{ChosenTaps, Control, Sound};
use crate::measurement::Paths;

/// If all taps' levels lie within this many dB of each other, padsm warns that the switch may not be moving.
const FLAT_DB: f64 = 0.5;
/// The most bursts through one tap when a run sounds the channel.
const SOUNDING_BURSTS: usize = 2;

/// A build without SoapySDR has no radios to calibrate.
#[cfg(not(feature = "soapy"))]
fn calibrate_link(_: &mut Loopback, _: &Flowgraph, _: usize, _: &mut Control) -> Result<()> {
    Ok(())
}

/// Whether the flowgraph's choice of taps needs an RSSI sweep.
pub fn needs_sweep(flowgraph: &Flowgraph) -> bool {
    flowgraph.listed_taps.is_none() && !matches!(flowgraph.rule, Rule::Nearest | Rule::Fixed)
}

/// Returns a few words for the report on why the taps were chosen, such as "the strongest".
pub fn reason(flowgraph: &Flowgraph) -> &'static str {
    match flowgraph.rule {
        _ if flowgraph.builder.given_as("selection.taps").is_some_and(|flag| flag == "--taps-from") => {
            "the strongest in the file"
        }
        _ if flowgraph.listed_taps.is_some() => "as given",
        Rule::Rssi => "the strongest",
        Rule::Nearest => "the nearest",
        Rule::Separation => "the easiest to tell apart",
        Rule::Fixed => "evenly spaced",
        Rule::Own => "by your own rule",
    }
}

/// Attaches the reason for their choice to taps picked from an emulated sweep. Warns if the sweep found no
/// beacon.
pub fn explain(flowgraph: &Flowgraph, sweep: &Sweep, taps: &[usize]) -> ChosenTaps {
    if sweep.beacon_offset.is_some() || !needs_sweep(flowgraph) {
        return ChosenTaps::new(taps, reason(flowgraph));
    }
    log::warn!(
        "the sweep found no beacon, so noise may have picked the taps; raise --power-dbm, or give --taps"
    );
    ChosenTaps::new(taps, "picked with no beacon")
}

/// Fails if `--listen` is given without `--device`.
pub fn check_listen(device: Option<&str>, listen: Option<&str>) -> Result<()> {
    require!(device.is_some() || listen.is_none(), "--listen needs a radio that sends; add --device");
    Ok(())
}

/// The radios of a link (one that receives its own signal, or a transmitter and a receiver), and the
/// measurements of their channel so far.
pub struct RadioBench<'a> {
    device: &'a str,
    listen: Option<&'a str>,
    /// The channel, once it has been sounded.
    pub paths: Option<Paths>,
    /// Each tap's level in dBFS, or `None` for a tap that was too weak to decode. It is empty before a sweep.
    pub levels: Vec<Option<f64>>,
}

impl<'a> RadioBench<'a> {
    pub fn new(device: &'a str, listen: Option<&'a str>) -> Self {
        Self { device, listen, paths: None, levels: Vec::new() }
    }

    /// Measures the complex gain of every tap, unless there is no switch or the channel has already been
    /// sounded.
    pub fn sound(&mut self, flowgraph: &Flowgraph, control: &mut Control) -> Result<()> {
        if flowgraph.has_switch() && self.paths.is_none() {
            let mut sound = Sound { bursts: SOUNDING_BURSTS, ..Sound::new(flowgraph.clone()) };
            (sound.device, sound.listen) = (Some(self.device.into()), self.listen.map(Into::into));
            self.paths = Some(sound.run(control)?.channel.paths);
        }
        Ok(())
    }

    /// Opens the radios and chooses the taps, sweeping or sounding first if that is needed and not yet done.
    /// Then calibrates the switch's timing, unless the flowgraph sets it; the timing can change each time a
    /// radio is opened.
    pub fn open(&mut self, flowgraph: &Flowgraph, control: &mut Control) -> Result<(Loopback, ChosenTaps)> {
        let (mut radios, taps) = self.open_and_pick(flowgraph, control)?;
        if flowgraph.calibrates() {
            calibrate_link(&mut radios, flowgraph, taps.tap_order[0], control)?;
        }
        Ok((radios, taps))
    }

    fn open_and_pick(
        &mut self,
        flowgraph: &Flowgraph,
        control: &mut Control,
    ) -> Result<(Loopback, ChosenTaps)> {
        let (nt, available) = (flowgraph.modulation.nt(), flowgraph.available_taps()?);
        let pick =
            |sweep: &Sweep| ChosenTaps::new(&flowgraph.choose_taps_on_radios(sweep), reason(flowgraph));
        let known = if !needs_sweep(flowgraph) {
            Some(pick(&Sweep::default()))
        } else if !flowgraph.has_switch() {
            Some(ChosenTaps::new(&Vec::from_iter(0..nt), "there is no switch to sweep"))
        } else if flowgraph.rule == Rule::Separation {
            self.sound(flowgraph, control)?;
            self.paths.as_ref().map(|paths| pick(&paths.sweep()))
        } else {
            (self.levels.iter().flatten().count() >= nt).then(|| pick(&self.level_sweep()))
        };
        let usable = known.as_ref().map_or_else(|| (0..available).collect(), |taps| taps.tap_order.clone());
        let streams = flowgraph.open_loop((self.device, self.listen), &usable, &control.cancel)?;
        let mut radios = Loopback::new(streams, &control.cancel)?;
        if let Some(taps) = known {
            return Ok((radios, taps));
        }
        self.levels = downlink_sweep::sweep(flowgraph, (&usable, nt), &mut radios, control)?;
        let sweep = self.level_sweep();
        if sweep.rssi_db.len() > 2
            && sweep.rssi_db.iter().all(|level| (level - sweep.rssi_db[0]).abs() < FLAT_DB)
        {
            log::warn!(
                "every tap gives the same level; check that the switch moves, and that the receiver hears the taps \
                 and not the radio's own leakage"
            );
        }
        Ok((radios, pick(&sweep)))
    }

    fn level_sweep(&self) -> Sweep {
        Sweep {
            rssi_db: self.levels.iter().map(|level| level.unwrap_or(f64::MIN)).collect(),
            ..Sweep::default()
        }
    }
}
