//! Settings: the one table of keys, and the values that a user gives them.
//!
//! Each key is declared once, in [`keys`], with its type, default, range, flag and help. Everything else that
//! speaks of a key is derived from that entry: the parser and its error messages, the command-line flags with their
//! help and completions, `curve --vary` ([`Variable`]), the values in saved results, the "has no effect" warnings,
//! and `docs/reference/keys.md`.
//!
//! A [`Builder`] collects values as text from files, flags and programs, and remembers where each came from.
//! `builder.get(keys::RADIO_POWER)` parses one. The `flowgraph` module turns them all into a `Flowgraph`.
//!
//! To add a key:
//! 1. Add its entry to a file in `keys/`. To change a default, keep the first one with [`Key::first_default`].
//! 2. Read it with [`Builder::get`] where the flowgraph is built.
//! 3. Run `UPDATE_DOCS=1 cargo test --all-features --lib reference`.

mod builder;
mod key;
pub mod keys;
mod kinds;
mod lists;
pub mod parts;
mod saved;
mod toml;
pub mod units;
mod variable;

pub use builder::Builder;
pub use key::{Entry, Flag, Key, groups};
pub use saved::{Values, spell as spell_saved};
pub use variable::Variable;

/// A parser's result. The error is a fragment such as "is not a number", to which the caller prefixes the key
/// and its value.
pub type Parsed<T> = Result<T, String>;
