//! Why a frame whose header decoded failed its CRC.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    TapsAlike,
}
