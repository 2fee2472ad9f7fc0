//! The radio families whose drivers need special handling.

/// A radio's family, taken from SoapySDR's hardware key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Model {
    B2xx,
    X3xx,
    N3xx,
    E31x,
    E320,
    X4xx,
    Pluto,
    Other,
}

impl Model {
    /// Identifies the family from a hardware key, ignoring case: UHD writes B2xx and X3xx in upper case, and
    /// the MPM-based radios in lower case.
    pub fn from_name(name: &str) -> Self {
        let prefixes = [
            ("B2", Self::B2xx),
            ("X3", Self::X3xx),
            ("NI-2974", Self::X3xx),
            ("N3", Self::N3xx),
            ("E31", Self::E31x),
            ("E32", Self::E320),
            ("X4", Self::X4xx),
        ];
        let name = name.to_uppercase();
        let usrp = prefixes.into_iter().find(|(prefix, _)| name.starts_with(prefix));
        usrp.map_or(if name.contains("PLUTO") { Self::Pluto } else { Self::Other }, |(_, model)| model)
    }

    pub fn is_usrp(self) -> bool {
        !matches!(self, Self::Pluto | Self::Other)
    }

    /// The number of pins on the user GPIO header, if it is known.
    pub fn gpio_pins(self) -> Option<u8> {
        match self {
            Self::E31x => Some(6),
            Self::B2xx | Self::E320 => Some(8),
            Self::X3xx | Self::N3xx | Self::X4xx => Some(12),
            Self::Pluto | Self::Other => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_names_that_uhd_gives_have_their_pins() {
        let names = ["B210", "B205mini", "X310", "NI-2974", "n310", "n320", "e310_sg3", "e320", "x410"];
        let pins = names.map(|name| Model::from_name(name).gpio_pins().unwrap());
        assert_eq!(pins, [8, 8, 12, 12, 12, 12, 6, 8, 12]);
        assert_eq!(["ADALM-PLUTO", "LimeSDR-USB"].map(Model::from_name), [Model::Pluto, Model::Other]);
    }
}
