//! How a tap code appears on a header's pins.

use padsm_common::error::{Result, require};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Addressing {
    /// Line `k` carries bit `k` of the tap code.
    Binary,
    /// Line `k` selects tap `k`.
    OneHot,
    /// An explicit table, for any other wiring. In each word, bit `k` is the level of line `k`.
    Table {
        /// The control-line levels that select each tap, one bit for each line. There is at least one tap.
        taps: Vec<u32>,
        /// The control-line levels that select no tap, if the switch has an off state.
        none: Option<u32>,
    },
}

/// The wiring of the switch's control lines. In a word of levels, bit `n` is pin `n`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pins {
    /// The pin of each control line.
    pub map: Vec<u8>,
    pub active_low: bool,
    pub addressing: Addressing,
}

impl Default for Pins {
    /// The default wiring: the tap code in binary on pins 0 to 7, active high.
    fn default() -> Self {
        Self { map: (0..8).collect(), active_low: false, addressing: Addressing::Binary }
    }
}

impl Pins {
    /// Checks that the pin map fits a header of `available` pins, which is at most 32. The other methods
    /// assume that this check passed.
    pub fn check(&self, available: u8) -> Result<()> {
        require!(
            !self.map.is_empty(),
            "the pin map is empty; list the pin of each control line in switch.pins"
        );
        for (line, pin) in self.map.iter().enumerate() {
            require!(
                *pin < available,
                "there is no pin {pin}; this header has {available}, numbered from 0, so correct \
                 switch.pins"
            );
            require!(
                !self.map[..line].contains(pin),
                "pin {pin} is listed twice in switch.pins; give each control line its own pin"
            );
        }
        Ok(())
    }

    /// Fails if the control lines cannot represent the tap `code`.
    pub fn check_code(&self, code: u8) -> Result<()> {
        let (needed, name) = match &self.addressing {
            Addressing::Table { taps, .. } => {
                require!(
                    usize::from(code) <= taps.len(),
                    "switch.table lists taps 0 to {}, and tap {} is needed; list it, or set geometry.taps = {}",
                    taps.len() - 1,
                    code - 1,
                    taps.len()
                );
                return Ok(());
            }
            Addressing::Binary => (u8::BITS - code.leading_zeros(), "binary"),
            Addressing::OneHot => (u32::from(code), "one-hot"),
        };
        require!(
            needed as usize <= self.map.len(),
            "tap {} needs {needed} {name} lines but the pin map has {}; list more pins in switch.pins, or \
             use lower taps",
            code - 1,
            self.map.len()
        );
        Ok(())
    }

    /// Returns a bit mask of the pins in use.
    pub fn mask(&self) -> u32 {
        self.map.iter().fold(0, |mask, pin| mask | 1 << pin)
    }

    /// Whether the wiring has a state that selects no tap.
    pub fn has_off_state(&self) -> bool {
        !matches!(self.addressing, Addressing::Table { none: None, .. })
    }

    /// The levels that select a code. Pins outside the map are low. Without an off state, code 0 selects tap 0.
    pub fn levels(&self, code: u8) -> u32 {
        let active = |line: usize| match &self.addressing {
            Addressing::Table { taps, none } => {
                let word = usize::from(code).checked_sub(1).and_then(|tap| taps.get(tap)).or(none.as_ref());
                word.unwrap_or(&taps[0]) >> line & 1 == 1
            }
            Addressing::Binary => line < 8 && code >> line & 1 == 1,
            Addressing::OneHot => line + 1 == usize::from(code),
        };
        let high = self.map.iter().enumerate().filter(|&(line, _)| active(line) != self.active_low);
        high.fold(0, |levels, (_, pin)| levels | 1 << pin)
    }

    /// Decodes pin `levels` into the tap code that a switch with this wiring sees, or 0 if they select no
    /// single tap.
    #[cfg(any(test, feature = "virtual-radio"))]
    pub fn code(&self, levels: u32) -> u8 {
        let active =
            self.map.iter().enumerate().filter(|&(_, pin)| (levels >> pin & 1 == 1) != self.active_low);
        let lines = active.fold(0u32, |lines, (line, _)| lines | 1 << line);
        match &self.addressing {
            Addressing::Table { taps, .. } => {
                taps.iter().position(|word| *word == lines).map_or(0, |tap| tap as u8 + 1)
            }
            Addressing::Binary => u8::try_from(lines).unwrap_or(0),
            Addressing::OneHot if lines.is_power_of_two() => lines.ilog2() as u8 + 1,
            Addressing::OneHot => 0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn levels_follow_the_map_the_polarity_and_the_addressing() {
        let wired = |addressing, active_low| Pins { map: vec![4, 0, 9], active_low, addressing };
        for (pins, code, levels) in [
            (Pins::default(), 0xa5, 0xa5),
            (wired(Addressing::Binary, false), 5, 0x210),
            (wired(Addressing::Binary, true), 5, 0x001),
            (wired(Addressing::OneHot, false), 3, 0x200),
            (wired(Addressing::OneHot, true), 2, 0x210),
            (wired(Addressing::OneHot, true), 0, 0x211),
        ] {
            assert_eq!(pins.levels(code), levels);
            assert_eq!(pins.code(levels | !pins.mask()), code);
        }
        assert_eq!(wired(Addressing::OneHot, false).code(0x011), 0);
    }

    #[test]
    fn what_does_not_fit_is_refused() {
        let pins = |map: &[u8], addressing| Pins { map: map.to_vec(), active_low: false, addressing };
        for map in [&[][..], &[0, 8], &[1, 2, 1]] {
            assert!(pins(map, Addressing::Binary).check(8).is_err());
        }
        for (addressing, highest) in [(Addressing::Binary, 7), (Addressing::OneHot, 3)] {
            let pins = pins(&[0, 1, 7], addressing);
            assert!(pins.check(8).is_ok() && pins.check_code(highest).is_ok());
            assert!(pins.check_code(highest + 1).is_err());
        }
    }
}
