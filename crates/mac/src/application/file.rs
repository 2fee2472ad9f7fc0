//! File transfer from the base station to one UE.
//!
//! The file is sent as packets that are never dropped. The rest of the protocol is in the status bytes of
//! polls and answers. The UE always reports how much of the file it holds, so a new session resumes there.
//! Once the base station has read to the end, it sends the whole file's size and CRC, and the UE reports
//! whether its copy matches.

mod receiver;
mod sender;
mod source;

pub use receiver::FileReceiver;
pub use sender::FileSender;
pub use source::PayloadSource;

use serde::{Deserialize, Serialize};

/// The size and the CRC-32 of a file, or of a prefix of it. The base station sends this as its status once
/// the input has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Checksum {
    bytes: u64,
    crc: [u8; 4],
}

impl Checksum {
    fn new((bytes, crc): (u64, u32)) -> Self {
        Self { bytes, crc: crc.to_be_bytes() }
    }
}

/// The status that a UE sends during a file transfer.
#[derive(Serialize, Deserialize)]
struct Holding {
    /// The size and CRC of the bytes that the UE has delivered, in all sessions together.
    held: Checksum,
    state: FileState,
}

/// The state of the UE's copy of the file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum FileState {
    #[default]
    Incomplete,
    /// The copy has the size and the CRC of the base station's input.
    Verified,
    /// The copy is complete, but its size or CRC differs from that of the base station's input.
    Corrupt,
}

/// The progress of the UE's copy, as the base station knows it.
#[derive(Clone, Copy, Debug, Default)]
pub struct FileProgress {
    /// The bytes that the UE has delivered.
    pub confirmed: u64,
    /// The bytes that the UE held when it last joined.
    pub resumed_at: u64,
}
