//! A real radio and its switch, driven together: to send, to sweep, or to do both by turns.

mod scanner;
mod sender;
mod transceiver;
mod worker;

pub use scanner::Scanner;
pub use sender::Sender;
pub use transceiver::Transceiver;
pub use worker::Worker;
