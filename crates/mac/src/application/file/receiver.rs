//! The UE's side of a file transfer.

use crc32fast::Hasher;
use padsm_common::error::Result;

use super::{Checksum, FileState, Holding};
use crate::application::{Client, PayloadSink};
use crate::message::{ServiceKind, decode, encode};

#[derive(Default)]
pub struct FileReceiver {
    /// The size and the CRC of the bytes delivered so far, in all sessions together.
    bytes: u64,
    hasher: Hasher,
    /// The checksum of the whole input, once this session's base station has given it.
    expected: Option<Checksum>,
    state: FileState,
}

impl FileReceiver {
    fn held(&self) -> Checksum {
        Checksum::new((self.bytes, self.hasher.clone().finalize()))
    }

    fn verify(&mut self) {
        if let (FileState::Incomplete, Some(expected)) = (self.state, self.expected)
            && self.bytes >= expected.bytes
        {
            self.state = if self.held() == expected { FileState::Verified } else { FileState::Corrupt };
        }
    }
}

impl Client for FileReceiver {
    fn kind(&self) -> ServiceKind {
        ServiceKind::File
    }

    fn start_session(&mut self) {
        self.expected = None;
    }

    fn deliver(&mut self, packet: &[u8], sink: &mut dyn PayloadSink) -> Result<bool> {
        if self.state != FileState::Incomplete {
            return Ok(false);
        }
        sink.deliver(packet)?;
        self.hasher.update(packet);
        self.bytes += packet.len() as u64;
        self.verify();
        Ok(true)
    }

    fn status(&self) -> Vec<u8> {
        encode(&Holding { held: self.held(), state: self.state })
    }

    fn take_status(&mut self, status: &[u8]) {
        self.expected = decode(status).or(self.expected);
        self.verify();
    }

    fn file(&self) -> FileState {
        self.state
    }
}
