//! The files of `flowgraphs/`, which are compiled in.

use std::path::Path;

use super::Builder;
use padsm_common::error::{Error, Result};

pub struct Shipped {
    pub file: &'static str,
    pub summary: &'static str,
    pub text: &'static str,
}

macro_rules! shipped {
    ($($file:literal: $summary:literal,)+) => {
        &[$(Shipped {
            file: $file,
            summary: $summary,
            text: include_str!(concat!("../../flowgraphs/", $file)),
        }),+]
    };
}

/// The names and texts of the flowgraphs that `--env` loads, which are the first of [`FILES`].
pub const SHIPPED: [(&str, &str); 7] = {
    let (mut shipped, mut index) = ([("", ""); 7], 0);
    while index < shipped.len() {
        shipped[index] = (FILES[index].name(), FILES[index].text);
        index += 1;
    }
    shipped
};

pub const FILES: &[Shipped] = shipped! {
    "office.toml": "the paper's indoor office; the default",
    "factory.toml": "the paper's indoor factory",
    "canyon.toml": "the paper's street canyon",
    "ideal.toml": "the paper's own model, with faultless hardware",
    "office-50.toml": "the office at the paper's 50 Msym/s, with echoes",
    "factory-50.toml": "the factory at the paper's 50 Msym/s, with echoes",
    "canyon-50.toml": "the canyon at the paper's 50 Msym/s, with echoes",
    "custom.toml": "a geometry of your own",
    "bench.toml": "a prototype on a bench: 8 taps on 1.2 m at 2.45 GHz",
    "crossing.toml": "a UE that crosses the canyon",
    "b210-sequencer.toml": "USRP B210 with a sequencer board, and a Pluto as the UE; the recommended bench",
    "b210-gpio.toml": "USRP B210, with the switch on its GPIO",
    "b210-to-pluto.toml": "USRP B210 with the switch on its GPIO, and a Pluto as the UE",
    "x310-sequencer.toml": "USRP X310, with a sequencer board",
    "x310-in-band.toml": "USRP X310 at 50 Msym/s without pauses, with the in-band FPGA core",
    "x310-50.toml": "USRP X310 at 50 Msym/s, with a sequencer board on its 10 MHz",
    "pluto-sequencer.toml": "ADALM-Pluto, with a sequencer board",
    "pluto-in-band.toml": "ADALM-Pluto, with the in-band FPGA core",
    "recording.grc": "for GNU Radio: shows a recording",
};

impl Shipped {
    /// Finds a shipped flowgraph by its name, with or without the extension.
    pub fn find(name: &str) -> Option<&'static Self> {
        FILES.iter().find(|shipped| [shipped.file, shipped.name()].contains(&name))
    }

    pub const fn name(&self) -> &'static str {
        let mut length = self.file.len() - 1;
        while self.file.as_bytes()[length] != b'.' {
            length -= 1;
        }
        self.file.split_at(length).0
    }
}

impl Builder {
    /// Adds the keys of the built-in flowgraph `name`. Its environment replaces any geometry set so far.
    pub fn add_shipped(&mut self, name: &str) -> Result<()> {
        let Some((_, text)) = SHIPPED.iter().find(|(known, _)| *known == name) else {
            let names = crate::text::list(SHIPPED.map(|(name, _)| name));
            return Err(Error::Invalid(format!("there is no built-in flowgraph {name:?}; use {names}")));
        };
        self.clear_geometry();
        self.add_toml(text, &format!("built-in {name}.toml"))
    }
}

/// Adds a flowgraph file. If the file is missing and a shipped flowgraph has its name, the error points to `padsm init`.
pub fn add_file(builder: &mut Builder, path: &Path) -> Result<()> {
    let namesake = path.file_name().and_then(|name| Shipped::find(name.to_str()?));
    match namesake.filter(|shipped| shipped.file.ends_with(".toml") && !path.exists()) {
        Some(shipped) => Err(Error::Invalid(format!(
            "there is no flowgraph {path:?}; `padsm init {}` writes the shipped one as {}",
            shipped.name(),
            shipped.file
        ))),
        None => builder.add_file(path),
    }
}

/// Returns a builder with the keys of the shipped flowgraph named `source`, or else of the file at that path.
pub fn named_or_file(source: &Path) -> Result<Builder> {
    let mut builder = Builder::default();
    match FILES.iter().find(|file| source == Path::new(file.name()) && file.file.ends_with(".toml")) {
        Some(file) => builder.add_toml(file.text, &format!("built-in {}", file.file))?,
        None if source.components().count() == 1 && source.extension().is_none() && !source.exists() => {
            let names = crate::text::list(
                FILES.iter().filter(|file| file.file.ends_with(".toml")).map(Shipped::name),
            );
            return Err(Error::Invalid(format!(
                "there is no flowgraph {source:?}; give a file, or one of {names}"
            )));
        }
        None => builder.add_file(source)?,
    }
    Ok(builder)
}
