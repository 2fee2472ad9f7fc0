//! Touchstone 1 and 2, in which network analysers and field solvers save S-parameters.

mod header;

use std::path::Path;

use num_complex::Complex64;

use super::cells::level;
use super::transmission::Transmission;
use crate::text;
use crate::text::shown;
use header::{Header, Section};
use padsm_common::error::{Error, Result, require};

const SIZE_LIMIT: u64 = 64 << 20;
/// Number of values on a line of a two-port's noise parameters.
const NOISE_VALUES: usize = 5;

/// The two ports of an S-parameter, counted from 1: S21 goes from port 1 to port 2.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ports {
    pub to: usize,
    pub from: usize,
}

/// A file's network data.
#[derive(Debug)]
pub struct Touchstone {
    header: Header,
    ports: usize,
    /// All numbers in the order of the file: each frequency, followed by a pair of values for each
    /// S-parameter.
    values: Vec<f64>,
}

/// One line of network data: its line number, and how many values it holds.
type Line = (usize, usize);

impl Touchstone {
    pub fn read(path: &Path) -> Result<Self> {
        let extension = path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
        let ports = extension.strip_prefix('s').and_then(|rest| rest.strip_suffix('p')?.parse().ok());
        Self::parse(&text::read(path, "Touchstone file", SIZE_LIMIT)?, ports).map_err(super::in_file(path))
    }

    /// Parses a Touchstone file. `named_ports` is the port count from its extension, such as 2 for `.s2p`.
    /// Each error starts with a line number.
    fn parse(text: &str, named_ports: Option<usize>) -> Result<Self> {
        let (mut header, mut values, mut lines) = (Header::default(), Vec::new(), Vec::<Line>::new());
        for (line, number) in text.lines().zip(1..) {
            // Strip the `!` comment, and also Ctrl-Z, with which DOS programs end a file.
            let content =
                line.split('!').next().unwrap_or("").trim_matches(|c: char| c.is_whitespace() || c == '\x1a');
            let at_line = |problem| Error::Invalid(format!("line {number}: {problem}"));
            if content.is_empty() || header.take(content).map_err(at_line)? != Section::Network {
                continue;
            }
            let before = values.len();
            for word in words(content) {
                let value = word.parse().ok().filter(|value: &f64| value.is_finite());
                let value =
                    value.or_else(|| level(word).filter(|(_, unit)| unit.is_empty()).map(|(value, _)| value));
                values.push(
                    value.ok_or_else(|| at_line(format!("{} is not a number; correct it", shown(word))))?,
                );
            }
            lines.extend((values.len() > before).then_some((number, values.len() - before)));
        }
        require!(!lines.is_empty(), "line 1: there is no network data; check that this is a Touchstone file");
        let ports = header.ports.or(named_ports).unwrap_or_else(|| ports_by_layout(&lines));
        require!(
            (2..=1024).contains(&ports),
            "line {}: the file has {ports} ports; padsm needs 2 to 1024, to read the transmission from a \
             tap to an antenna",
            lines[0].0
        );
        let mut file = Self { header, ports, values };
        file.check_records(&lines)?;
        Ok(file)
    }

    pub fn ports(&self) -> usize {
        self.ports
    }

    /// The number of values in one frequency's record, the frequency included.
    fn record_length(&self) -> usize {
        1 + 2 * self.header.pairs(self.ports)
    }

    /// Checks that each frequency starts a line and has all its values, and drops version 1's noise parameters.
    fn check_records(&mut self, lines: &[Line]) -> Result<()> {
        let (length, ports, mut taken, mut began) = (self.record_length(), self.ports, 0, 0);
        let mismatch = |began: usize, count: usize| {
            Error::Invalid(format!(
                "line {began}: this frequency has {count} values, and with {ports} ports it needs {length}; \
                 check that the file is whole, and that its name gives the right number of ports"
            ))
        };
        for &(line, count) in lines {
            if taken % length == 0 {
                // In version 1, noise parameters follow the S-parameters with no keyword. They are recognised
                // by the frequency starting again.
                let goes_back = taken > 0 && self.values[taken] <= self.values[taken - length];
                if !self.header.is_version_2 && ports == 2 && count == NOISE_VALUES && goes_back {
                    break;
                }
                require!(self.values[taken] >= 0.0, "line {line}: the frequency is negative; correct it");
                began = line;
            }
            if taken % length + count > length {
                return Err(mismatch(began, if taken % length > 0 { taken % length } else { count }));
            }
            taken += count;
        }
        if taken % length > 0 {
            return Err(mismatch(began, taken % length));
        }
        self.values.truncate(taken);
        let (found, stated) = (taken / length, self.header.frequencies.unwrap_or(taken / length));
        require!(
            found == stated,
            "line {began}: the file ends with frequency {found} of the {stated} that it states in [Number \
             of Frequencies]; save it again"
        );
        Ok(())
    }

    /// Extracts one S-parameter at every frequency. The error is a fragment, to which the caller adds the
    /// file's name.
    pub fn transmission(&self, ports: Ports) -> std::result::Result<Transmission, String> {
        if let Some(port) = [ports.to, ports.from].into_iter().find(|port| !(1..=self.ports).contains(port)) {
            return Err(format!("there is no port {port}; use 1 to {}", self.ports));
        }
        let first = 1 + 2 * self.header.index(self.ports, ports);
        let point = |record: &[f64]| -> (f64, Complex64) {
            (record[0] * self.header.hertz, self.header.value(record[first], record[first + 1]))
        };
        Transmission::new(self.values.chunks(self.record_length()).map(point).collect())
    }
}

/// Splits a line into its numbers. Some programs write decimal commas and others separate values with commas,
/// so a comma is a separator only if the line has a decimal point.
fn words(line: &str) -> impl Iterator<Item = &str> {
    let commas_separate = line.contains('.');
    let words = line.split(move |c: char| c.is_whitespace() || c == ';' || c == ',' && commas_separate);
    words.map(|word| word.trim_end_matches(',')).filter(|word| !word.is_empty())
}

/// Infers the port count of a version 1 file whose name does not give it, from the length of its first
/// record. A record starts at a line with an odd number of values.
fn ports_by_layout(lines: &[Line]) -> usize {
    let more = lines[1..].iter().map(|&(_, count)| count).take_while(|count| count % 2 == 0);
    ((lines[0].1 + more.sum::<usize>()) / 2).isqrt()
}

#[cfg(test)]
mod tests;
