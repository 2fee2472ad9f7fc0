//! The benchmark loops of the wideband (equalising) receiver's stages. Each runs on the workload's first
//! frame.

use std::hint::black_box;

use super::{NOT_DECODED, Workload, ensure, not_decoded};
use crate::flowgraph::Flowgraph;
use padsm_common::error::Result;
use padsm_phy::chain::Demapper;
use padsm_phy::sync::{Equaliser, Lock, Preamble, Search, WidebandAcquirer};

impl Workload<'_> {
    fn wideband_acquirer(&self) -> (Search, WidebandAcquirer) {
        let Flowgraph { backend, nr, .. } = *self.flowgraph;
        (
            Search::new(backend, &self.matched, nr),
            WidebandAcquirer::new(backend, self.flowgraph.waveform(), nr),
        )
    }

    fn wideband_lock(&self, (search, acquirer): &mut (Search, WidebandAcquirer)) -> Result<Lock> {
        self.find(search, 0, |candidate| match candidate.preamble == Preamble::Wideband {
            true => acquirer.acquire(&self.window, candidate).ok()?.ok(),
            false => None,
        })
    }

    pub(super) fn training(&self) -> Result<f64> {
        let mut acquirer = self.wideband_acquirer();
        self.time(1, || ensure(self.wideband_lock(&mut acquirer)?.header.sequence == 0, NOT_DECODED))
    }

    /// One pass, from the responses to the words. The whole receiver's stage checks the same words.
    pub(super) fn equaliser(&self) -> Result<f64> {
        let (Flowgraph { backend, nr, .. }, mut acquirer) = (self.flowgraph, self.wideband_acquirer());
        let header = self.wideband_lock(&mut acquirer)?.header;
        let mut equaliser = Equaliser::new(*backend, self.flowgraph.waveform(), *nr, &acquirer.1);
        let mut demapper = Demapper::new(*backend, *nr);
        equaliser.start(&mut acquirer.1, &header);
        self.time(1, || {
            equaliser.restart_as_own();
            demapper.clear();
            while !equaliser.is_done() {
                let batch = equaliser.next(&self.window).map_err(not_decoded)?;
                match batch.words().filter(|_| !demapper.keeps_blocks(&header)) {
                    Some(&words) => black_box(&mut demapper).take_words(&header, words, batch.count),
                    None => black_box(&mut demapper).take_equalised(&header, batch.blocks()),
                }
            }
            Ok(())
        })
    }
}
