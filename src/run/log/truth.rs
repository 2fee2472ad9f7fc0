//! Supplies the logs with what only the emulator knows about a user: the UE's position, and the true SNR.

use padsm_channel::{Blockage, Fading, Propagation};
use padsm_common::math::to_db;
use serde_json::{Value, json};

use crate::flowgraph::Flowgraph;

pub struct Truth {
    fading: Fading,
    /// The propagation model, or `None` for a measured channel, which has no geometry.
    propagation: Option<Propagation>,
    is_moving: bool,
    /// The transmit power at the feed over the noise power, in dB, or `None` if noise is off.
    budget_db: Option<f64>,
    /// The received power, in dBm, that corresponds to full scale at the base station.
    pub uplink_full_scale_dbm: f64,
    /// A description of the emulated channel, for the sweep file's `source` column.
    pub source: String,
}

impl Truth {
    pub fn new(user: &Flowgraph) -> Self {
        let Flowgraph { setup, environment_name, .. } = user;
        Self {
            fading: user.fading(),
            propagation: user.measured.is_none().then_some(user.propagation),
            is_moving: user.two_way.moving,
            budget_db: setup.noise_dbm().map(|noise| setup.power_dbm - noise),
            uplink_full_scale_dbm: user.uplink().full_scale_dbm(),
            source: format!(
                "emulated {environment_name} with seed {} at {} dBm",
                setup.seed, setup.power_dbm
            ),
        }
    }

    /// The UE's `[x, y, z]` in metres, at a time in seconds.
    pub fn position(&self, time: f64) -> Option<[f64; 3]> {
        let propagation = self.propagation.as_ref()?;
        let [x, y, z] = propagation.environment.ue;
        Some([if self.is_moving { propagation.position(time) } else { x }, y, z])
    }

    /// Returns the true Es/N0 at `time`, averaged over `taps` and the antennas, including the power of
    /// echoes. Returns `None` without noise, or if the taps are fully blocked.
    pub fn snr_db(&self, taps: &[usize], time: f64) -> Option<f64> {
        let (mut power, antennas) = (0.0, self.fading.nr());
        for (&tap, antenna) in taps.iter().flat_map(|tap| (0..antennas).map(move |antenna| (tap, antenna))) {
            self.fading.paths(tap, antenna, time, |gain, _| power += f64::from(gain.norm_sqr()));
        }
        (power > 0.0).then_some(self.budget_db? + to_db(power / (taps.len() * antennas) as f64))
    }
}

/// Returns the flowgraph's `channel.events` as JSON. An event that never ends has a null `end_s`.
pub fn blockages(flowgraph: &Flowgraph) -> Value {
    let last_tap = flowgraph.propagation.environment.taps - 1;
    let event = |Blockage { time, taps, .. }: &Blockage| json!({"start_s": time.start, "end_s": time.end, "first_tap": taps.start(), "last_tap": last_tap.min(*taps.end())});
    flowgraph.two_way.events.iter().map(event).collect()
}
