//! Converts Python values to the text that flowgraph keys and command-line flags take.

use std::io;

use padsm::OwnRule;
use padsm::command::FlagValue;
use padsm::jobs::Cancel;
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyBytes, PyMapping, PyString};

use crate::arrays::{self, Any};
use crate::channel::Channel;
use crate::work::invalid;

/// The deepest nesting of any value, which is a codebook inside `set=`.
const DEEPEST: usize = 3;
/// The longest accepted list. It is longer than any key or flag needs.
const LONGEST: usize = 10_000;

/// A mapping of keys or flags. Entries that are `None` are left out.
#[derive(Default)]
pub struct Keywords {
    pub values: Vec<(String, FlagValue)>,
    /// The two settings that cannot be expressed as text: a `Channel` object and a Python selection rule.
    /// Each overrides a placeholder in `values`.
    pub channel: Option<padsm::Channel>,
    pub rule: Option<Py<PyAny>>,
}

impl Keywords {
    pub fn read(mapping: &Any) -> PyResult<Self> {
        let mut keywords = Self::default();
        keywords.values = keywords.entries(mapping, DEEPEST)?;
        Ok(keywords)
    }

    /// Each entry as `key=value`.
    pub fn settings(&self) -> Vec<String> {
        settings(&self.values)
    }

    fn entries(&mut self, mapping: &Any, depth: usize) -> PyResult<Vec<(String, FlagValue)>> {
        let Ok(mapping) = mapping.cast::<PyMapping>() else {
            return invalid(
                "the settings are not a mapping; give a dict such as {\"radio.power\": \"5 dBm\"}",
            );
        };
        let mut entries = Vec::new();
        for item in mapping.items()? {
            let (key, item): (Any, Any) = item.extract()?;
            if !item.is_none() {
                let key = key.str()?.to_cow()?.into_owned();
                let value = self.value(&key, &item, depth)?;
                entries.push((key, value));
            }
        }
        Ok(entries)
    }

    fn value(&mut self, key: &str, given: &Any, depth: usize) -> PyResult<FlagValue> {
        let py = given.py();
        let check_key = |what: &str, [setting, flag]: [&str; 2]| match [setting, flag]
            .iter()
            .any(|name| name.eq_ignore_ascii_case(key.trim()))
        {
            true => Ok(()),
            false => invalid(format!("{key} cannot be {what}; give that as {setting}, or as {flag}")),
        };
        if let Ok(channel) = given.cast::<Channel>() {
            check_key("a channel", ["channel.measured", "measured"])?;
            return Ok(FlagValue::Text(self.channel.insert(channel.get().0.clone()).name()));
        }
        if given.is_callable() {
            check_key("a function", ["selection.rule", "select"])?;
            self.rule = Some(given.clone().unbind());
            return Ok(FlagValue::Text("rssi".into()));
        }
        if given.is_instance_of::<PyBytes>() || given.hasattr("__fspath__")? {
            return Ok(FlagValue::Text(py.import("os")?.call_method1("fsdecode", (given,))?.extract()?));
        }
        if given.is_instance_of::<PyBool>() || given.is_instance(&py.import("numpy")?.getattr("bool_")?)? {
            return given.is_truthy().map(FlagValue::Switch);
        }
        let items = given.try_iter().ok().filter(|_| !given.is_instance_of::<PyString>());
        let Some(items) = items else { return Ok(FlagValue::Text(given.str()?.extract()?)) };
        if depth == 0 {
            return invalid(format!("{key} has lists within lists too deep for any setting; flatten it"));
        }
        if given.cast::<PyMapping>().is_ok() {
            return Ok(FlagValue::List(settings(&self.entries(given, depth - 1)?)));
        }
        let items = items.take(LONGEST + 1).map(|item| self.value(key, &item?, depth - 1));
        let items = items.collect::<PyResult<Vec<_>>>()?;
        if items.len() > LONGEST {
            return invalid(format!("{key} has over {LONGEST} values; give a shorter list"));
        }
        Ok(match items.first() {
            Some(FlagValue::List(_)) => {
                let rows = Vec::from_iter(items.iter().map(|row| format!("[{}]", spell(row))));
                FlagValue::Text(format!("[{}]", rows.join(",")))
            }
            _ => FlagValue::List(items.iter().map(spell).collect()),
        })
    }
}

fn settings(entries: &[(String, FlagValue)]) -> Vec<String> {
    entries.iter().map(|(key, value)| format!("{key}={}", spell(value))).collect()
}

fn spell(value: &FlagValue) -> String {
    match value {
        FlagValue::Switch(on) => on.to_string(),
        FlagValue::Text(text) => text.clone(),
        FlagValue::List(items) => items.join(","),
    }
}

/// A selection rule that calls `function(rssi_db, nt)`. If the function fails, the rule sets `cancel`.
pub fn rule(function: &Any, cancel: &Cancel) -> PyResult<OwnRule> {
    let name = function
        .getattr("__name__")
        .or_else(|_| function.get_type().name().map(Bound::into_any))?
        .to_string();
    let function = function.clone().unbind();
    Ok(OwnRule::new(&name, cancel.clone(), move |levels: &[f64], nt: usize| {
        let call = |py: Python| {
            let taps = function.bind(py).call1((arrays::flat(py, levels.to_vec()), nt))?;
            arrays::indices(&taps, "the list of taps that the selection rule gave")
        };
        Python::attach(call).map_err(io::Error::other)
    }))
}
