//! The warnings that a receiver gives once each.

#[derive(Clone, Copy)]
pub enum Warning {
    Format,
    Carriers,
    Codebook,
}

#[derive(Clone, Copy, Default)]
pub struct Warnings {
    given: [bool; 3],
    /// Whether they are held back, because the receiver's work may be thrown away.
    are_held: bool,
    /// Whether one has been held back.
    pub is_owing: bool,
}

impl Warnings {
    pub fn give(&mut self, warning: Warning, text: impl FnOnce() -> String) {
        match (self.given[warning as usize], self.are_held) {
            (true, _) => {}
            (false, true) => self.is_owing = true,
            (false, false) => {
                self.given[warning as usize] = true;
                log::warn!("{}", text());
            }
        }
    }

    /// The same, held back.
    pub fn held(self) -> Self {
        Self { are_held: true, ..self }
    }
}
