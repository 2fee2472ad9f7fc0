//! A file, from the base station to the UE: every frame is repeated until it arrives, and the whole is checked.

mod payload_source;
mod receiver;
mod sender;

pub use payload_source::PayloadSource;
pub use receiver::FileReceiver;
pub use sender::FileSender;
