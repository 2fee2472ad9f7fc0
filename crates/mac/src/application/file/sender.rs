//! The base station's side of a file transfer.

use std::time::Duration;

use padsm_common::error::Result;

use super::{Checksum, FileProgress, FileState, Holding, PayloadSource};
use crate::StationExit;
use crate::application::Service;
use crate::message::{ServiceKind, decode, encode};

/// How long one read waits for data from an idle pipe.
const INPUT_WAIT: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// The input has yet to be moved past the bytes that the UE already holds.
    Resuming,
    Sending,
    /// The whole input has been given to the link.
    Ended,
}

/// Sends a file to the first UE that joins. From then on, only that UE's id may join.
pub struct FileSender {
    source: PayloadSource,
    user: Option<u8>,
    stage: Stage,
    progress: FileProgress,
}

fn foreign(held: Checksum) -> StationExit {
    let advice = "restart the UE to receive this input from its start";
    StationExit::Failed(format!(
        "the {} bytes that the UE holds are not this input's, but come from another file; {advice}",
        held.bytes
    ))
}

impl FileSender {
    pub fn new(source: PayloadSource) -> Self {
        Self { source, user: None, stage: Stage::Resuming, progress: FileProgress::default() }
    }

    /// Resumes a transfer: seeks the input past the bytes that the UE already holds, and checks by their CRC
    /// that they are the start of this input.
    fn resume(&mut self, held: Checksum) -> Result<Option<StationExit>> {
        if !self.source.reaches(held.bytes) {
            let reason = "the UE has restarted, and a pipe cannot be read again; start the base station again, \
                          or send a file";
            return Ok(Some(StationExit::Failed(reason.into())));
        } else if !self.source.seek(held.bytes, INPUT_WAIT)? {
            return Ok(None);
        } else if Checksum::new(self.source.passed()) != held {
            return Ok(Some(foreign(held)));
        }
        if held.bytes < self.progress.confirmed {
            log::warn!("the UE has restarted, so the transfer starts again");
        }
        log::info!("the UE holds {} bytes", held.bytes);
        self.stage = Stage::Sending;
        self.progress = FileProgress { confirmed: held.bytes, resumed_at: held.bytes };
        Ok(None)
    }
}

impl Service for FileSender {
    fn kind(&self) -> ServiceKind {
        ServiceKind::File
    }

    fn ids(&self) -> u16 {
        self.user.map_or(u16::MAX, |id| 1 << (id - 1))
    }

    fn start_session(&mut self, id: u8) {
        (self.user, self.stage) = (Some(id), Stage::Resuming);
    }

    fn has_data(&self) -> bool {
        self.stage == Stage::Sending
    }

    fn next_packet(&mut self, size: usize, may_wait: bool) -> Result<Option<Vec<u8>>> {
        let wait = if may_wait { INPUT_WAIT } else { Duration::ZERO };
        let Some((piece, is_last)) = self.source.next(size, wait)? else { return Ok(None) };
        if is_last {
            self.stage = Stage::Ended;
        }
        Ok(Some(piece).filter(|piece| !piece.is_empty()))
    }

    fn status(&self) -> Vec<u8> {
        if self.stage == Stage::Ended { encode(&Checksum::new(self.source.passed())) } else { Vec::new() }
    }

    fn take_status(&mut self, status: &[u8]) -> Result<Option<StationExit>> {
        let Some(Holding { held, state }) = decode(status) else { return Ok(None) };
        if self.stage == Stage::Resuming {
            return self.resume(held);
        }
        self.progress.confirmed = held.bytes;
        let matches = self.stage == Stage::Ended && held == Checksum::new(self.source.passed());
        Ok(match state {
            FileState::Incomplete => None,
            FileState::Verified if matches => Some(StationExit::Finished),
            FileState::Verified | FileState::Corrupt => Some(foreign(held)),
        })
    }

    fn file(&self) -> FileProgress {
        self.progress
    }
}
