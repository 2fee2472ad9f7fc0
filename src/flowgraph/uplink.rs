//! The emulated uplink of the beacon, from the UE to the base station.

use super::Flowgraph;
use crate::air::EmulatedListener;
use padsm_channel::{Emulator, Setup};
use padsm_common::math::to_db;
use padsm_phy::selection::Rule;

impl Flowgraph {
    /// Returns the emulator for the uplink, over which the UE's beacon reaches the base station.
    pub(crate) fn uplink(&self) -> Emulator {
        self.uplink_with(&self.setup.uplink(), 0)
    }

    /// Returns the uplink emulator with a fixed receiver gain, for level measurements. The gain depends only
    /// on the noise level unless the ADC would clip, so levels follow the power and the channel as on a radio
    /// without AGC.
    pub(crate) fn uplink_at_fixed_gain(&self) -> Emulator {
        let mut setup = self.setup.uplink();
        let range = 6.0 * f64::from(setup.impairments.converter_bits.unwrap_or(12).min(12)) - 9.0;
        let by_noise =
            setup.noise_dbm().map_or(f64::MIN, |dbm| dbm + to_db(setup.waveform.sps() as f64) + range);
        setup.impairments.full_scale_dbm.get_or_insert(by_noise.max(self.uplink().full_scale_dbm()).ceil());
        self.uplink_with(&setup, 0)
    }

    /// Returns an emulated base station that receives the beacon from the UE's first antenna through
    /// `uplink`. For the separation rule it can also hear the UE's other antennas, at the same gain.
    pub(crate) fn listener(&self, uplink: Emulator) -> EmulatedListener {
        let mut setup = self.setup.uplink();
        setup.impairments.full_scale_dbm = Some(uplink.full_scale_dbm());
        let others = (1..self.nr).filter(|_| self.rule == Rule::Separation);
        let others = others.map(|antenna| {
            self.uplink_with(&Setup { seed: setup.seed ^ (antenna as u64) << 60, ..setup }, antenna)
        });
        EmulatedListener::new([uplink].into_iter().chain(others), self.waveform())
    }

    fn uplink_with(&self, setup: &Setup, antenna: usize) -> Emulator {
        let redraw = self.redraw_beacon.then_some((self.setup.symbol_rate, self.setup.seed));
        Emulator::new(self.backend, &self.within_limits(*setup), self.fading().beacon(antenna, redraw))
    }
}
