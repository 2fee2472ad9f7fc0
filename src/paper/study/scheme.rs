//! Builds the modulation scheme that a study simulates.

use serde_json::json;

use crate::paper::{Csi, Detector, PowerConvention, Scheme, Simulation};
use crate::results::{Row, row};
use crate::text::Choice;
use padsm_analysis::formulas::ageing;
use padsm_analysis::simulation::{self, Depletion, Pilots};
use padsm_common::error::{Result, require};
use padsm_phy::modem::check_exhaustive;

impl Simulation {
    /// Returns the simulator's scheme, and adds the scheme's parameters to `settings`.
    pub(super) fn record_scheme(&self, settings: &mut Row) -> Result<simulation::Scheme> {
        let Self { detector, start, csi, pilots: count, pilot_interval, emitting_ratio, .. } = *self;
        let (modulation, propagation) = (self.flowgraph.modulation, self.flowgraph.propagation);
        let nt = modulation.nt();
        let mut record = |entries| settings.extend(row(entries));
        record(json!({"scheme": self.scheme}));
        if self.scheme.has_psk() {
            record(json!({"nt": nt, "psk": modulation.psk()}));
        }
        let mut pilots = || {
            record(json!({"csi": csi}));
            (csi == Csi::Aged).then(|| {
                record(json!({"pilots": count, "pilot_interval": format!("{pilot_interval} s")}));
                record(json!({"channel.speed": propagation.speed, "channel.air_frequency": propagation.frequency}));
                Pilots { count, ageing: ageing(propagation.doppler(), pilot_interval) }
            })
        };
        let (scheme, taps) = match self.scheme {
            Scheme::Sm => {
                require!(
                    nt.is_power_of_two(),
                    "spatial modulation cannot number {nt} taps with bits, since that is not a power of \
                     two; use --nt 1, 2 or 4"
                );
                (simulation::Scheme::Sm(pilots()), nt)
            }
            Scheme::Qam => (simulation::Scheme::Qam(pilots()), 1),
            Scheme::Dsm => {
                if detector == Detector::Exhaustive {
                    check_exhaustive(modulation)?;
                }
                modulation
                    .own_codebook()
                    .iter()
                    .for_each(|book| record(json!({"codebook": book.to_string()})));
                record(json!({"detector": detector, "start": start}));
                (simulation::Scheme::Dsm(detector, start), nt)
            }
            Scheme::Dstbc => {
                record(json!({"power_convention": self.power_convention, "emitting_ratio": emitting_ratio}));
                let equal_radiated = self.power_convention == PowerConvention::Radiated;
                (simulation::Scheme::Dstbc(Depletion { emitting_ratio, equal_radiated }), 2)
            }
        };
        require!(nt == taps, "the scheme {} has Nt={taps}; set modem.nt to that number", self.scheme.name());
        Ok(scheme)
    }
}
