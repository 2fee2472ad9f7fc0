//! A command's result, in both its human-readable and its JSON form.

use std::fmt::Display;
use std::io::{self, Write};
use std::path::Path;

use serde::Serialize;
use serde_json::{Map, Value};

use crate::files::Output;

/// The version of the JSON objects. Adding a key does not change the version.
const VERSION: u32 = 1;
const LABEL_WIDTH: usize = 13;

pub struct Report {
    pub text: String,
    pub json: Map<String, Value>,
    /// What is needed to merge runs on separate seeds: the first seed, the number of seeds, and each point's
    /// raw totals.
    pub sums: Option<(u64, u64, Vec<Value>)>,
    /// Whether data was lost or a limit was exceeded. This gives exit status 1.
    pub data_missing: bool,
    /// Whether the run did not finish, so that its pictures keep `.partial` in their names.
    pub cut_short: bool,
    /// Whether to print the text to standard error, because standard output carries data.
    pub beside_data: bool,
}

impl Report {
    pub fn new() -> Self {
        let json = Map::from_iter([("version".into(), VERSION.into())]);
        Self {
            text: String::new(),
            json,
            sums: None,
            data_missing: false,
            cut_short: false,
            beside_data: false,
        }
    }

    /// Adds text under a label. Further lines are indented to match.
    pub fn line(&mut self, label: &str, text: impl Display) {
        for (index, line) in text.to_string().lines().enumerate() {
            let line = format!("{:LABEL_WIDTH$}{line}", if index == 0 { label } else { "" });
            self.text.extend([line.trim_end(), "\n"]);
        }
    }

    /// Adds `text` without a label or indentation, for tables that need the whole width.
    pub fn table(&mut self, text: String) {
        self.text += &text;
    }

    /// Adds a key to the JSON object.
    pub fn key(&mut self, key: &str, value: impl Into<Value>) {
        self.json.insert(key.into(), value.into());
    }

    /// Adds the keys of a job's result.
    pub fn keys(&mut self, result: &impl Serialize) {
        match serde_json::to_value(result) {
            Ok(Value::Object(keys)) => self.json.extend(keys),
            _ => unreachable!("a job's result is a struct"),
        }
    }

    pub fn print(self, json: bool) -> anyhow::Result<u8> {
        let text = if json { format!("{}\n", Value::Object(self.json)) } else { self.text };
        match self.beside_data {
            true => io::stderr().write_all(text.as_bytes())?,
            false => Output::create(Path::new("-"))?.put(text.as_bytes())?,
        }
        Ok(self.data_missing.into())
    }
}
