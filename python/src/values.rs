//! Python's values as those of keys and flags.

use std::io;

use padsm::bindings::{OwnRule, Value};
use padsm::jobs::Cancel;
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyBytes, PyMapping, PyString};

use crate::arrays::{self, Any};
use crate::channel::Channel;
use crate::work::invalid;

/// A codebook in a table is the deepest value there is.
const DEEPEST: usize = 3;
/// More items than any list of a key or a flag has.
const LONGEST: usize = 10_000;

/// The keys and values of a mapping, but for those that are `None`. `cancel` is that of the job which gets them.
pub fn table(mapping: &Any, cancel: &Cancel) -> PyResult<Vec<(String, Value)>> {
    entries(mapping, cancel, DEEPEST + 1)
}

fn entries(mapping: &Any, cancel: &Cancel, depth: usize) -> PyResult<Vec<(String, Value)>> {
    let Ok(mapping) = mapping.cast::<PyMapping>() else {
        return invalid("the settings are not a mapping; give a dict such as {\"radio.power\": \"5 dBm\"}");
    };
    let mut entries = Vec::new();
    for item in mapping.items()? {
        let (key, item): (Any, Any) = item.extract()?;
        if !item.is_none() {
            let key = key.str()?.to_cow()?.into_owned();
            let value = value(&key, &item, cancel, depth - 1)?;
            entries.push((key, value));
        }
    }
    Ok(entries)
}

fn value(key: &str, given: &Any, cancel: &Cancel, depth: usize) -> PyResult<Value> {
    let py = given.py();
    if let Ok(channel) = given.cast::<Channel>() {
        return Ok(Value::Channel(channel.get().0.clone()));
    }
    if given.is_callable() {
        return rule(given, cancel).map(Value::Rule);
    }
    if given.is_instance_of::<PyBytes>() || given.hasattr("__fspath__")? {
        return Ok(Value::Text(py.import("os")?.call_method1("fsdecode", (given,))?.extract()?));
    }
    if given.is_instance_of::<PyBool>() || given.is_instance(&py.import("numpy")?.getattr("bool_")?)? {
        return given.is_truthy().map(Value::Switch);
    }
    let items = given.try_iter().ok().filter(|_| !given.is_instance_of::<PyString>());
    let Some(items) = items else { return Ok(Value::Text(given.str()?.extract()?)) };
    if depth == 0 {
        return invalid(format!("{key} has lists within lists too deep for any setting; flatten it"));
    }
    if given.cast::<PyMapping>().is_ok() {
        return entries(given, cancel, depth).map(Value::Table);
    }
    let items = items.take(LONGEST + 1).map(|item| value(key, &item?, cancel, depth - 1));
    match items.collect::<PyResult<Vec<_>>>()? {
        items if items.len() > LONGEST => invalid(format!("{key} has over {LONGEST} values; give fewer")),
        items => Ok(Value::List(items)),
    }
}

/// A selection rule that calls `function(rssi_db, nt)`.
pub fn rule(function: &Any, cancel: &Cancel) -> PyResult<OwnRule> {
    let name = function
        .getattr("__name__")
        .or_else(|_| function.get_type().name().map(Bound::into_any))?
        .to_string();
    let function = function.clone().unbind();
    Ok(OwnRule::new(&name, cancel.clone(), move |levels, nt| {
        let call = |py: Python| {
            let taps = function.bind(py).call1((arrays::flat(py, levels.to_vec()), nt))?;
            arrays::indices(&taps, "what the selection rule gave")
        };
        Python::attach(call).map_err(io::Error::other)
    }))
}
