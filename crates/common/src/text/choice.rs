//! Settings that are one of a few words.

/// An enum whose values have names, for files, results and flags.
pub trait Choice: Copy + PartialEq + 'static {
    /// Each value, its name, and its line of help.
    const ALL: &'static [(Self, &'static str, &'static str)];

    fn name(self) -> &'static str {
        Self::ALL.iter().find(|(value, ..)| *value == self).map_or("", |(_, name, _)| name)
    }

    /// Finds a value by its name. The caller puts the setting's name before the error.
    fn parse(text: &str) -> Result<Self, String> {
        let found = Self::ALL.iter().find(|(_, name, _)| name.eq_ignore_ascii_case(text));
        let names = || super::list(Self::ALL.iter().map(|(_, name, _)| name));
        found
            .map(|(value, ..)| *value)
            .ok_or_else(|| format!("has the invalid value '{text}'; use {}", names()))
    }
}

/// Declares a public [`Choice`], which serialises to its name.
#[macro_export]
macro_rules! choices {
    ($(#[$about:meta])* pub enum $choice:ident { $(#[doc = $help:literal] $value:ident = $name:literal,)+ }) => {
        $(#[$about])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
        #[allow(clippy::exhaustive_enums, reason = "the other crates of padsm match on every value")]
        pub enum $choice {
            $(#[doc = $help] #[serde(rename = $name)] $value,)+
        }

        impl $crate::text::Choice for $choice {
            const ALL: &'static [(Self, &'static str, &'static str)] = &[$((Self::$value, $name, $help)),+];
        }
    };
}
