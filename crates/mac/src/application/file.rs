//! A file, from the base station to one UE.
//!
//! The file's pieces are packets that are never dropped. The rest of the protocol is in the status bytes. The UE
//! always says what it holds, so a new session resumes there. The base station gives the whole file's size and CRC
//! once it has read to the end, and the UE then says whether its copy matches.

mod receiver;
mod sender;
mod source;

pub use receiver::FileReceiver;
pub use sender::FileSender;
pub use source::PayloadSource;

use serde::{Deserialize, Serialize};

/// The size and the CRC-32 of a file, or of its start. It is the base station's status once the input has ended.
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

/// The UE's status.
#[derive(Serialize, Deserialize)]
struct Holding {
    /// What the UE has delivered, in all sessions together.
    held: Checksum,
    state: FileState,
}

/// What a UE knows of its copy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum FileState {
    #[default]
    Incomplete,
    /// The copy has the size and the CRC of the base station's input.
    Verified,
    /// The copy is complete, and differs from that input.
    Corrupt,
}

/// What a base station knows of the UE's copy.
#[derive(Clone, Copy, Debug, Default)]
pub struct FileProgress {
    /// The bytes that the UE has delivered.
    pub confirmed: u64,
    /// The bytes that the UE held when it last joined.
    pub resumed_at: u64,
}
