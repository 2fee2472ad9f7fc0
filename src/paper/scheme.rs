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
    /// The power that the space-time code has in common with the other schemes.
    pub enum PowerConvention {
        /// At the waveguide's feed
        Feed = "feed",
        /// What its two taps radiate together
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

    /// Whether the flowgraph's number of taps and PSK order are free to choose.
    pub(crate) fn has_psk(self) -> bool {
        matches!(self, Self::Dsm | Self::Sm)
    }
}
