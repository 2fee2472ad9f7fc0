//! Collects the keys' values as text, each with its origin (a file and line, or a flag), so that errors can
//! say where a value was set.

use std::any::Any;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use padsm_common::error::{Error, Result, require};
use padsm_phy::selection::OwnRule;

use super::{Entry, Key, Parsed, keys, toml};
use crate::text;

const SIZE_LIMIT: u64 = 1 << 20;

/// A value that was given to a key.
#[derive(Clone, Debug)]
struct Assignment {
    text: String,
    /// An object supplied by a program, such as a custom code. `text` is then only its name.
    attached: Option<Arc<dyn Any + Send + Sync>>,
    /// Where the value was set, for error messages: a file and line, or a flag.
    origin: String,
    /// The assignment's priority. Each file, flag or setting is one layer, and later layers override earlier
    /// ones.
    layer: usize,
    /// The flowgraph's own value, if this assignment overrides one.
    overridden: Option<String>,
}

impl Assignment {
    /// Returns the name by which a warning refers to this assignment: its flag, or else the key.
    fn name(&self, key: &str) -> String {
        match &*self.origin {
            "--set" => format!("--set {key}"),
            flag if flag.starts_with("--") => flag.into(),
            _ => key.into(),
        }
    }
}

/// The keys that have been set so far. Each addition overrides the additions before it.
#[derive(Clone, Debug, Default)]
pub struct Builder {
    values: BTreeMap<&'static str, Assignment>,
    /// The defaults stored in a saved result, which override the current defaults in the table of keys.
    pub(super) saved_defaults: BTreeMap<&'static str, String>,
    layers: usize,
    /// Every assignment made by a flag, including those that a later flag overrides.
    from_flags: Vec<(&'static str, Assignment)>,
    /// The flowgraph file's layer number and path, if a file was added.
    file: Option<(usize, PathBuf)>,
    /// The layer number of the latest flowgraph, built in or from a file. Keys set in higher layers count as
    /// *given* by the user.
    flowgraph_layer: usize,
}

impl Builder {
    /// Adds a flowgraph file.
    pub fn add_file(&mut self, path: &Path) -> Result<()> {
        self.file = Some((self.layers + 1, path.into()));
        let source = text::read(path, "flowgraph", SIZE_LIMIT)?;
        // Refuse a blank file. A failed copy or save leaves one, and the default office's results would be
        // mistaken for the user's.
        require!(
            !source.trim().is_empty(),
            "the flowgraph {path:?} is blank; restore it, or leave it out to use the defaults"
        );
        self.add_toml(&source, &path.display().to_string())?;
        if self.values.values().all(|value| value.layer < self.layers) {
            log::warn!(
                "the flowgraph {path:?} is empty, so every key has its default; `padsm init` writes a full one"
            );
        }
        Ok(())
    }

    /// Adds the keys of a flowgraph's TOML text. `name` identifies it in error messages.
    pub fn add_toml(&mut self, source: &str, name: &str) -> Result<()> {
        self.layers += 1;
        self.end_file();
        toml::read_flowgraph(source, name, |key, text, origin| self.insert(key, &text, origin))
    }

    /// Removes all `[geometry]` keys, so that they do not carry over to a different environment.
    pub fn clear_geometry(&mut self) {
        self.values.retain(|key, _| !key.starts_with("geometry."));
    }

    /// Adds `section.key=value`. The value is written as in a file, or without quotes.
    pub fn add_setting(&mut self, setting: &str, origin: String) -> Result<()> {
        let Some((key, value)) = setting.split_once('=') else {
            return Err(Error::Invalid(format!("{origin}: there is no value; write section.key=value")));
        };
        let key = key.trim();
        self.add(key, &toml::read_value(value.trim(), key.eq_ignore_ascii_case("channel.measured")), origin)
    }

    /// Adds a program's settings. An error quotes the setting at fault.
    pub fn add_settings(&mut self, settings: &[impl AsRef<str>]) -> Result<()> {
        settings
            .iter()
            .map(AsRef::as_ref)
            .try_for_each(|setting| self.add_setting(setting, format!("{setting:?}")))
    }

    /// Sets one key. An `origin` that starts with `--` is a flag, which [`Builder::unused`] reports if it has
    /// no effect.
    pub fn add(&mut self, key: &str, text: &str, origin: String) -> Result<()> {
        self.layers += 1;
        self.insert(key, text, origin)
    }

