//! What a curve varies: the key along its x axis, and an optional second key with a line for each value.

use padsm_common::error::{Error, Result, require};
use serde_json::Value;

use crate::flowgraph::{Flowgraph, Variable, keys};
use crate::results::Record;

/// The second key of a family of curves. Unlike the first, it need not be numeric.
#[derive(Clone, Copy, Debug)]
pub enum Family {
    Numeric(Variable),
    Words(&'static str),
}

impl Family {
    /// Reads `KEY=LIST`, and returns the values as a point saves them.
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

    /// The one key with this name, which may lack its section.
    fn words(name: &str) -> Option<Self> {
        let name = name.trim().to_lowercase().replace('-', "_");
        let is_named =
            |key: &&str| *key == name || key.split_once('.').is_some_and(|(_, short)| short == name);
        match Vec::from_iter(keys::all().map(|key| key.name).filter(is_named))[..] {
            [key] => Some(Self::Words(key)),
            _ => None,
        }
    }

    /// The family of a saved point with that point's value, if the curve has a family.
    pub fn of_point(record: Record) -> Result<Option<(Self, Value)>> {
        let Some(key) = record.text("family")? else { return Ok(None) };
        if let (Ok(variable), Ok(Some(value))) =
            (Variable::named(&key, record.text("family_unit")?.as_deref()), record.number("family_value"))
        {
            return Ok(Some((Self::Numeric(variable), value.into())));
        }
        let family =
            Self::words(&key).ok_or_else(|| Error::Invalid("family is not a key; restore it".into()))?;
        Ok(Some((family, record.required_text("family_value")?.into())))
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

    /// The name of one line, such as `speed = 3 m/s`.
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
    /// The value on the x axis, and the line of the family.
    pub value: f64,
    pub line: Option<(Family, Value)>,
    /// The true Es/N0 that the power is set for, if either key is `snr`.
    pub snr_db: Option<f64>,
    /// Both keys with their values, for messages.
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
            flowgraph = match (family, word.as_f64()) {
                (Family::Numeric(variable), Some(number)) => base.at(*variable, number)?,
                _ => base.with(&[&format!("{}={}", family.key(), word.as_str().unwrap_or_default())])?,
            };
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
