//! The schemes that the paper compares.

use crate::text::choices;

choices! {
    /// The modulation scheme of a simulation.
    pub enum Scheme {
        /// PA-DSM
        Dsm = "dsm",
        /// Coherent spatial modulation, by default with QPSK
        Sm = "sm",
        /// Coherent 16-QAM on one tap, by default the nearest
        Qam = "qam",
        /// The differential space-time block code, with 16-QAM on two taps
        Dstbc = "dstbc",
    }
}

choices! {
    /// The channel state information of a coherent receiver.
    pub enum Csi {
        /// The true channel
        Perfect = "perfect",
        /// An estimate from pilots, half a pilot interval old
        Aged = "aged",
    }
}

choices! {
    /// Which power is made equal when the differential space-time code is compared with the other schemes.
    pub enum PowerConvention {
        /// Equal power at the waveguide's feed
        Feed = "feed",
        /// Equal total power radiated by the taps
        Radiated = "radiated",
    }
}

impl Scheme {
    /// The keys that the paper sets for this scheme.
    pub(crate) fn settings(self) -> &'static [&'static str] {
        match self {
            Self::Dsm => &[],
            Self::Sm => &["modem.psk=4"],
            Self::Qam => &["modem.nt=1", "selection.rule=nearest"],
            Self::Dstbc => &["modem.nt=2"],
        }
    }

    /// Whether this scheme takes its Nt and PSK order from the flowgraph. The other schemes have fixed ones.
    pub(crate) fn has_psk(self) -> bool {
        matches!(self, Self::Dsm | Self::Sm)
    }
}
