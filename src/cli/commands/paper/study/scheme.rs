//! The scheme that a study sends.

use serde_json::json;

use super::flags::{Convention, Csi, Flags, Kind, name};
use crate::analysis::formulas::ageing;
use crate::analysis::simulation::{Depletion, Detector, Pilots, Scheme, Start};
use crate::cli::commands::paper::model::PILOT_INTERVAL;
use crate::cli::commands::paper::results::{Row, row};
use crate::error::{Result, require};
use crate::flowgraph::Flowgraph;
use crate::modem::Modulation;

/// With more bits in a block, one exhaustive search takes over a tenth of a second.
const MOST_EXHAUSTIVE_BITS: u32 = 24;

impl Flags {
    /// The scheme and its size. What decides them goes into `settings`.
    pub(super) fn scheme(&self, flowgraph: &Flowgraph, settings: &mut Row) -> Result<(Scheme, Modulation)> {
        let (modulation, propagation) = (flowgraph.modulation, flowgraph.propagation);
        let (nt, interval) = (modulation.nt(), self.model.pilot_interval.unwrap_or(PILOT_INTERVAL));
        let mut record = |entries| settings.extend(row(entries));
        record(json!({"scheme": name(self.scheme)}));
        if matches!(self.scheme, Kind::Dsm | Kind::Sm) {
            record(json!({"nt": nt, "psk": modulation.psk()}));
        }
        let mut pilots = || {
            let (csi, count) = (self.csi.unwrap_or(Csi::Perfect), self.pilots.unwrap_or(4));
            record(json!({"csi": name(csi)}));
            (csi == Csi::Aged).then(|| {
                record(json!({"pilots": count, "pilot_interval": format!("{interval} s")}));
                record(json!({"channel.speed": propagation.speed, "channel.air_frequency": propagation.frequency}));
                Pilots { count, ageing: ageing(propagation.doppler(), interval) }
            })
        };
        let (scheme, taps) = match self.scheme {
            Kind::Sm => {
                require!(
                    nt.is_power_of_two(),
                    "spatial modulation cannot number {nt} taps with bits; use --nt 1, 2 or 4"
                );
                (Scheme::Sm(pilots()), nt)
            }
            Kind::Qam => (Scheme::Qam(pilots()), 1),
            Kind::Dsm => {
                let (detector, bits) = (self.detector.unwrap_or(Detector::Lcml), modulation.block_bits());
                require!(
                    detector != Detector::Exhaustive || bits <= MOST_EXHAUSTIVE_BITS,
                    "{modulation} has 2^{bits} codewords, and the exhaustive detector takes \
                     2^{MOST_EXHAUSTIVE_BITS}; use --detector lcml, which decides the same"
                );
                let start = self.start.unwrap_or(Start::Random);
                record(json!({"detector": name(detector), "start": name(start)}));
                (Scheme::Dsm(detector, start), nt)
            }
            Kind::Dstbc => {
                let convention = self.power_convention.unwrap_or(Convention::Feed);
                let emitting_ratio = self.emitting_ratio.unwrap_or(0.5);
                record(json!({"power_convention": name(convention), "emitting_ratio": emitting_ratio}));
                (
                    Scheme::Dstbc(Depletion {
                        emitting_ratio,
                        equal_radiated: convention == Convention::Radiated,
                    }),
                    2,
                )
            }
        };
        require!(nt == taps, "--scheme {} has Nt={taps}; leave modem.nt out of --set", name(self.scheme));
        Ok((scheme, modulation))
    }
}
