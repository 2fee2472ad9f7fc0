//! Settings as text, each with the place that it came from, so that an error can point there.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use toml::de::{DeTable, DeValue};

use super::keys::{self, CODEBOOK, KEYS, SHIPPED, VERSION};
use crate::measurement::Measured;
use crate::text;
use padsm_common::error::{Error, Result, require};
use padsm_phy::selection::OwnRule;

const SIZE_LIMIT: u64 = 1 << 20;

/// A value that a program gives, and for which text is only a name.
#[derive(Clone, Debug)]
pub enum Attached {
    Measured(Measured),
    Rule(OwnRule),
}

impl Attached {
    pub fn rule(&self) -> Option<&OwnRule> {
        if let Self::Rule(rule) = self { Some(rule) } else { None }
    }
}

#[derive(Clone, Debug)]
struct Entry {
    text: String,
    attached: Option<Attached>,
    /// A file and line, or a flag.
    origin: String,
    /// Later files and flags have higher ranks.
    rank: usize,
}

impl Entry {
    /// What a warning calls it: its flag, or else its key.
    fn name(&self, key: &str) -> String {
        match &*self.origin {
            "--set" => format!("--set {key}"),
            flag if flag.starts_with("--") => flag.into(),
            _ => key.into(),
        }
    }
}

/// The keys set so far. Each addition overrides those before it.
#[derive(Clone, Debug, Default)]
pub struct Builder {
    entries: BTreeMap<&'static str, Entry>,
    layers: usize,
    /// What the user gave on the command line, also where a later flag overrides it.
    given: Vec<(&'static str, Entry)>,
    /// The rank of the flowgraph file, and its path.
    file: Option<(usize, PathBuf)>,
    /// The rank of the latest TOML text. Flags and settings come after it.
    toml_rank: usize,
}

impl Builder {
    /// Adds a built-in flowgraph, whose environment replaces any geometry so far.
    pub fn add_shipped(&mut self, name: &str) -> Result<()> {
        let Some((_, text)) = SHIPPED.iter().find(|(known, _)| *known == name) else {
            let names = text::list(SHIPPED.map(|(name, _)| name));
            return Err(Error::Invalid(format!("there is no built-in flowgraph {name:?}; use {names}")));
        };
        self.entries.retain(|key, _| !key.starts_with("geometry."));
        self.add_toml(text, &format!("built-in {name}.toml"))
    }

    /// Moves to a named environment, which replaces any geometry so far. All else stays.
    pub fn add_environment(&mut self, name: &str) -> Result<()> {
        self.entries.retain(|key, _| !key.starts_with("geometry."));
        self.add_setting(&format!("channel.environment={name}"), "--env".into())
    }

    pub fn add_file(&mut self, path: &Path) -> Result<()> {
        self.file = Some((self.layers + 1, path.into()));
        self.add_toml(&text::read(path, "flowgraph", SIZE_LIMIT)?, &path.display().to_string())?;
        if self.entries.values().all(|entry| entry.rank < self.layers) {
            log::warn!(
                "the flowgraph {path:?} is empty, so every key has its default; `padsm init` writes a full one"
            );
        }
        Ok(())
    }

    /// Adds `section.key=value`. The value may be written as in TOML, or without quotes.
    pub fn add_setting(&mut self, setting: &str, origin: String) -> Result<()> {
        let Some((key, value)) = setting.split_once('=') else {
            return Err(Error::Invalid(format!("{origin}: there is no value; write section.key=value")));
        };
        let value = value.trim();
        let unwrap = |(open, close)| value.strip_prefix(open)?.strip_suffix(close);
        self.add(
            key.trim(),
            [('"', '"'), ('\'', '\''), ('[', ']')].into_iter().find_map(unwrap).unwrap_or(value),
            origin,
        )
    }

    /// Adds a program's settings. An error quotes the one at fault.
    pub fn add_settings(&mut self, settings: &[impl AsRef<str>]) -> Result<()> {
        settings
            .iter()
            .map(AsRef::as_ref)
            .try_for_each(|setting| self.add_setting(setting, format!("{setting:?}")))
    }

    /// Sets one key. An `origin` that starts with `--` is a flag, and [`Builder::unused`] accounts for it.
    pub fn add(&mut self, key: &str, value: &str, origin: String) -> Result<()> {
        self.layers += 1;
        self.insert(key, value.into(), origin)
    }

    /// Sets a key to a program's value, which messages and results call `name`.
    pub fn attach(&mut self, key: &str, name: &str, value: Attached) -> Result<()> {
        self.add(key, name, "the program".into())?;
        if let Some(entry) = self.entries.get_mut(key) {
            entry.attached = Some(value);
        }
        Ok(())
    }

