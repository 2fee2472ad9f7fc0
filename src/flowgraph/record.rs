//! A flowgraph as a saved curve holds it: the text of every key that was set.

use std::path::Path;

use serde_json::{Map, Value, json};

use super::{Builder, Flowgraph};
use padsm_common::error::Result;

const MEASURED: &str = "channel.measured";

impl Flowgraph {
    /// The keys of its files, and those that were set on top of them.
    pub(crate) fn record(&self) -> [Map<String, Value>; 2] {
        [false, true].map(|given| {
            let keys = self.builder.texts().filter(|(key, _)| self.is_given(key) == given);
            let entry = |(key, text): (&str, &str)| match key {
                MEASURED if self.measured.is_none() => (key.to_owned(), json!(false)),
                MEASURED => (key.into(), json!(self.builder.path(key, text).to_string_lossy())),
                _ => (key.into(), json!(text)),
            };
            keys.map(entry).collect()
        })
    }

    /// The file that it was read from, if any.
    pub(crate) fn file(&self) -> Option<&Path> {
        self.builder.file()
    }
}

impl Builder {
    /// Adds one of the parts of a [record](Flowgraph::record): the files', or what was `given` on top.
    /// `resolve` finds the file that a path there means.
    pub fn add_record(
        &mut self,
        record: &Map<String, Value>,
        given: bool,
        resolve: impl Fn(&str) -> String,
    ) -> Result<()> {
        for (key, value) in record {
            let text = match (&**key, value) {
                (MEASURED, Value::Bool(false)) => "off".into(),
                (MEASURED, Value::String(path)) => resolve(path),
                (_, Value::String(text)) => text.clone(),
                (_, other) => other.to_string(),
            };
            self.add(key, &text, if given { "set" } else { "flowgraph" }.into())?;
        }
        if !given {
            self.end_file();
        }
        Ok(())
    }
}
