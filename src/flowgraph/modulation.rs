//! The keys that define the modulation: Nt, the PSK order and the codebook.

use super::Builder;
use crate::settings::keys::{MODEM_CODEBOOK, MODEM_NT, MODEM_PSK};
use padsm_common::error::Result;
use padsm_phy::modem::Modulation;

const NT: &str = MODEM_NT.entry.name;
const CODEBOOK: &str = MODEM_CODEBOOK.entry.name;

impl Builder {
    pub(super) fn modulation(&self) -> Result<Modulation> {
        let (nt, paper) = (self.get(MODEM_NT)?, Modulation::default());
        let psk = self.get(MODEM_PSK)?.unwrap_or(paper.psk());
        let Some(rows) = self.get(MODEM_CODEBOOK)? else {
            return Modulation::new(nt.unwrap_or(paper.nt()), psk);
        };
        let length = rows[0].len();
        if let Some(nt) = nt.filter(|&nt| nt != length && !self.yields_to(NT, CODEBOOK)) {
            let problem = format!(
                "the codebook orders {length} taps but nt is {nt}; change modem.nt to match, or leave \
                 modem.nt out"
            );
            return Err(self.blame(&[CODEBOOK, NT], problem));
        }
        Modulation::new(length, psk)?.with_codebook(&rows).map_err(|error| self.blame(&[CODEBOOK], error))
    }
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