    pub(super) fn attached(&self, key: &str) -> Option<&Attached> {
        self.entries.get(key)?.attached.as_ref()
    }

    pub(super) fn own_rule(&self) -> Option<&OwnRule> {
        self.attached("selection.rule")?.rule()
    }

    /// Adds all the keys of `other`, in the order in which they were set there.
    pub fn add_all(&mut self, other: &Self) {
        let below = self.layers;
        let raised = |entry: &Entry| Entry { rank: below + entry.rank, ..entry.clone() };
        self.entries.extend(other.entries.iter().map(|(key, entry)| (*key, raised(entry))));
        self.file = other.file.clone().map(|(rank, path)| (below + rank, path));
        (self.layers, self.toml_rank) = (below + other.layers, below + other.toml_rank);
    }

    pub(super) fn add_toml(&mut self, source: &str, name: &str) -> Result<()> {
        self.layers += 1;
        self.toml_rank = self.layers;
        let line_at = |offset: usize| {
            source.as_bytes()[..offset.min(source.len())].iter().filter(|&&byte| byte == b'\n').count()
        };
        let place = |offset: usize| format!("{name}, line {}", line_at(offset) + 1);
        let root = DeTable::parse(source).map_err(|error| {
            let offset = error.span().map_or(0, |span| span.start);
            let line: String = source.lines().nth(line_at(offset)).unwrap_or("").trim().chars().take(80).collect();
            let fix = match error.message().contains("duplicate") {
                true => "keep one of the two",
                false => "write [section] or key = value, with words and units in straight quotes, as in power = \"0 dBm\"",
            };
            Error::Invalid(format!("{}: cannot read `{}` ({}); {fix}", place(offset), line.replace(char::is_control, " "), error.message()))
        })?;

        // The version goes first: a later format may have keys that this one lacks.
        let mut items: Vec<_> = root.get_ref().iter().collect();
        items.sort_by_key(|(name, _)| (!name.get_ref().eq_ignore_ascii_case("version"), name.span().start));
        for (name, value) in items {
            let (section, origin) = (name.get_ref().to_lowercase(), place(name.span().start));
            match value.get_ref() {
                DeValue::Table(table) => {
                    if let Some(advice) = keys::section_advice(&section) {
                        return Err(Error::Invalid(format!(
                            "{origin}: unknown section {section:?}; {advice}"
                        )));
                    }
                    for (key, value) in table {
                        let key_name = format!("{section}.{}", key.get_ref());
                        let text = spell(value.get_ref(), key_name.eq_ignore_ascii_case(CODEBOOK));
                        self.insert(&key_name, text, place(key.span().start))?;
                    }
                }
                version if section == "version" => {
                    let version = spell(version, false);
                    require!(
                        version == VERSION.to_string(),
                        "{origin}: the format version is {version:?}, and this padsm reads {VERSION}; use a later padsm"
                    );
                }
                _ => {
                    let advice = keys::advice(&section);
                    return Err(Error::Invalid(format!(
                        "{origin}: the key {section:?} needs a [section] above it; {advice}"
                    )));
                }
            }
        }
        Ok(())
    }

    fn insert(&mut self, key: &str, text: String, origin: String) -> Result<()> {
        let key = key.to_lowercase();
        let Some((key, ..)) = KEYS.iter().find(|(known, ..)| *known == key) else {
            return Err(Error::Invalid(format!("{origin}: unknown key {key:?}; {}", keys::advice(&key))));
        };
        let repeated = self.entries.get(key).is_some_and(|entry| entry.rank == self.layers);
        require!(!repeated, "{origin}: {key} is set twice; keep one of the two");
        let entry = Entry { text: text.trim().to_owned(), attached: None, origin, rank: self.layers };
        if entry.origin.starts_with("--") {
            self.given.push((key, entry.clone()));
        }
        self.entries.insert(key, entry);
        Ok(())
    }

    /// One warning for each flag or `--set` without effect: a later one overrides it, or `why_not`
    /// gives a reason for its key. A flag that sets several keys has an effect if one of them has.
    pub fn unused(&self, why_not: impl Fn(&str) -> Option<String>) -> Vec<String> {
        let reason = |(key, entry): &(&str, Entry)| match self.entries.get(key) {
            Some(last) if last.text != entry.text => Some(format!("{} overrides it", last.name(key))),
            _ => why_not(key),
        };
        let by_flag = self.given.chunk_by(|(_, a), (_, b)| a.origin == b.origin && a.origin != "--set");
        let warnings = by_flag.filter_map(|keys| {
            let reasons: Vec<_> = keys.iter().map(reason).collect::<Option<_>>()?;
            Some(format!("{} has no effect: {}", keys[0].1.name(keys[0].0), reasons[0]))
        });
        warnings.collect()
    }

