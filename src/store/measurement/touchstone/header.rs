//! A Touchstone file's option line, and the keywords of version 2.

use num_complex::Complex64;

use super::Ports;
use crate::text::{shown, simplified};
use padsm_common::math::from_db;

/// The section of the file that a line belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Section {
    Header,
    Information,
    Network,
    /// The noise parameters, and whatever follows `[End]`.
    Rest,
}

/// How a pair of values gives a complex number.
#[derive(Clone, Copy, Debug)]
enum Notation {
    Decibels,
    Magnitude,
    Cartesian,
}

/// The part of the matrix that is stored. The other half of a triangular one is its mirror image.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Matrix {
    Full,
    Lower,
    Upper,
}

#[derive(Debug)]
pub struct Header {
    section: Section,
    has_options: bool,
    pub is_version_2: bool,
    /// The file's frequency unit, in Hz.
    pub hertz: f64,
    notation: Notation,
    pub ports: Option<usize>,
    pub frequencies: Option<usize>,
    matrix: Matrix,
    /// Whether a two-port has S21 before S12, as in version 1.
    s21_first: bool,
}

impl Default for Header {
    fn default() -> Self {
        Self {
            section: Section::Header,
            has_options: false,
            is_version_2: false,
            hertz: 1e9,
            notation: Notation::Magnitude,
            ports: None,
            frequencies: None,
            matrix: Matrix::Full,
            s21_first: true,
        }
    }
}

impl Header {
    /// Parses one line, with its comment removed, and returns the section to which it belongs.
    pub fn take(&mut self, line: &str) -> Result<Section, String> {
        let keyword = line.strip_prefix('[').and_then(|rest| rest.split_once(']'));
        match (self.section, keyword.map(|(name, value)| (simplified(name), value.trim()))) {
            (Section::Information, Some((name, _))) if name == "endinformation" => {
                self.section = Section::Header
            }
            (Section::Information | Section::Rest, _) => {}
            (_, Some((name, value))) => self.keyword(&name, value)?,
            _ if line.starts_with('#') => self.options(&line[1..])?,
            _ if !self.has_options => {
                return Err(format!(
                    "{} comes before any option line, such as \"# GHz S RI R 50\"; check that this is a Touchstone file",
                    shown(line)
                ));
            }
            // In version 2, numbers before the data are the ports' impedances.
            _ if self.is_version_2 => return Ok(self.section),
            _ => return Ok(Section::Network),
        }
        Ok(Section::Header)
    }

    /// Parses the `#` option line. The Touchstone specification says to ignore all but the first.
    fn options(&mut self, line: &str) -> Result<(), String> {
        if std::mem::replace(&mut self.has_options, true) {
            return Ok(());
        }
        for word in line.to_lowercase().split_whitespace() {
            match word {
                "hz" => self.hertz = 1.0,
                "khz" => self.hertz = 1e3,
                "mhz" => self.hertz = 1e6,
                "ghz" => self.hertz = 1e9,
                "thz" => self.hertz = 1e12,
                "db" => self.notation = Notation::Decibels,
                "ma" => self.notation = Notation::Magnitude,
                "ri" => self.notation = Notation::Cartesian,
                "y" | "z" | "g" | "h" => {
                    return Err(format!(
                        "the file holds {}-parameters; save it again with S-parameters",
                        word.to_uppercase()
                    ));
                }
                // Ignore the reference impedance (`R 50`): it is assumed to match the radios.
                _ if word == "s"
                    || word.trim_start_matches('r').chars().next().is_none_or(|c| c.is_ascii_digit()) => {}
                _ => {
                    return Err(format!(
                        "the option {} is not known; write the line as \"# GHz S RI R 50\"",
                        shown(word)
                    ));
                }
            }
        }
        Ok(())
    }

    fn keyword(&mut self, name: &str, value: &str) -> Result<(), String> {
        let count =
            || value.parse().map_err(|_| format!("{} is not a whole number; correct it", shown(value)));
        let choice = value.to_lowercase();
        match (name, choice.as_str()) {
            ("version", _) if value.starts_with('2') => self.is_version_2 = true,
            ("version", _) if value.starts_with('1') => {}
            ("version", _) => {
                return Err(format!("the version is {}; save the file as Touchstone 1 or 2", shown(value)));
            }
            ("numberofports", _) => self.ports = Some(count()?),
            ("numberoffrequencies", _) => self.frequencies = Some(count()?),
            ("twoportdataorder", "21_12" | "12_21") => self.s21_first = choice == "21_12",
            ("matrixformat", "full") => self.matrix = Matrix::Full,
            ("matrixformat", "lower") => self.matrix = Matrix::Lower,
            ("matrixformat", "upper") => self.matrix = Matrix::Upper,
            ("begininformation", _) => self.section = Section::Information,
            ("networkdata", _) => self.section = Section::Network,
            ("noisedata" | "end", _) => self.section = Section::Rest,
            ("reference" | "numberofnoisefrequencies", _) => {}
            ("mixedmodeorder", _) => {
                return Err("the file holds mixed-mode parameters; save it single-ended".into());
            }
            _ => {
                return Err(
                    "this keyword or its value is not known; correct it, or save the file as Touchstone 1"
                        .into(),
                );
            }
        }
        Ok(())
    }

    /// Returns the number of S-parameters (pairs of values) stored per frequency.
    pub fn pairs(&self, ports: usize) -> usize {
        if self.matrix == Matrix::Full { ports * ports } else { ports * (ports + 1) / 2 }
    }

    /// The index of an S-parameter among one frequency's pairs.
    pub fn index(&self, ports: usize, Ports { to, from }: Ports) -> usize {
        let (row, column) = (to - 1, from - 1);
        let (low, high) = (row.min(column), row.max(column));
        match self.matrix {
            Matrix::Full if ports == 2 && self.s21_first => column * ports + row,
            Matrix::Full => row * ports + column,
            Matrix::Lower => high * (high + 1) / 2 + low,
            Matrix::Upper => low * (2 * ports - low - 1) / 2 + high,
        }
    }

    pub fn value(&self, first: f64, second: f64) -> Complex64 {
        match self.notation {
            Notation::Decibels => Complex64::from_polar(from_db(first / 2.0), second.to_radians()),
            Notation::Magnitude => Complex64::from_polar(first, second.to_radians()),
            Notation::Cartesian => Complex64::new(first, second),
        }
    }
}
