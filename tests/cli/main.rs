//! The binary, used as a user would: files, pipes, signals and exit codes.

mod channels;
#[cfg(unix)]
mod clashes;
mod completions;
mod containers;
mod curves;
#[cfg(unix)]
mod docs;
mod failing_writes;
mod init;
mod link;
mod logs;
#[cfg(target_os = "linux")]
mod mapping;
mod no_radio;
mod options;
#[cfg(unix)]
mod packets;
mod paper;
#[cfg(unix)]
mod partial;
mod pictures;
#[cfg(feature = "virtual-radio")]
mod radios;
mod recordings;
mod sandbox;
mod schemes;
mod settings;
mod soak;
mod stored;
mod sweeps;
mod transfers;
mod two_way;
mod users;
mod wideband;