    /// Sets a key to an object supplied by the program. Messages and results show it as `name`.
    pub fn attach(&mut self, key: &str, name: &str, attached: impl Any + Send + Sync) -> Result<()> {
        self.add(key, name, "the program".into())?;
        if let Some(value) = self.values.get_mut(key) {
            value.attached = Some(Arc::new(attached));
        }
        Ok(())
    }

    /// Adds all the keys of `other`, in the order in which they were set there.
    pub fn add_all(&mut self, other: &Self) {
        let below = self.layers;
        let raised = |value: &Assignment| Assignment { layer: below + value.layer, ..value.clone() };
        self.values.extend(other.values.iter().map(|(key, value)| (*key, raised(value))));
        self.saved_defaults.clone_from(&other.saved_defaults);
        self.file = other.file.clone().map(|(layer, path)| (below + layer, path));
        (self.layers, self.flowgraph_layer) = (below + other.layers, below + other.flowgraph_layer);
    }

    /// Marks all keys set so far as belonging to the flowgraph, so that only later ones count as
    /// [given](Self::is_given).
    pub fn end_file(&mut self) {
        self.flowgraph_layer = self.layers;
    }

    fn insert(&mut self, key: &str, text: &str, origin: String) -> Result<()> {
        let key = key.to_lowercase();
        let Some(&Entry { name: key, .. }) = keys::find(&key) else {
            return Err(Error::Invalid(format!("{origin}: unknown key {key:?}; {}", keys::advice(&key))));
        };
        let repeated = self.values.get(key).is_some_and(|value| value.layer == self.layers);
        require!(!repeated, "{origin}: {key} is set twice; keep one of the two");
        let (text, overridden) = (text.trim().to_owned(), self.flowgraph_text(key).map(Into::into));
        let value = Assignment { text, attached: None, origin, layer: self.layers, overridden };
        if value.origin.starts_with("--") {
            self.from_flags.push((key, value.clone()));
        }
        self.values.insert(key, value);
        Ok(())
    }

    pub(super) fn flowgraph_text(&self, key: &str) -> Option<&str> {
        let value = self.values.get(key)?;
        let saved = || self.saved_defaults.get(key).map(String::as_str);
        if self.is_given(key) { value.overridden.as_deref().or_else(saved) } else { Some(&value.text) }
    }

    /// Returns the value that the flowgraph itself gives `key`, ignoring any flag or setting that overrides
    /// it.
    pub fn get_in_flowgraph<T>(&self, key: Key<T>) -> Option<T> {
        key.kind.parse(self.flowgraph_text(key.entry.name)?, self).ok()
    }

    /// Returns a key's parsed value or default, or the object that a program attached to it.
    pub fn get<T: Clone>(&self, key: Key<T>) -> Result<T> {
        self.attached(key.entry.name).cloned().map_or_else(|| self.get_with(key, Ok), Ok)
    }

    /// Like [`Builder::get`], with a second step of parsing whose errors also name the key and its origin.
    pub fn get_with<T, U>(&self, key: Key<T>, then: impl FnOnce(T) -> Parsed<U>) -> Result<U> {
        let (name, text) = (key.entry.name, self.text(&key.entry));
        key.kind.parse(text, self).and_then(then).map_err(|problem| {
            let shown: String = text.chars().take(60).collect();
            self.blame(&[name], format!("{name} = {shown:?} {problem}"))
        })
    }

    /// A key's value, or its default, unparsed.
    pub fn text(&self, key: &Entry) -> &str {
        self.values
            .get(key.name)
            .map(|value| &*value.text)
            .or_else(|| self.saved_default(key))
            .or_else(|| {
                (key.name == keys::CHANNEL_AIR_FREQUENCY.entry.name).then(|| self.tuned_frequency())?
            })
            .unwrap_or(key.default)
    }

    /// Returns `device.frequency` if it is set and is a valid air frequency. It is then the default of
    /// `channel.air_frequency`. A lower value is taken to be an IF.
    fn tuned_frequency(&self) -> Option<&str> {
        let text = &*self.values.get(keys::DEVICE_FREQUENCY.entry.name)?.text;
        keys::CHANNEL_AIR_FREQUENCY.kind.parse(text, self).is_ok().then_some(text)
    }

