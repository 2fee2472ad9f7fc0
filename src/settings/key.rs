//! The definition of one key in the table of settings.

use super::kinds::{Kind, Syntax};
use super::parts::Parts;
use crate::flowgraph::Flowgraph;

/// A key whose value is a `T`.
pub struct Key<T: 'static> {
    pub entry: Entry,
    pub(super) kind: &'static dyn Kind<Value = T>,
}

/// A key without its type, for code that goes through the whole table.
#[derive(Clone, Copy)]
pub struct Entry {
    /// The key's full name, as `section.key`.
    pub name: &'static str,
    /// The key's doc comment in the table, which is its help text.
    comment: &'static str,
    pub default: &'static str,
    /// The key's default in the release that introduced it. It is used when a saved result or a pickle lacks
    /// the key.
    pub first_default: &'static str,
    pub syntax: &'static dyn Syntax,
    /// The parts of a run (transmitter, sweep, emulator and so on) that read the key. It has an effect only
    /// in a run with one of them, and only while all its `conditions` hold.
    pub parts: Parts,
    pub conditions: &'static [Condition],
    pub flag: Option<Flag>,
    /// Other names by which `--vary` accepts the key.
    pub aliases: &'static [&'static str],
    /// The key's label on a plot's axis, if the key's own name is not suitable.
    pub label: Option<&'static str>,
    /// The key's name in the results of `ber`.
    pub column: &'static str,
}

/// A condition on other keys, and the reason that a warning gives when the condition fails.
#[derive(Clone, Copy)]
pub struct Condition(pub fn(&Flowgraph) -> bool, pub &'static str);

/// A command-line flag that sets a key.
#[derive(Clone, Copy)]
pub struct Flag {
    pub long: &'static str,
    /// The value's placeholder in the help. A flag without one takes no value, and sets its key to `true`.
    pub value_name: &'static str,
    /// The [`groups`] that the flag belongs to.
    pub groups: u8,
}

/// Groups of flags. A command takes whole groups.
pub mod groups {
    /// Flags of every command that works on samples.
    pub const SET_UP: u8 = 1;
    /// Flags of every command that may read a sweep file.
    pub const SWEEP_FILE: u8 = 1 << 1;
    /// Flags of the commands that can open a radio.
    pub const RADIO: u8 = 1 << 2;
    /// Flags of the commands that can drive a switch.
    pub const WIRING: u8 = 1 << 3;
    /// Flags of `ber` and `theory`.
    pub const MODEL: u8 = 1 << 4;
    /// Flags of `ber` only.
    pub const BER: u8 = 1 << 5;
}

/// Declares a key by its name, its default, its kind of value, and the parts of a run that read it.
pub const fn key<K: Kind>(
    name: &'static str,
    default: &'static str,
    kind: &'static K,
    parts: Parts,
) -> Key<K::Value> {
    let entry = Entry {
        name,
        comment: "",
        default,
        first_default: default,
        syntax: kind,
        parts,
        conditions: &[],
        flag: None,
        aliases: &[],
        label: None,
        column: name,
    };
    Key { entry, kind }
}

impl<T> Key<T> {
    pub const fn comment(mut self, comment: &'static str) -> Self {
        self.entry.comment = comment;
        self
    }

    /// Records the key's original default, for old saved results. Use it when `default` changes.
    pub const fn first_default(mut self, default: &'static str) -> Self {
        self.entry.first_default = default;
        self
    }

    pub const fn when(mut self, conditions: &'static [Condition]) -> Self {
        self.entry.conditions = conditions;
        self
    }

    pub const fn flag(mut self, long: &'static str, value_name: &'static str, groups: u8) -> Self {
        self.entry.flag = Some(Flag { long, value_name, groups });
        self
    }

    pub const fn aliases(mut self, aliases: &'static [&'static str]) -> Self {
        self.entry.aliases = aliases;
        self
    }

    pub const fn label(mut self, label: &'static str) -> Self {
        self.entry.label = Some(label);
        self
    }

    pub const fn column(mut self, column: &'static str) -> Self {
        self.entry.column = column;
        self
    }
}

impl Entry {
    /// The key's description, in Markdown.
    pub fn help(&self) -> &'static str {
        self.comment.trim()
    }

    /// Resolves `text` for a run without rate adaptation. In such a run, `auto` in `[modem]` means the
    /// paper's value, which was the key's first default.
    pub fn in_measurement<'a>(&self, text: &'a str) -> &'a str {
        if self.name.starts_with("modem.") && text.eq_ignore_ascii_case("auto") {
            self.first_default
        } else {
            text
        }
    }

    /// The first sentence of the description, without its full stop.
    pub fn summary(&self) -> &'static str {
        self.help().split(". ").next().unwrap_or_default().trim_end_matches('.')
    }
}

/// Declares a constant for each key, and `ENTRIES` with all of them. A key's doc comment is its help.
macro_rules! keys {
    ($($(#[doc = $line:literal])+ $name:ident: $value:ty = $key:expr;)+) => {
        $(pub const $name: Key<$value> = $key.comment(concat!($($line),+));)+
        pub(super) const ENTRIES: &[Entry] = &[$($name.entry),+];
    };
}
pub(super) use keys;
