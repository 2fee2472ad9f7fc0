//! What a curve varies: the key along its x axis, and an optional second key with a line for each value.

use padsm_common::error::{Error, Result, require};
use serde_json::Value;

use crate::flowgraph::{Flowgraph, Variable, keys};
use crate::results::Record;

/// The second key that is varied, which gives one line for each of its values. Unlike the first key, it need
/// not be numeric.
#[derive(Clone, Copy, Debug)]
pub enum Family {
    Numeric(Variable),
    Words(&'static str),
}

impl Family {
    /// Parses `KEY=LIST`. Returns the key, and its values in the JSON form in which points are saved.
    pub fn parse(text: &str) -> Result<(Self, Vec<Value>)> {
        let problem = match Variable::parse(text) {
            Ok((variable, values)) => {
                return Ok((Self::Numeric(variable), values.into_iter().map(Value::from).collect()));
            }
            Err(problem) => problem,
        };
        let found = text.split_once('=').and_then(|(name, list)| Some((Self::words(name)?, list)));
        let (family, list) = found.ok_or(problem)?;
        Ok((family, list.split(',').map(|word| word.trim().into()).collect()))
    }

    /// Looks up a non-numeric key by `name`, with or without its section. Returns `None` unless exactly one
    /// key matches.
    fn words(name: &str) -> Option<Self> {
        let name = name.trim().to_lowercase().replace('-', "_");
        let is_named =
            |key: &&str| *key == name || key.split_once('.').is_some_and(|(_, short)| short == name);
        match Vec::from_iter(keys::all().map(|key| key.name).filter(is_named))[..] {
            [key] => Some(Self::Words(key)),
            _ => None,
        }
    }

    /// Reads the family key and its value from a saved point. Returns `None` if the curve has only one line.
    pub fn of_point(record: Record) -> Result<Option<(Self, Value)>> {
        let Some(key) = record.text("family")? else { return Ok(None) };
        if let (Ok(variable), Ok(Some(value))) =
            (Variable::named(&key, record.text("family_unit")?.as_deref()), record.number("family_value"))
        {
            return Ok(Some((Self::Numeric(variable), value.into())));
        }
        let family = Self::words(&key).ok_or_else(|| {
            Error::Invalid(
                "the key of the saved curve's second --vary is not a key of padsm; restore the file, or \
                 run the curve again"
                    .into(),
            )
        })?;
        Ok(Some((family, record.required_text("family_value")?.into())))
    }

    /// Returns the flowgraph of one line of the family: `base` with the family's key set to `value`.
    pub fn apply(self, base: &Flowgraph, value: &Value) -> Result<Flowgraph> {
        match (self, value.as_f64()) {
            (Self::Numeric(variable), Some(number)) => base.at(variable, number),
            _ => base.with(&[&format!("{}={}", self.key(), value.as_str().unwrap_or_default())]),
        }
    }

    pub fn key(self) -> &'static str {
        match self {
            Self::Numeric(variable) => variable.key,
            Self::Words(key) => key,
        }
    }

    pub fn unit(self) -> &'static str {
        if let Self::Numeric(variable) = self { variable.unit() } else { "" }
    }

    /// The flowgraph's key that the family sets.
    pub fn setting(self) -> &'static str {
        if let Self::Numeric(variable) = self { variable.setting() } else { self.key() }
    }

    /// Returns the label of the line for `value`, such as `speed = 3 m/s`.
    pub fn spell(self, value: &Value) -> String {
        let text = match (self, value.as_f64()) {
            (Self::Numeric(variable), Some(number)) => variable.spell(number),
            _ => format!("{} = {}", self.key(), value.as_str().unwrap_or_default()),
        };
        let section = self.key().find('.').map_or(0, |dot| dot + 1);
        text[section..].into()
    }
}

/// The set-up of one point.
pub struct PointSetup {
    pub flowgraph: Flowgraph,
    /// The point's value on the x axis. `line` is the second key and its value, in a family of curves.
    pub value: f64,
    pub line: Option<(Family, Value)>,
    /// The true Es/N0 for which the transmit power is set, if either varied key is `snr`.
    pub snr_db: Option<f64>,
    /// The varied keys and their values as text, which names this point in messages.
    pub name: String,
}

impl PointSetup {
    pub fn new(
        base: &Flowgraph,
        variable: Variable,
        value: f64,
        line: Option<(Family, Value)>,
    ) -> Result<Self> {
        let (mut flowgraph, mut name) = (base.clone(), variable.spell(value));
        let mut snr_db = (variable.key == Variable::SNR).then_some(value);
        if let Some((family, word)) = &line {
            let both = [variable.key, family.key()];
            require!(both[0] != both[1], "--vary names {} twice; vary two different keys", both[0]);
            require!(
                !both.contains(&Variable::SNR) || !both.iter().any(|key| Variable::SETTING_SNR.contains(key)),
                "--vary: {} and {} both set the SNR; vary one of them",
                both[0],
                both[1]
            );
            flowgraph = family.apply(base, word)?;
            snr_db = snr_db.or(word.as_f64().filter(|_| family.key() == Variable::SNR));
            name = format!("{name}, {}", family.spell(word));
        }
        let flowgraph = flowgraph.at(variable, value)?;
        if let Some(db) = snr_db {
            require!(
                (-50.0..=100.0).contains(&db),
                "--vary: an SNR of {db} dB is out of range; use -50 to 100"
            );
            require!(
                flowgraph.setup.noise_dbm().is_some(),
                "--vary: an SNR needs noise; set radio.noise_figure"
            );
        }
        Ok(Self { flowgraph, value, line, snr_db, name })
    }
}