    /// Whether a key's value, or its default, is this word.
    pub fn is(&self, key: &str, word: &str) -> bool {
        self.text(keys::find(key).expect("the key is in the table")).eq_ignore_ascii_case(word)
    }

    /// Whether anything has set a key.
    pub fn is_set(&self, key: &str) -> bool {
        self.values.contains_key(key)
    }

    /// Whether a flag or a program has set a key, on top of the flowgraph.
    pub fn is_given(&self, key: &str) -> bool {
        self.values.get(key).is_some_and(|value| value.layer > self.flowgraph_layer)
    }

    /// The flag or the setting by which a key [was given](Self::is_given), for a warning.
    pub fn given_as(&self, key: &str) -> Option<String> {
        self.values.get(key).filter(|_| self.is_given(key)).map(|value| value.name(key))
    }

    /// Whether `other` takes priority when it conflicts with `key`. That is so if `key` has only its default
    /// or a flowgraph's value, and `other` was set later.
    pub fn yields_to(&self, key: &str, other: &str) -> bool {
        let layer = |key| self.values.get(key).map(|value| value.layer);
        !self.is_given(key) && layer(key) < layer(other)
    }

    pub fn is_measured(&self) -> bool {
        !self.is("channel.measured", "off")
    }

    /// Returns the object that a program attached to `key`, if there is one of type `T`.
    pub fn attached<T: Any>(&self, key: &str) -> Option<&T> {
        self.values.get(key)?.attached.as_ref()?.downcast_ref()
    }

    pub fn own_rule(&self) -> Option<&OwnRule> {
        self.attached("selection.rule")
    }

    /// The flowgraph file, if there is one.
    pub fn file(&self) -> Option<&Path> {
        self.file.as_ref().map(|(_, path)| &**path)
    }

    /// Resolves the path `text` of `key`. A path set in the flowgraph file is relative to that file.
    pub fn path(&self, key: &str, text: &str) -> PathBuf {
        match (&self.file, self.values.get(key)) {
            (Some((layer, file)), Some(value)) if value.layer == *layer => file.with_file_name(text),
            _ => text.into(),
        }
    }

    /// The flowgraph file, and the files that keys name.
    pub fn files(&self) -> Vec<PathBuf> {
        let key = "channel.measured";
        let named = self.values.get(key).map(|value| self.path(key, &value.text));
        self.file().map(Path::to_owned).into_iter().chain(named).filter(|path| path.exists()).collect()
    }

    /// Returns one warning for each flag or `--set` that has no effect, because a later one overrides it or
    /// `why_not` gives a reason for its key. A flag that sets several keys is reported only if none of them
    /// has an effect.
    pub fn unused(&self, why_not: impl Fn(&Entry) -> Option<String>) -> Vec<String> {
        let uses_air_frequency = || why_not(&keys::CHANNEL_AIR_FREQUENCY.entry).is_none();
        let reason = |(key, value): &(&str, Assignment)| match self.values.get(key) {
            Some(last) if last.text != value.text => Some(format!("{} overrides it", last.name(key))),
            _ if *key == keys::DEVICE_FREQUENCY.entry.name && uses_air_frequency() => None,
            _ => why_not(keys::find(key)?),
        };
        let by_flag = self.from_flags.chunk_by(|(_, a), (_, b)| a.origin == b.origin && a.origin != "--set");
        let warnings = by_flag.filter_map(|keys| {
            let reasons: Vec<_> = keys.iter().map(reason).collect::<Option<_>>()?;
            Some(format!("{} has no effect: {}", keys[0].1.name(keys[0].0), reasons[0]))
        });
        warnings.collect()
    }

    /// Builds an error for `problem`, prefixed with where each of `keys` was set, the latest first.
    pub fn blame(&self, keys: &[&str], problem: impl std::fmt::Display) -> Error {
        let mut values: Vec<_> = keys.iter().filter_map(|&key| self.values.get(key)).collect();
        values.sort_by_key(|value| std::cmp::Reverse(value.layer));
        let mut origins: Vec<_> = values.iter().map(|value| &*value.origin).collect();
        origins.dedup();
        Error::Invalid(if origins.is_empty() {
            problem.to_string()
        } else {
            format!("{}: {problem}", origins.join(" with "))
        })
    }
}