    /// Whether a key's value, or its default, is this word.
    pub(super) fn is(&self, key: &str, word: &str) -> bool {
        self.get(key, |text| Ok(text.eq_ignore_ascii_case(word))).unwrap_or(false)
    }

    /// A key's value as a path. One in a file is relative to that file.
    pub(super) fn path(&self, key: &str, text: &str) -> PathBuf {
        match (&self.file, self.entries.get(key)) {
            (Some((rank, file)), Some(entry)) if entry.rank == *rank => file.with_file_name(text),
            _ => text.into(),
        }
    }

    /// The flowgraph file, and the files that the keys name.
    pub(super) fn files(&self) -> Vec<PathBuf> {
        let key = "channel.measured";
        let named = self.entries.get(key).map(|entry| self.path(key, &entry.text));
        self.file.iter().map(|(_, file)| file.clone()).chain(named).filter(|path| path.exists()).collect()
    }

    /// Each key that is set, with its text.
    pub(super) fn texts(&self) -> impl Iterator<Item = (&'static str, &str)> {
        self.entries.iter().map(|(key, entry)| (*key, &*entry.text))
    }

    pub(super) fn file(&self) -> Option<&Path> {
        self.file.as_ref().map(|(_, path)| &**path)
    }

    /// Has the keys so far count as a file's.
    pub fn end_file(&mut self) {
        self.toml_rank = self.layers;
    }

    pub fn is_measured(&self) -> bool {
        !self.is("channel.measured", "off")
    }

    pub(super) fn is_given(&self, key: &str) -> bool {
        self.entries.get(key).is_some_and(|entry| entry.rank > self.toml_rank)
    }

    /// How the user gave a key, if that was on top of the file.
    pub(super) fn given_as(&self, key: &str) -> Option<String> {
        self.entries.get(key).filter(|_| self.is_given(key)).map(|entry| entry.name(key))
    }

    /// Whether a key has only its default, or a value from a file that `other` was set on top of.
    pub(super) fn yields_to(&self, key: &str, other: &str) -> bool {
        let rank = |key| self.entries.get(key).map(|entry| entry.rank);
        !self.is_given(key) && rank(key) < rank(other)
    }

    pub fn is_set(&self, key: &str) -> bool {
        self.entries.contains_key(key)
    }

    /// Parses a key's value or its default. The parser's error completes the message.
    pub(super) fn get<T>(
        &self,
        key: &str,
        parse: impl FnOnce(&str) -> std::result::Result<T, String>,
    ) -> Result<T> {
        let (_, default, _) = KEYS.iter().find(|(known, ..)| *known == key).expect("the key is in the table");
        let text = self.entries.get(key).map_or(*default, |entry| &entry.text);
        parse(text).map_err(|problem| {
            let shown: String = text.chars().take(60).collect();
            self.blame(&[key], format!("{key} = {shown:?} {problem}"))
        })
    }

    /// An error that points to where some keys were set, the latest first.
    pub(super) fn blame(&self, keys: &[&str], problem: impl std::fmt::Display) -> Error {
        let mut entries: Vec<_> = keys.iter().filter_map(|&key| self.entries.get(key)).collect();
        entries.sort_by_key(|entry| std::cmp::Reverse(entry.rank));
        let mut origins: Vec<_> = entries.iter().map(|entry| &*entry.origin).collect();
        origins.dedup();
        Error::Invalid(if origins.is_empty() {
            problem.to_string()
        } else {
            format!("{}: {problem}", origins.join(" with "))
        })
    }
}

/// A TOML value in the form that `--set` takes. The lists in a list are joined, unless it `has_rows`.
fn spell(value: &DeValue, has_rows: bool) -> String {
    let item = |item: &DeValue| match item {
        DeValue::Array(_) if has_rows => format!("[{}]", spell(item, false)),
        _ => spell(item, false),
    };
    match value {
        DeValue::String(text) => text.to_string(),
        DeValue::Integer(number) => i128::from_str_radix(number.as_str(), number.radix())
            .map_or(number.to_string(), |n| n.to_string()),
        DeValue::Float(number) => number.to_string(),
        DeValue::Boolean(flag) => flag.to_string(),
        DeValue::Datetime(time) => time.to_string(),
        DeValue::Array(items) => text::list(items.iter().map(|each| item(each.get_ref()))),
        DeValue::Table(_) => "a table".into(),
    }
}
