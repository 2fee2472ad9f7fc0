//! A real radio and its switch, driven together: to send, to sweep, or to do both by turns.

mod scanner;
mod sender;
mod transceiver;

pub use scanner::Scanner;
pub use sender::Sender;
pub use transceiver::Transceiver;
