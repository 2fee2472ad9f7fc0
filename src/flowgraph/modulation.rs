//! The keys of the modem's alphabet: its taps, its PSK order and its codebook.

use super::keys::CODEBOOK;
use super::{Builder, units};
use padsm_common::error::Result;
use padsm_phy::modem::{MAX_NT, Modulation};

const NT: &str = "modem.nt";

impl Builder {
    pub(super) fn modulation(&self) -> Result<Modulation> {
        let psk = self.psk("modem.psk")?;
        let nt = self.count(NT, units::PLAIN, [1, MAX_NT])?;
        let Some(rows) = self.unless(CODEBOOK, "paper", rows)? else { return Modulation::new(nt, psk) };
        let length = rows[0].len();
        if length != nt && !self.yields_to(NT, CODEBOOK) {
            let problem =
                format!("the codebook orders {length} taps but nt is {nt}; change modem.nt, or leave it out");
            return Err(self.blame(&[CODEBOOK, NT], problem));
        }
        Modulation::new(length, psk)?.with_codebook(&rows).map_err(|error| self.blame(&[CODEBOOK], error))
    }
}

/// Rows as the paper writes them, `012 120`, or as lists, `[0, 1, 2], [1, 2, 0]`. There is at least one.
fn rows(text: &str) -> std::result::Result<Vec<Vec<usize>>, String> {
    const BRACKETS: [char; 5] = ['[', ']', '(', ')', ';'];
    let is_gap = |sign: char| sign.is_whitespace() || [',', '"', '\''].contains(&sign);
    let has_lists = text.contains(BRACKETS);
    let parts = text.split(|sign| if has_lists { BRACKETS.contains(&sign) } else { is_gap(sign) });
    let row = |part: &str| {
        part.chars().filter(|&sign| !is_gap(sign)).map(|sign| Some(sign.to_digit(10)? as usize)).collect()
    };
    let rows: Option<Vec<Vec<usize>>> = parts.filter(|part| !part.chars().all(is_gap)).map(row).collect();
    // Single digits with no brackets are one list that has lost its rows.
    let is_sound = |rows: &Vec<Vec<usize>>| {
        rows.first().is_some_and(|row| row.len() <= MAX_NT && (row.len() > 1 || rows.len() == 1))
    };
    rows.filter(is_sound).ok_or_else(|| {
        format!("is not a list of orders of up to {MAX_NT} taps; write [[0, 1, 2], [1, 2, 0]] or \"012 120\"")
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::blocks::codebook;

    fn build(file: &str, settings: &[&str]) -> Result<Vec<Vec<usize>>> {
        let mut builder = Builder::default();
        builder.add_toml(file, "own.toml")?;
        builder.add_settings(settings)?;
        Ok(codebook(builder.build()?.modulation))
    }

    #[test]
    fn a_codebook_is_read_however_it_is_written() {
        for written in [
            "[[0, 1, 2],\n [1, 2, 0],\n]",
            "\"012 120\"",
            "['012', '120']",
            "\"(0, 1, 2), (1, 2, 0)\"",
            "'0 1 2; 1 2 0'",
        ] {
            let rows = [[0, 1, 2], [1, 2, 0]];
            assert_eq!(build(&format!("[modem]\ncodebook = {written}"), &[]).unwrap(), rows);
            assert_eq!(build("[modem]\nnt = 4", &[&format!("modem.codebook={written}")]).unwrap(), rows);
        }
        assert_eq!(build("[modem]\ncodebook = [[1, 0]]", &[]).unwrap(), [[1, 0]]);
    }

    #[test]
    fn a_wrong_codebook_is_refused_at_its_line() {
        for (keys, problem) in [
            ("codebook = [[0, 1], [2, 1, 2, 0]]", "row 1 of the codebook is no order of 2 taps"),
            ("codebook = [0, 1, 2, 1, 2, 0]", "is not a list of orders"),
            ("codebook = [[0, 1], [1, -0.5]]", "is not a list of orders"),
            ("codebook = []", "is not a list of orders"),
            ("codebook = [[1, 2, 3], [2, 3, 1]]", "write each of 0 to 2 once"),
            ("codebook = '012 120'\nnt = 4", "orders 3 taps but nt is 4"),
        ] {
            let message = build(&format!("[modem]\n{keys}"), &[]).unwrap_err().to_string();
            assert!(message.contains("own.toml, line 2") && message.contains(problem), "{message}");
        }
        assert!(build("", &["modem.nt=4", "modem.codebook=012 120"]).is_err());
    }
}
