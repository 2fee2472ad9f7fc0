//! The keys that define the modulation: Nt, the PSK order and the codebook.

use super::Builder;
use crate::settings::keys::*;
use padsm_common::error::Result;
use padsm_phy::modem::{Modem, Modulation, Pilots};

const NT: &str = MODEM_NT.entry.name;
const CODEBOOK: &str = MODEM_CODEBOOK.entry.name;
const PSK: &str = MODEM_PSK.entry.name;
const SCHEME: &str = MODEM_SCHEME.entry.name;

/// SM's PSK order in the paper, which gives it 4 bits per slot on four taps.
const SM_PSK: usize = 4;
/// The minimum of the default pilot interval, in slots. At a low symbol rate the paper's 0.5 ms would leave
/// no room for data between the pilots.
const LEAST_PILOT_INTERVAL: f64 = 100.0;

impl Builder {
    /// The scheme with its pilots, and the modulation that it sends.
    pub(super) fn modem(&self) -> Result<(Modem, Modulation)> {
        let modem = self.get(MODEM_SCHEME)?;
        if modem != Modem::Dsm && self.get(MODEM_WIDEBAND)? == Some(true) {
            let problem = format!(
                "the scheme {} has only plain frames; set modem.wideband = false, or use the scheme dsm",
                modem.name()
            );
            return Err(self.blame(&[SCHEME, MODEM_WIDEBAND.entry.name], problem));
        }
        let (count, interval) = (self.get(MODEM_PILOTS)?, self.get(MODEM_PILOT_INTERVAL)?);
        let (baseline, nt): (fn(Pilots) -> Modem, _) = match modem {
            Modem::Sm(_) => (Modem::Sm, self.get(MODEM_NT)?.unwrap_or(Modulation::default().nt())),
            Modem::Qam(_) => (Modem::Qam, 1),
            _ => return Ok((modem, self.modulation()?)),
        };
        if !nt.is_power_of_two() {
            let problem = format!(
                "spatial modulation cannot number {nt} taps with bits, since that is not a power of two; \
                 use 1, 2 or 4 taps"
            );
            return Err(self.blame(&[SCHEME, NT], problem));
        }
        // Use `modem.psk` only if it was set explicitly, because the default stored in a saved result is
        // PA-DSM's order and not SM's.
        let psk = self.get(MODEM_PSK)?.filter(|_| self.is_set(PSK)).unwrap_or(SM_PSK);
        let rate = self.get(WAVEFORM_SYMBOL_RATE)?;
        let slots = interval
            .map_or((crate::paper::PILOT_INTERVAL * rate).max(LEAST_PILOT_INTERVAL), |time| time * rate);
        let keys = [MODEM_PILOTS.entry.name, MODEM_PILOT_INTERVAL.entry.name];
        let modem = baseline(Pilots::new(count, slots, nt).map_err(|error| self.blame(&keys, error))?);
        Ok((modem, modem.modulation(Modulation::new(nt, psk)?)))
    }

    fn modulation(&self) -> Result<Modulation> {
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
