//! What only the emulator knows about a user: where the UE is, and the true SNR.

use padsm_channel::{Blockage, Fading, Propagation};
use padsm_common::math::to_db;
use serde_json::{Value, json};

use crate::flowgraph::Flowgraph;

pub struct Truth {
    fading: Fading,
    /// A measured channel has no geometry.
    propagation: Option<Propagation>,
    is_moving: bool,
    /// The power at the feed over the noise, in dB, unless there is no noise.
    budget_db: Option<f64>,
    /// The power that reaches full scale at the base station.
    pub uplink_full_scale_dbm: f64,
    /// The set-up in words, for a sweep file.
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

    /// Es/N0 as a mean over these taps and the antennas. Echoes count with their power. A full blockage has none.
    pub fn snr_db(&self, taps: &[usize], time: f64) -> Option<f64> {
        let (mut power, antennas) = (0.0, self.fading.nr());
        for (&tap, antenna) in taps.iter().flat_map(|tap| (0..antennas).map(move |antenna| (tap, antenna))) {
            self.fading.paths(tap, antenna, time, |gain, _| power += f64::from(gain.norm_sqr()));
        }
        (power > 0.0).then_some(self.budget_db? + to_db(power / (taps.len() * antennas) as f64))
    }
}

/// The flowgraph's `channel.events`. An event that never ends has a null `end_s`.
pub fn blockages(flowgraph: &Flowgraph) -> Value {
    let last_tap = flowgraph.propagation.environment.taps - 1;
    let event = |Blockage { time, taps, .. }: &Blockage| json!({"start_s": time.start, "end_s": time.end, "first_tap": taps.start(), "last_tap": last_tap.min(*taps.end())});
    flowgraph.two_way.events.iter().map(event).collect()
}
